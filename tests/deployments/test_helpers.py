"""A helper reads prompts with the verifier. Every log-probability must be the same bits as on one machine."""

import random
import threading
from itertools import groupby

import numpy as np
import pytest
from msgspec import structs

from deployments.layers import layer_worker, remote_worker
from inference.layers.layer_runner import LayerRunner
from inference.layers.model_layers import ModelLayers
from inference.loading import load_verifier
from inference.loading_heads import load_head
from protocol.layer_plan import HelperPlan
from protocol.layers import ReadAhead, WriteKv
from tests.inference.test_engines import needs_avx2
from tests.inference.test_families import quantised
from tests.support.client import eventually
from tests.support.families import FAMILIES, family_model
from tests.support.heads import gemma_with_assistant, qwen_with_mtp
from tests.support.layers import (
    PROMPTS,
    Machine,
    always_help,
    answers,
    await_helpers,
    conversation,
    hosted,
    offering,
    rig_for,
    self_drafter,
    submit,
    verify_spec,
)
from tests.support.models import random_model, save

pytestmark = needs_avx2


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return save(random_model("qwen2", num_hidden_layers=4), tmp_path_factory.mktemp("model"))


@pytest.fixture
def calls(monkeypatch):
    """Lists the calls that the workers have run."""

    def run(self, call):
        seen.append(call)
        return original(self, call)

    seen = []
    original = LayerRunner.run
    monkeypatch.setattr(LayerRunner, "run", run)
    return seen


def assert_helps_exactly(spec, monkeypatch):
    expected = conversation(load_verifier(spec))
    helped_rows = always_help(monkeypatch, random.Random(0))
    with hosted(spec, Machine()) as host:
        await_helpers(host)
        assert conversation(host.server.stage) == expected
    assert sum(helped_rows) > 300


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_gives_the_same_bits(name, tmp_path, monkeypatch):
    assert_helps_exactly(verify_spec(save(family_model(name), tmp_path)), monkeypatch)


@pytest.mark.parametrize("name", ["gemma4", "qwen3_5_moe"])
def test_a_gguf_file_gives_the_same_bits(name, tmp_path, monkeypatch):
    assert_helps_exactly(verify_spec(quantised(name, tmp_path)[0]), monkeypatch)


@pytest.mark.parametrize("fields", [{"dtype": "int4"}, {"dtype": "bfloat16"}, {"kv_dtype": "int8"}], ids=str)
def test_each_precision_gives_the_same_bits_from_a_sharded_folder(fields, tmp_path, monkeypatch):
    weights = random_model(num_hidden_layers=3, intermediate_size=128)
    save(weights, tmp_path)
    (tmp_path / "model.safetensors").unlink()
    weights.save_pretrained(tmp_path, max_shard_size="100KB")
    assert_helps_exactly(verify_spec(tmp_path, trusts_guests=True, **fields), monkeypatch)


@pytest.mark.parametrize("kind", ["mtp", "assistant"])
def test_a_head_drafts_as_well_after_a_helped_prompt(kind, tmp_path, monkeypatch):
    def run(verifier, head):
        head.copy = False
        rig = rig_for(verifier, head)
        sequences = submit(rig, PROMPTS[:1])
        rig.run()
        return answers(rig, sequences), [
            item.draft for name, call, _ in rig.calls if name == "verify" for item in call.scheduled
        ]

    model, head = (qwen_with_mtp(tmp_path)[0], "mtp") if kind == "mtp" else gemma_with_assistant(tmp_path)[:2]
    spec = verify_spec(model, head)
    alone = load_verifier(spec)
    expected, drafts = run(alone, load_head(spec, alone))
    helped_rows = always_help(monkeypatch)
    with hosted(spec, Machine()) as host:
        await_helpers(host)
        helped, helped_drafts = run(host.server.stage, host.head_server.stage)
    assert helped == expected and sum(helped_rows) > 200
    assert next(filter(None, helped_drafts)) == next(filter(None, drafts))


@pytest.mark.parametrize("catches_up_by", [WriteKv, ReadAhead])
def test_a_helper_that_lacks_a_cached_prefix_is_sent_it_or_computes_it(
    catches_up_by, model, monkeypatch, calls
):
    def next_turn(verifier):
        rig = rig_for(verifier)
        sequences = submit(rig, [PROMPTS[0] + PROMPTS[1]])
        rig.run()
        return answers(rig, sequences)

    spec = verify_spec(model)
    expected = next_turn(load_verifier(spec))
    helped_rows = always_help(monkeypatch)
    monkeypatch.setattr(remote_worker.RemoteWorker, "bytes_per_s", 1e15 if catches_up_by is WriteKv else 1.0)
    machine = Machine()
    machine.is_up = False
    with hosted(spec, machine) as host:
        rig_for(host.server.stage).generate(PROMPTS[:1], 1)
        machine.is_up = True
        await_helpers(host)
        calls.clear()
        assert next_turn(host.server.stage) == expected
    on_the_prefix = [call for call in calls if call.chunk[1] < 256]
    assert set(map(type, on_the_prefix)) == {catches_up_by} and sum(helped_rows) > 50


def test_the_cut_moves_either_way_in_mid_prompt(model, monkeypatch, calls):
    def cut_of_the_moment(costs, cuts, *_):
        wanted = (3, 2, 1, 3)[min(len(calls) // 5, 3)]
        return HelperPlan(wanted, 4.0) if wanted in cuts else HelperPlan(max(cuts), 2.0)

    spec = verify_spec(model)
    expected = conversation(load_verifier(spec))
    helped_rows = always_help(monkeypatch)
    with hosted(spec, Machine()) as host:
        await_helpers(host)
        calls.clear()
        monkeypatch.setattr("inference.layers.helper.plan_helper", cut_of_the_moment)
        assert conversation(host.server.stage) == expected
    assert [cut for cut, _ in groupby(call.cut for call in calls)] == [3, 2, 1, 3] and sum(helped_rows) > 500


@pytest.mark.parametrize("fault", ["dies", "freezes", "is cut short"])
def test_the_verifier_goes_on_from_where_it_is_and_another_helper_takes_over(fault, model, monkeypatch):
    def faulty_run(self, call):
        if not has_failed.is_set():
            has_failed.set()
            if fault == "is cut short":
                return structs.replace(run(self, call), hidden=b"1234")
            if fault == "freezes":
                thaw.wait()
            raise ConnectionResetError
        return run(self, call)

    spec = verify_spec(model)
    drafter = self_drafter(model)
    expected = conversation(load_verifier(spec))
    helped_rows = always_help(monkeypatch)
    monkeypatch.setattr(remote_worker, "_CALL_TIMEOUT_S", 1.0)
    has_failed, thaw, run = threading.Event(), threading.Event(), LayerRunner.run
    machines = Machine(name="one"), Machine(name="two")
    with hosted(spec, *machines) as host:
        verifier = host.server.stage
        helpers = await_helpers(host, 2)
        for machine in machines:
            machine.is_up = False  # A helper that is dropped does not come back.
        rig = rig_for(verifier, drafter)
        sequences = submit(rig, PROMPTS)
        rig.run(until=lambda: sum(helped_rows) > 60)
        monkeypatch.setattr(LayerRunner, "run", faulty_run)
        rig.run()
        thaw.set()
        assert answers(rig, sequences) == expected[:-1]
        (survivor,) = await_helpers(host)
        assert survivor in helpers
        helped_rows.clear()
        rig.generate([PROMPTS[1][::-1]], 1)
        assert sum(helped_rows) > 100


def test_a_helper_whose_bits_differ_is_refused_and_status_says_so(model, monkeypatch):
    def one_bit_off(self, call):
        result = run(self, call)
        kv = np.frombuffer(result.kv, np.uint32).copy()
        kv[-1] ^= 1
        return structs.replace(result, kv=kv.tobytes())

    run = LayerRunner.run
    monkeypatch.setattr(LayerRunner, "run", one_bit_off)
    always_help(monkeypatch)
    with hosted(verify_spec(model), Machine()) as host:
        (status,) = eventually(lambda: [s for s in host._shared.statuses() if "refused" in s.idle_because])
        assert "not the same bits" in status.idle_because and status.end_layer == 0
        assert not host.server.stage.helpers


def test_a_helper_takes_only_the_layers_that_its_memory_holds_and_fetches_only_those_once(
    model, monkeypatch, tmp_path
):
    def fetch(connection, messages, piece, offset):
        fetched.append(piece)
        return original(connection, messages, piece, offset)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    always_help(monkeypatch)
    fetched, original = [], layer_worker._fetch
    monkeypatch.setattr(layer_worker, "_fetch", fetch)
    spec = verify_spec(model)
    layers = ModelLayers(spec)
    for _ in range(2):
        with hosted(spec, Machine(worker_class=offering(2 * layers.weight_bytes(0, 2)))) as host:
            (helper,) = await_helpers(host)
            assert helper.worker.record.layers == range(2)
    weights = random_model("qwen2", num_hidden_layers=4).model
    needed = sum(
        tensor.nbytes for part in (weights.embed_tokens, weights.layers[:2]) for tensor in part.parameters()
    )
    headers, *pieces = fetched
    assert sum(piece.size for piece in pieces) == needed and headers.size < 10_000


def test_a_helper_gets_no_work_when_its_link_is_too_slow_to_pay(model, monkeypatch, calls):
    monkeypatch.setattr(remote_worker.RemoteWorker, "bytes_per_s", 1000.0)
    with hosted(verify_spec(model), Machine()) as host:
        await_helpers(host)
        calls.clear()
        conversation(host.server.stage)
        (status,) = host._shared.statuses()
    assert (
        not calls and "too slow" in status.idle_because and (status.end_layer, status.expected_gain) == (0, 1)
    )
