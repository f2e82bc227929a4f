"""What programs and files made for the last release rely on. tests/released holds its record and samples."""

import inspect
import json
import pkgutil
from pathlib import Path

import numpy as np
import pytest
import torch
import typer
from inference.candidates import candidates
from inference.cpu import kernels
from inference.cpu.packing import pack
from inference.engine import Chunk, flatten
from inference.lookup import as_text, lookup
from inference.odds import Guess, Odds
from inference.runner import History, Runner, Step
from policies.profile import Profile

from cluster.cli import cli
from cluster.settings import load_settings
from inference.models.architecture import architecture_of
from inference.models.weights import EMBEDDING, FUSED, HEAD, HEAD_NORMS, LAYER_NORMS, NORM, Weights
from inference.verifier import Verifier
from monitoring.metrics import GatewayMetrics, LaneMetrics, exposition
from policies.policy import Policy
from policies.simulator import simulate
from policies.state import Sequence
from policies.tasks import Task
from protocol import Fork, Request, Sampling
from tests.inference.test_engines import needs_avx2
from tests.support.models import WIDTH, logits_of, random_model, save
from tests.support.shared import ROOT
from tests.support.toys import Rig, chaotic, toy_stages

RELEASED = ROOT / "tests" / "released"
RECORD = json.loads((RELEASED / "names.json").read_text())


def still_takes(name, old):
    """In the record, an optional parameter ends with '=', and one that is keyword-only starts with '*'."""
    thing = pkgutil.resolve_name(name)
    try:
        signature = inspect.signature(getattr(thing, "py_func", thing))
    except (TypeError, ValueError):  # a property, or a built-in base's constructor
        return old == []
    positional = [parameter.strip("=") for parameter in old if parameter[0] != "*"]
    required = [parameter for parameter in old if parameter[-1] != "="]
    try:
        for given in (old, required):
            signature.bind(**{parameter.strip("*="): None for parameter in given})
        bound = signature.bind_partial(*positional).arguments
    except TypeError:
        return False
    return all(bound.get(parameter) == parameter for parameter in positional)


def test_every_released_name_takes_the_calls_that_it_did():
    assert [name for name, old in RECORD["names"].items() if not still_takes(name, old)] == []


@pytest.mark.parametrize("old", [["history", "size"], ["text"], [], ["history="]])
def test_that_check_sees_a_changed_signature(old):
    assert still_takes("inference.lookup:lookup", ["history"])
    assert not still_takes("inference.lookup:lookup", old)


def test_every_released_flag_and_metric_is_there():
    commands = typer.main.get_command(cli).commands.items()
    flags = {f"{name} {flag}" for name, command in commands for p in command.params for flag in p.opts}
    assert set(RECORD["flags"]) <= flags
    exposed = exposition([*LaneMetrics(0).collect(), *GatewayMetrics().collect()]).decode()
    assert [name for name in (RELEASED / "metrics.txt").read_text().split() if name not in exposed] == []


def test_its_settings_file_opens_whole():
    settings = load_settings({"config": str(RELEASED / "settings.yaml")}, {})
    assert (settings.aliases, settings.speculation.max_length) == (["first", "second"], 6)
    assert (settings.verify.kv_memory_mb, settings.draft.dtype, settings.limits.context) == (
        256,
        "int8",
        2048,
    )


def test_its_profile_opens_whole_and_simulates():
    profile = Profile.load(RELEASED / "profile.json")
    assert profile.model_dump(mode="json") == json.loads((RELEASED / "profile.json").read_text())
    assert simulate([Task(input_tokens=9)], profile, "adaptive", 50).output_tokens == 50


def test_a_sequence_keeps_its_flat_fields():
    names = [name.strip("=") for name in RECORD["names"]["policies.state:Sequence"]]
    sequence = Sequence(*names)
    assert [getattr(sequence, name) for name in names] == names
    sequence = Sequence(Request(0, [1], 9, Sampling()), [1], 10)
    sequence.guess += [4, 5]
    sequence.drop_guesses(1)
    assert (sequence.draft.tokens, sequence.reach) == ([5], 2)


def test_a_policy_may_still_leave_forks_on_the_sequence():
    class Forking(Policy):
        def to_verify(self, now):
            for sequence in self.state.running.values():
                if not sequence.prefilling:
                    sequence.chosen_forks.append(Fork(0, int(chaotic(sequence.tokens).argmax())))
            return super().to_verify(now)

    rig = Rig(*toy_stages())
    rig.scheduler.policy = Forking(rig.scheduler.state)
    assert rig.generate([[1]], 20) == Rig(*toy_stages()).generate([[1]], 20)
    assert len(rig.outputs[0]) == 10


@needs_avx2
def test_the_pass_from_arrays_still_gives_transformers_logits(tmp_path):
    weights = Weights(Path(save(model := random_model("qwen3", head_dim=32), tmp_path)))
    matrices = [pack((weights.projection(at, parts) for at in range(2)), 2, torch.float32) for parts in FUSED]
    head = pack([(weights[HEAD], None)], 1, torch.float32)
    norms = [weights.norms(2, parts).numpy() for parts in (LAYER_NORMS, HEAD_NORMS)]
    kv = np.zeros((2, 1, 2, 2, 32, 32), np.float32)
    arrays = kernels.Model(
        *matrices, head, *norms, weights[NORM].numpy(), 1e-6, 4, np.array([99, 99]), *kv, 1
    )

    rows = flatten([Chunk([5, 6, 7], 0, [0], 3)])
    cos, sin = architecture_of("model", model.config).rotation(rows.places[0])
    batch = kernels.Batch(
        rows.places, rows.slots, rows.wanted, cos, sin, np.array([[0]]), np.array([[0, 0, 6]])
    )
    logits = kernels.forward(arrays, batch, weights[EMBEDDING][5:8].numpy())
    np.testing.assert_allclose(logits[:, :WIDTH], logits_of(model, [5, 6, 7]), atol=1e-3)


def test_a_runner_still_takes_histories_and_still_serves_a_stage():
    runner, text = toy_stages()[1].runner, list(range(11))
    assert isinstance(runner, Runner)
    first, second = History(Sampling(), list(text)), History(Sampling(), [*text, 5])
    assert np.array_equal(runner.run([Step(first, 11, 1)])[0], np.float32([chaotic(text)]))
    runner.publish(first, 11)
    assert (runner.reuse(second, 12), second.blocks) == (8, first.blocks[:2])
    runner.rewrite(second, 9, [0, 0])
    assert np.array_equal(runner.run([Step(second, 3, 1)])[0], np.float32([chaotic([*text[:9], 0, 0])]))
    for history in (first, second):
        runner.truncate(history, 0)
    assert len(runner.pool.free) == len(runner.pool.users)
    assert Rig(None, Verifier(runner)).generate([[1]], 9) == Rig(*toy_stages()).generate([[1]], 9)


def test_the_drafters_parts_still_work_on_one_history():
    assert lookup(as_text([5, 6, 7, 5, 6])) == (7, 2)
    found = candidates(np.log([0.2, 0.5, 0.3]), np.array([4, 6, 9]), History(Sampling(), [1]), 9, 2, None)
    assert (found.tokens, found.backing) == ([6, 9], pytest.approx(0.3))
    odds, guess = Odds(), Guess(3, 0.5, ("broad", ("narrow", 1)))
    assert odds.chance(guess) == 0.5
    odds.learn(guess, 3)
    assert odds.chance(guess) == pytest.approx(0.5 + (0.5 + 6 * 0.5 / 7) / 7)
