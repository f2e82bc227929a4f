"""A branch is what the drafter would have drafted, had it been sent the correction."""

import pytest

from inference.loading import load_drafter
from inference.pair import check_pair
from inference.spec import StageSpec
from protocol.messages import Branching, Correction, DraftCall, DraftSequence, DraftThresholds, Sampling
from tests.support.toys import toy_stages

THRESHOLDS = DraftThresholds(fork=1)


@pytest.mark.parametrize("engine", ["toy", "tuned"])
@pytest.mark.parametrize("settled", [30, 64])
@pytest.mark.parametrize("sampling", [{}, {"temperature": 1.0, "seed": 3}, {"frequency_penalty": 2.0}])
def test_each_branch_equals_a_draft_from_its_own_history(engine, settled, sampling, tiny):
    spec = check_pair(StageSpec(tiny.draft, kv_memory_mb=4), StageSpec(tiny.verify)).draft
    drafter = toy_stages()[0] if engine == "toy" else load_drafter(spec)
    drafter.copy, sampling = False, Sampling(prompt_length=20, **sampling)
    history = [at * at % 11 for at in range(settled)]

    def draft(sequence, tokens, length):
        scheduled = DraftSequence(sequence, 0, tokens, len(tokens), length, 0, sampling)
        return drafter.handle(DraftCall([scheduled], THRESHOLDS)).outputs[0].tokens

    pending = draft(0, history, 3)
    corrections = [Correction(settled + depth, (pending[depth] + 1) % 12, 200) for depth in (0, 2)]
    scheduled = DraftSequence(
        0, settled + 3, [], 1, 4, 3, branching=Branching(4, 3, 0, corrections, bonus_reached=255)
    )
    reply = drafter.handle(DraftCall([scheduled], THRESHOLDS))
    assert list(drafter.histories) == [0] and len(reply.passes) == 4
    assert reply.outputs[0].tokens == draft(1, history + pending, 4)
    assert len(reply.branches) >= 3
    for sequence, branch in enumerate(reply.branches, 2):
        path = branch.tokens[:-3]
        assert path[:-1] == pending[: len(path) - 1] and len(branch.confidences) == len(branch.tokens)
        assert branch.tokens[-3:] == draft(sequence, history + path, 3)
    drafter.release(list(drafter.histories))
    assert drafter.kv_used == 0
