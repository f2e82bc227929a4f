"""Drafts from earlier answers, and long copies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inference.drafter import recall as recalling
from inference.drafter.drafter import Drafter
from protocol.messages import DraftCall, DraftSequence, Sampling
from tests.support.toys import Rig, chaotic, toy_stages


def wide(history):
    return chaotic(history, 200)


def accepted_the_second_time(recall, salts=(b"", b""), **options):
    rig = Rig(Drafter(None, recall=recall), toy_stages(wide, width=200)[1], **options)
    first, second = (rig.generate([[1, 2, 3]], 200, cache_salt=salt) for salt in salts)
    assert first == second
    return [output.accepted for output in rig.outputs[1]]


def test_a_repeated_answer_is_drafted_from_the_first_within_its_scope_only():
    assert sum(accepted_the_second_time(True, policy="fixed-length", length=7)) > 160
    assert sum(accepted_the_second_time(False, policy="fixed-length", length=7)) < 10
    assert sum(accepted_the_second_time(True, (b"a", b"b"), policy="fixed-length", length=7)) < 10


@pytest.mark.parametrize(("longest_copy", "longest"), [(0, 8), (32, 32)])
def test_a_copy_runs_past_the_longest_draft_unless_that_was_set(longest_copy, longest):
    def cycle(history):
        return np.eye(12)[(history[-1] + 1) % 12] * 9

    rig = Rig(*toy_stages(cycle, cycle), longest_copy=longest_copy)
    assert rig.generate([list(range(12)) * 4], 400) == [[position % 12 for position in range(400)]]
    assert max(output.accepted for output in rig.outputs[0]) in (longest - 1, longest)


def remembering(*texts, prompt_length=0):
    """Returns a function that drafts a history's next character, by recall from these texts."""
    drafter = Drafter(None, recall=True)
    drafter._memory = drafter.memory._replace(recall=recalling.Recall.empty(60))

    def after(text, prompt_length=999):
        scheduled = DraftSequence(
            0, 0, list(text.encode()), 1, 1, sampling=Sampling(prompt_length=prompt_length)
        )
        (output,) = drafter.handle(DraftCall([scheduled])).outputs
        drafter.release([0])
        return bytes(output.tokens).decode()

    for text in texts:
        after(text, prompt_length)
    return after


def test_the_longest_match_wins_and_then_the_commonest():
    after = remembering("?12345abcX", "?abcY", "?abcZ", "?abcY", "?abcW", prompt_length=1)
    assert list(map(after, ("_45abc", "_abc", "xbc"))) == ["X", "Y", ""]


def test_prompts_are_not_recalled():
    after = remembering("a hidden prompt; then its answer", prompt_length=16)
    assert (after("a hi"), after("mpt;")) == ("", " ")


@given(st.lists(st.text("abc", min_size=1, max_size=80), max_size=30))
def test_the_oldest_answers_are_forgotten(answers):
    after = remembering("uvwx", *answers, "0123")
    assert after("012") == "3"
    assert after("uvw") == ("x" if sum(1 + len(text) for text in ("uvwx", *answers, "0123")) <= 61 else "")
