"""A model that is split into parts must give the same bits as on one machine, whatever befalls the parts."""

import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from inference import budget, engine_choice
from inference.engines.interface import Chunk, EngineLost
from inference.engines.self_check import check_engine
from inference.layers import pipeline
from inference.layers.layer_runner import LayerRunner
from inference.layers.model_layers import ModelLayers
from inference.layers.pipeline import microbatches
from inference.loading import load_engine, load_verifier
from inference.loading_heads import load_head
from inference.models.errors import ModelError
from inference.models.network.slices import sliced
from protocol.layers import Copy, ReadAhead, RunLayers
from tests.inference.test_engines import needs_avx2
from tests.inference.test_families import quantised
from tests.support.client import eventually
from tests.support.families import FAMILIES, family_model
from tests.support.heads import gemma_with_assistant, qwen_with_mtp
from tests.support.layers import (
    PROMPTS,
    Machine,
    answers,
    conversation,
    hosted,
    offering,
    rig_for,
    self_drafter,
    split,
    submit,
    verify_spec,
)
from tests.support.models import assert_greedy, random_model, reference, save

SHARED_KV = "gemma4, shared KV, layer inputs"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return save(random_model(num_hidden_layers=6), tmp_path_factory.mktemp("model"))


def layers_of(host):
    return [(part.first_layer, part.end_layer) for part in host._shared.statuses()]


@needs_avx2
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_gives_the_same_bits_with_drafts(name, tmp_path, monkeypatch):
    # A tiny model gains nothing from microbatches, so their number is drawn, which also cuts drafts apart.
    draw = random.Random(0).randint
    monkeypatch.setattr(pipeline, "microbatch_count", lambda rows, *_: draw(1, min(rows, 12)))
    model = save(family_model(name), tmp_path)
    spec = verify_spec(model)
    with split(spec, min(len(ModelLayers(spec).cuts) + 1, 3)) as host:
        assert conversation(host.server.stage, self_drafter(model)) == conversation(load_verifier(spec))


@needs_avx2
@pytest.mark.parametrize("fields", [{}, {"kv_dtype": "int8"}], ids=str)
def test_a_gguf_file_gives_the_same_bits(fields, tmp_path):
    spec = verify_spec(quantised("gemma3", tmp_path)[0], **fields)
    with split(spec) as host:
        assert conversation(host.server.stage) == conversation(load_verifier(spec))


@pytest.mark.parametrize("name", ["gemma3", SHARED_KV, "qwen3_5_moe"])
def test_the_portable_engine_is_split_too(name, tmp_path, monkeypatch):
    monkeypatch.setattr(engine_choice, "SUPPORTED", False)
    model = save(family_model(name), tmp_path)
    with split(verify_spec(model), 2 if name == SHARED_KV else 3) as host:
        verifier = host.server.stage
        assert "portable" in verifier.runner.engine.description
        assert max(check_engine(verifier.runner.engine, 256).values()) < 1e-3
        outputs = rig_for(verifier, self_drafter(model)).generate(PROMPTS, 20)
    for prompt, output in zip(PROMPTS, outputs, strict=True):
        assert_greedy(reference(model), prompt, output)


@needs_avx2
@pytest.mark.parametrize("kind", ["mtp", "assistant"])
def test_a_head_drafts_beside_the_last_part(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(pipeline, "microbatch_count", lambda rows, *_: min(rows, 2))

    def run(verifier, head):
        head.copy = False
        rig = rig_for(verifier, head)
        sequences = submit(rig, PROMPTS[:1])
        rig.run()
        drafts = (item.draft for name, call, _ in rig.calls if name == "verify" for item in call.scheduled)
        return answers(rig, sequences), next(filter(None, drafts))

    model, head = (qwen_with_mtp(tmp_path)[0], "mtp") if kind == "mtp" else gemma_with_assistant(tmp_path)[:2]
    spec = verify_spec(model, head)
    alone = load_verifier(spec)
    with split(spec) as host:
        assert run(host.server.stage, host.head_server.stage) == run(alone, load_head(spec, alone))


@needs_avx2
@pytest.mark.parametrize("tokens_before", [0, 8], ids=["in a prompt", "in an answer"])
def test_a_part_that_dies_is_replaced_and_the_others_keep_their_weights(tokens_before, model):
    spec = verify_spec(model, pipeline_parallel=3)
    expected = conversation(load_verifier(spec))[:-1]
    machines = Machine(spec, "one"), Machine(spec, "two")
    with hosted(spec, *machines) as host:
        rig = rig_for(host.server.stage)
        sequences = submit(rig, PROMPTS)
        rig.run(until=lambda: len(rig.calls) > 4 and len(rig.tokens(sequences[0])) >= tokens_before)
        last_part, survivor = host.server.stage.runner.engine.last_part, machines[1].channel
        machines[0].die()
        with pytest.raises((EngineLost, RuntimeError)):
            rig.run()
        eventually(lambda: "waits for 1 of its 3 parts" in str(host.address()))
        host.check_health()
        machines[0].is_up = True
        rig.lose("verify")
        rig.stages["verify"] = eventually(lambda: host.server).stage
        rig.connect("verify")
        rig.run()
        assert answers(rig, sequences) == expected
        assert host.server.stage.runner.engine.last_part is last_part and machines[1].channel is survivor


def test_layers_are_shared_by_memory_and_too_little_of_it_is_named(model, monkeypatch):
    spec = verify_spec(model, pipeline_parallel=2)
    layer_bytes = ModelLayers(spec).weight_bytes(0, 1)
    with hosted(spec, Machine(spec, worker_class=offering(2.4 * layer_bytes))) as host:
        assert layers_of(host) == [(0, 1), (1, 6)]
    monkeypatch.setattr(budget, "usable_memory", lambda: 8 * layer_bytes)  # The verifier's share is half.
    with (
        pytest.raises(ModelError, match=r"its 2 machines have room for .* Raise verify\.pipeline_parallel"),
        hosted(spec, Machine(spec, worker_class=offering(2.4 * layer_bytes))),
    ):
        pass


def test_a_slower_machine_gets_fewer_layers(model, monkeypatch):
    monkeypatch.setattr("deployments.layers.parts.time_trial", lambda *_: 1.0)
    for slowness, cut in ((1.1, 3), (2.5, 2), (0.2, 5)):
        monkeypatch.setattr("deployments.layers.layer_worker.time_trial", lambda *_, time=slowness: time)
        with split(verify_spec(model)) as host:
            assert layers_of(host) == [(0, cut), (cut, 6)]


def test_more_parts_than_cuts_are_refused_by_name(tmp_path):
    spec = verify_spec(save(family_model(SHARED_KV), tmp_path))
    with pytest.raises(ModelError, match=r"at most 2 parts.*share KV"), split(spec, 3):
        pass


@needs_avx2
def test_a_part_whose_bits_differ_stops_the_start(model, monkeypatch):
    run = LayerRunner.run

    def rounded(self, call):
        result = run(self, call)
        return structs.replace(result, hidden=(np.frombuffer(result.hidden, np.uint32) | 1).tobytes())

    monkeypatch.setattr(LayerRunner, "run", rounded)
    with pytest.raises(ModelError, match=r"machine 0 .* not the same bits"), split(verify_spec(model)):
        pass


@pytest.mark.parametrize("message", [
    RunLayers([([10**6], 0, [0], 0, [], None)]),
    RunLayers([([1], 0, [10**6], 0, [], None)]),
    RunLayers([([1], 32, [0], 0, [], None)]),
    RunLayers([([1], 0, [0], 0, [5], None)]),
    RunLayers([([1], 0, [0], 0, [], (10**6, 0, 1, []))]),
    RunLayers([([1], 0, [0], 0, [], (0, 9, 9, []))]),
    RunLayers([([1], 0, [0], 0, [], None)], b"1234"),
    RunLayers([]),
    ReadAhead(([1], 0, [0], 0, [], None), 3, True),
    Copy("block", 0, 10**6),
], ids=str)  # fmt: skip
def test_a_worker_runs_nothing_beyond_its_memory(message, tmp_path):
    spec = verify_spec(save(family_model("qwen3_5"), tmp_path))
    engine = load_engine(replace(spec, head=None), layers=range(2))
    runner = LayerRunner(engine, sliced(spec.shape.network, range(2)), spec.width)
    assert runner.run(RunLayers([([1], 0, [0], 0, [], None)])).hidden
    with pytest.raises(ValueError, match=r"The verifier sent|reshape"):
        runner.copy(message) if isinstance(message, Copy) else runner.run(message)


@given(
    st.lists(st.tuples(*(st.integers(0, most) for most in (40, 5, 3))), min_size=1, max_size=6),
    st.integers(1, 9),
)
def test_microbatches_keep_every_token_output_and_fork_in_order(sizes, count):
    def rows(chunks):
        """Lists each token with its position, whether it has logits, and whether it is a fork."""
        return [
            (token, chunk.start + offset, from_end <= chunk.outputs, from_end <= len(chunk.forks))
            for chunk in chunks
            for offset, token in enumerate(chunk.tokens)
            for from_end in [len(chunk.tokens) - offset]
        ]

    chunks = [
        Chunk([index] * (plain + 1 + draft + forks), 7, [index], 1 + draft + forks, [8] * forks)
        for index, (plain, draft, forks) in enumerate(sizes)
    ]
    pieces = [piece for microbatch in microbatches(chunks, count) for piece in microbatch]
    assert rows(pieces) == rows(chunks) and all(piece.tokens for piece in pieces)
