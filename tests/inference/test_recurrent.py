"""Recurrent states under the runner: what is rolled back, saved and reused, and what that costs."""

import numpy as np
import pytest

from inference.engines.recurrence import UNSETTLED
from protocol.messages import DraftCall, DraftSequence, Sampling, VerifyCall, VerifySequence
from tests.policies.test_scheduler import plain
from tests.support.toys import Rig, chaotic, toy_stages

SIZES = {"blocks": 512, "block_size": 32, "context": 4096}
TEXT = np.random.default_rng(0).integers(0, 12, 3000).tolist()


def rig_with(slots, **options):
    return Rig(*toy_stages(slots=slots, **SIZES), **options)


def cached_for(rig, prompt, tokens=4, **sampling):
    before = rig.total("cached")
    assert rig.generate([prompt], tokens, **sampling) == [plain(prompt, tokens, context=4096)]
    return rig.total("cached") - before


@pytest.mark.parametrize("speedup", [None, 1.9], ids=["drafting ahead", "in turns"])
def test_a_rejected_draft_makes_neither_stage_read_its_history_again(speedup):
    rig = rig_with(1, speedup=speedup)  # with no slot to save a state in, that would be from the start
    cached_for(rig, TEXT[:2000], 200)
    assert rig.total("rejected") > 20 and rig.total("accepted") > 20
    assert all(2000 < stage.runner.engine.rows < 3900 for stage in rig.stages.values())


def test_a_next_turn_goes_on_from_the_answer_or_from_the_end_of_the_prompt():
    rig = rig_with(4)
    (answer,) = rig.generate([prompt := TEXT[:195]], 100)
    assert cached_for(rig, prompt + answer + [1, 2]) == 288
    # A template may drop the prompt's last tokens, such as <think>, from the history.
    assert cached_for(rig, prompt[:-4] + TEXT[1000:1100]) == 160


def test_a_shared_system_prompt_is_mostly_cached_for_the_second_request_and_whole_for_the_third():
    rig, system = rig_with(8), TEXT[:1200]
    assert [cached_for(rig, system + [user] * 60) for user in range(3)] == [0, 1024, 1184]
    assert cached_for(rig, system + [5] * 60, cache_salt=b"another tenant") == 0


def test_requests_beyond_the_slots_wait_their_turn():
    rig, most = rig_with(2), []
    ids = [rig.submit([first], 50) for first in range(5)]
    rig.run(until=lambda: most.append(len(rig.scheduler.state.running)))
    assert max(most) == 2 and list(map(rig.tokens, ids)) == [plain([first], 50) for first in range(5)]


def test_a_rollback_beyond_the_tape_starts_from_a_saved_state():
    drafter = toy_stages(draft=chaotic, slots=3, **SIZES)[0]
    drafter.copy, drafted = False, TEXT[: 100 + 2 * UNSETTLED]
    drafter.handle(
        DraftCall([DraftSequence(0, 0, drafted, 999, 0, 2 * UNSETTLED, Sampling(prompt_length=100))])
    )
    reply = drafter.handle(DraftCall([DraftSequence(0, 105, [11, 11], 999, 1)]))
    assert [size.rows for size in reply.passes] == [107 - 96]
    assert reply.outputs[0].tokens == [chaotic([*TEXT[:105], 11, 11]).argmax()]


def test_a_pass_that_fails_halfway_leaves_no_state_behind_it():
    broken = []

    def fragile(history):
        if broken:
            raise broken.pop()
        return chaotic(history)

    verifier = toy_stages(fragile, slots=4, **SIZES)[1]
    scheduled = [
        VerifySequence(sequence, 0, TEXT[: 60 + sequence], 99, sampling=Sampling()) for sequence in range(2)
    ]
    verifier.handle(VerifyCall(scheduled))
    broken.append(RuntimeError("once"))
    assert verifier.handle(
        VerifyCall([VerifySequence(sequence, 60, [3] * 9, 99) for sequence in range(2)])
    ).retried_singly
    expected = plain(TEXT[:60] + [3] * 9, 1)
    assert [verifier.history_since(sequence, 69) for sequence in range(2)] == [expected, expected]
    verifier.release([0, 1])
    assert verifier.runner.slots.available == 4
