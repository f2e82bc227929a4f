"""A pass on the thread pool, and a draft model's pruned vocabulary."""

import threading
import time

import numpy as np
import pytest
from msgspec.structs import replace

from inference.cache.model_runner import ModelRunner
from inference.drafter.drafter import Drafter
from inference.drafter.pruned_vocabulary import FREQUENT
from inference.engines.cpu import thread_pool
from inference.engines.interface import Chunk
from protocol.messages import DraftCall, DraftSequence, Sampling
from tests.inference.test_engines import load, needs_avx2, ragged_logits
from tests.support.models import random_model, save

pytestmark = needs_avx2
WIDTH = FREQUENT + 1001


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    """An engine whose model is large enough for the threads to share out its steps."""
    model = random_model(vocab_size=WIDTH, hidden_size=256, intermediate_size=1024)
    return load(save(model, tmp_path_factory.mktemp("wide")), "tuned")


@pytest.fixture(autouse=True)
def _as_loaded(engine):
    engine.threads = 1
    engine.head_panels = None


def test_the_threads_may_change_from_pass_to_pass_and_outnumber_the_cores(engine):
    alone = ragged_logits(engine)
    for engine.threads in (2, 7, 3):
        assert np.array_equal(ragged_logits(engine), alone)


def test_a_pass_does_not_wait_for_a_pool_thread_that_never_comes_and_a_late_one_changes_nothing(engine):
    chunks = [Chunk([1, 2, 3], 0, [0], 3)]
    free = threading.Event()
    done = threading.Event()
    expected = engine.forward(chunks)
    engine.threads = 2
    engine.forward(chunks)
    thread_pool._pool[0].jobs.put((free.wait, ()))
    logits = engine.forward(chunks)
    free.set()
    thread_pool._pool[0].jobs.put((done.set, ()))
    assert done.wait(60) and np.array_equal(logits, expected)


def test_pool_threads_sleep_between_passes(engine):
    engine.threads = 2
    done = threading.Event()
    engine.forward([Chunk([1], 0, [0], 1)])
    thread_pool._pool[0].jobs.put((done.set, ()))
    done.wait()
    pool_thread = next(thread for thread in threading.enumerate() if thread.name == "thread pool")
    time.sleep(0.2)
    with open(f"/proc/self/task/{pool_thread.native_id}/stat") as stat:
        assert stat.read().rpartition(") ")[2].startswith("S")


def test_a_pruned_output_layer_has_the_same_logits(engine):
    chunks = [Chunk([1, 2, 3], 0, [0], 2)]
    whole = engine.forward(chunks)
    engine.head_panels = np.array([0, 5, 900])
    tokens = (engine.head_panels[:, None] * engine.panel + np.arange(engine.panel)).ravel()
    assert np.array_equal(engine.forward(chunks), whole[:, tokens])


@pytest.mark.parametrize(
    ("history", "reached"),
    [([7] * 40, False), ([WIDTH - 2] + [7] * 40, True), ([FREQUENT + 1] * 40, True)],
    ids=["frequent tokens", "a neighbour in the history", "another script"],
)
def test_which_rare_tokens_a_draft_model_can_propose(engine, history, reached):
    drafter = Drafter(ModelRunner(engine), WIDTH, copy=False)
    sampling = replace(Sampling(), logit_bias={WIDTH - 2: 100.0})
    reply = drafter.handle(DraftCall([DraftSequence(0, 0, history, len(history), 1, sampling=sampling)]))
    assert (reply.outputs[0].tokens == [WIDTH - 2]) == reached


def test_characters_with_high_ids_can_be_proposed_and_are_no_sign_of_another_script(engine):
    character = FREQUENT + 1
    drafter = Drafter(ModelRunner(engine), WIDTH, copy=False, characters=[character])
    sampling = replace(Sampling(), logit_bias={character: 50.0, WIDTH - 2: 100.0})
    for sequence, history in enumerate([[7] * 40, [character] * 40]):
        reply = drafter.handle(DraftCall([DraftSequence(sequence, 0, history, 40, 1, sampling=sampling)]))
        assert reply.outputs[0].tokens == [character]


def test_a_call_gets_the_other_stages_cores_only_when_it_says_so(engine):
    drafter = Drafter(ModelRunner(engine, threads_alone=2), WIDTH)
    for alone, threads in ((True, 2), (False, 1)):
        drafter.handle(DraftCall([DraftSequence(0, 0, [1], 1, 1, sampling=Sampling())], alone=alone))
        assert engine.threads == threads


def test_a_pool_thread_that_raises_fails_its_pass_and_takes_part_in_the_next():
    claimed = threading.Event()
    took_part = []

    def steps(worker, fails):
        if worker.is_main:
            claimed.wait(60)
        first, last = thread_pool.begin_step(worker, 4, 1)
        took_part.append(worker.is_main)
        claimed.set()
        if fails and not worker.is_main:
            raise ArithmeticError("in a step")
        while first < last:
            first, last = thread_pool.claim_next(worker)

    with pytest.raises(ArithmeticError, match="in a step"):
        thread_pool.run(steps, 2, True)
    claimed.clear()
    thread_pool.run(steps, 2, False)
    assert took_part == [False, True] * 2
