"""A verifier with workers in this process, on real sockets, and a load that shows every bit of its logits."""

import contextlib
import random
from concurrent.futures import wait
from dataclasses import replace
from unittest import mock

from msgspec import structs

from deployments.layers import helpers
from deployments.layers.layer_worker import LayerWorker, helper_spec
from deployments.port import Port
from deployments.stage_host import StageHost
from inference.drafter.drafter import Drafter
from inference.layers import helper
from inference.layers.partial_passes import Cut
from inference.loading import load_drafter
from inference.pair import check_pair
from inference.spec import StageSpec
from policies.scheduler import chunking
from protocol.layer_plan import HelperPlan
from tests.support.client import eventually
from tests.support.toys import Rig

_TEXT = random.Random(0).choices(range(250), k=900)
# The third prompt begins like the first, and the last two are shorter than a chunk.
PROMPTS = [_TEXT[:400], _TEXT[400:700], _TEXT[:150] + _TEXT[700:900], _TEXT[:1], _TEXT[5:14]]


def verify_spec(model, head=None, **fields):
    fields = {"device": "cpu", "kv_memory_mb": 32, "context": 1024} | fields
    return check_pair(StageSpec(head or "lookup"), StageSpec(str(model), **fields)).verify


class Machine:
    """A worker on a port. Each new link gets a new worker, as if its process had been restarted."""

    def __init__(self, spec=None, name="second", worker_class=LayerWorker):
        self.channel = None
        self.is_up = True
        self._new_worker = lambda: worker_class(spec or helper_spec(1), name, name)
        self.port = Port("127.0.0.1", self._serve)

    def _serve(self, channel):
        if self.is_up:
            self.channel = channel
            self._new_worker().serve(channel)

    def die(self):
        self.is_up = False
        self.channel.hang_up()


def offering(memory_bytes):
    """Returns a kind of worker that has only this much memory."""

    class Worker(LayerWorker):
        def _offer(self):
            return structs.replace(super()._offer(), memory_bytes=int(memory_bytes))

    return Worker


@contextlib.contextmanager
def hosted(spec, *machines):
    """Yields the host of a verifier whose workers are these machines."""
    locators = [lambda machine=machine: machine.port.address for machine in machines]
    host = StageHost("verify", spec, "127.0.0.1", "first", locators)
    try:
        host.start()
        yield host
    finally:
        host.close()
        for machine in machines:
            machine.port.close()


def split(spec, parts=2):
    spec = replace(spec, pipeline_parallel=parts)
    return hosted(spec, *(Machine(spec, f"machine {number}") for number in range(parts - 1)))


def always_help(monkeypatch, arrivals=None, patience_s=0.5):
    """Makes the planner take the deepest cut. A tiny model would otherwise be read faster alone.

    Before each pass the verifier waits for all that it has asked for, or for a share of it from `arrivals`.
    Returns a list that gets the number of rows which each pass has taken from a helper.
    """

    def deepest(costs, cuts, *_):
        return HelperPlan(max(cuts), 2.0 * max(cuts))

    def advance(self, batch):
        original(self, batch)
        share = arrivals.choice([0, 0.5, 1]) if arrivals else 1
        wait(self._unanswered[: round(share * len(self._unanswered))], timeout=patience_s)

    def forward(self, batch, helped):
        helped_rows.append(sum(len(early.hidden) for early in helped.values()))
        return original_forward(self, batch, helped)

    helped_rows = []
    original, original_forward = helper.Helper.advance, Cut.forward
    monkeypatch.setattr(Cut, "forward", forward)
    monkeypatch.setattr(helper.Helper, "advance", advance)
    monkeypatch.setattr(helper, "plan_helper", deepest)
    monkeypatch.setattr(helpers, "plan_helper", deepest)
    return helped_rows


def await_helpers(host, count=1):
    verifier = host.server.stage
    eventually(lambda: len(verifier.helpers) == count, 300)
    return list(verifier.helpers)


class _RigWithSmallChunks(Rig):
    """Reads prompts in many chunks, which end within blocks."""

    def step(self):
        with mock.patch.object(chunking, "MAX_CHUNK_ROWS", 40):
            super().step()


def rig_for(verifier, drafter=None):
    return _RigWithSmallChunks(drafter or Drafter(None), verifier, length=3, speedup=1.01)


def self_drafter(model):
    """Returns the model in int8, whose drafts are mostly accepted, and sometimes forked."""
    return load_drafter(check_pair(StageSpec(str(model)), StageSpec(str(model))).draft)


def submit(rig, prompts, max_tokens=24):
    return [rig.submit(prompt, max_tokens, temperature=0.7, seed=1, logprobs=3) for prompt in prompts]


def answers(rig, sequences):
    """Returns each answer's tokens with their log-probabilities, which compare equal only bit for bit."""
    scores = [
        [score for output in rig.outputs[sequence] for score in output.scores] for sequence in sequences
    ]
    assert all(scores)
    return list(zip(map(rig.tokens, sequences), scores, strict=True))


def conversation(verifier, drafter=None):
    """Answers several prompts at once, and then a next turn of the first, which finds its prefix cached."""
    rig = rig_for(verifier, drafter)
    sequences = submit(rig, PROMPTS)
    rig.run()
    sequences += submit(rig, [PROMPTS[0] + rig.tokens(sequences[0]) + PROMPTS[1]])
    rig.run()
    assert sum(output.cached for output in rig.outputs[sequences[-1]]) >= 384
    return answers(rig, sequences)
