"""Drafts from earlier answers, and long copies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inference.drafter import Drafter
from inference.drafter.recall import Recall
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
    assert rig.generate([list(range(12)) * 4], 400) == [[at % 12 for at in range(400)]]
    assert max(output.accepted for output in rig.outputs[0]) in (longest - 1, longest)


def test_the_longest_match_wins_and_then_the_commonest():
    recall = Recall()
    for answer in ("12345abcX", "abcY", "abcZ", "abcY"):
        recall.remember(f"?{answer}", 1)
    assert [chr(recall.suggest(history).token) for history in ("__45abc", "______abc")] == ["X", "Y"]
    assert recall.suggest("xbc") is None


def test_prompts_are_not_recalled():
    recall = Recall()
    recall.remember("a secret prompt, then its answer", 16)
    assert recall.suggest("a sec") is None and chr(recall.suggest("a secret prompt,").token) == " "


@given(st.lists(st.text("abc", max_size=80), max_size=30))
def test_it_holds_no_more_than_its_capacity(answers):
    recall = Recall(capacity=60)
    for answer in answers:
        recall.remember(answer, 0)
        held = {id(text): len(text) for places in recall._places.values() for text, _ in places}
        assert sum(held.values()) <= 60
    recall.remember("x" * 60, 0)
    assert list(recall._places) == [(b"", "xxx")]
