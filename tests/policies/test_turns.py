"""Stages that share a machine."""

import numpy as np
import pytest

from tests.policies.test_scheduler import plain
from tests.support.toys import Rig, chaotic, toy_stages


def sent_to(rig, stage):
    return [call for name, call, _ in rig.calls if name == stage]


def test_a_call_has_all_the_cores_only_while_the_other_stage_is_idle():
    rig = Rig(*toy_stages(), speedup=1.9)
    assert rig.generate([[1, 2], [3] * 50], 100) == [plain([1, 2], 100), plain([3] * 50, 100)]
    assert all(call.alone and not other_is_busy for _, call, other_is_busy in rig.calls)
    assert rig.total("accepted") > 100 and rig.scheduler.state.in_turns


def test_where_more_cores_bring_little_the_stages_work_side_by_side_but_for_prompts():
    rig = Rig(*toy_stages(chaotic, chaotic), speedup=1.01)
    rig.submit([1], 480)
    rig.run(until=lambda: len(rig.tokens(0)) > 400)
    assert not any(call.alone for _, call, _ in rig.calls[-6:])
    rig.calls.clear()
    late = rig.submit([2] * 300, 5)
    rig.run(until=lambda: rig.tokens(late))
    reading = [call for call in sent_to(rig, "verify") if any(feed.quota > 1 for feed in call.scheduled)]
    assert reading and all(call.alone for call in reading)


def test_the_verifier_takes_all_the_cores_while_the_drafter_is_down():
    rig = Rig(*toy_stages(), speedup=1.01)
    rig.scheduler.lost("draft")
    assert rig.generate([[1]], 20) == [plain([1], 20)]
    assert all(call.alone for call in sent_to(rig, "verify"))


def test_the_papers_policies_keep_to_their_own_cores():
    rig = Rig(*toy_stages(), "paper", speedup=1.9)
    rig.generate([[1], [2]], 20)
    assert rig.calls and not any(call.alone for _, call, _ in rig.calls)


@pytest.mark.parametrize(("output", "is_read"), [(16, False), (250, True)])
def test_the_model_reads_a_long_prompt_only_if_the_answer_repays_that_and_copies_come_anyway(output, is_read):
    def cycle(history):
        return np.eye(12)[(history[-1] + 1) % 12] * 9

    drafter, verifier = toy_stages(cycle, cycle, blocks=2048, context=8000)
    rig = Rig(drafter, verifier, speedup=1.9)
    assert rig.generate([list(range(12)) * 200], output) == [[at % 12 for at in range(output)]]
    assert (drafter.runner.engine.rows > 2400) if is_read else (drafter.runner.engine.rows == 0)
    assert rig.total("accepted") > output * 0.7


def test_a_hung_drafter_holds_the_verifier_up_only_briefly():
    rig = Rig(*toy_stages(), speedup=1.9)
    rig.submit([1], 100)
    rig.run(until=lambda: len(rig.tokens(0)) > 10)
    rig.hung.add("draft")
    rig.run()
    assert rig.tokens(0) == plain([1], 100) and rig.now < 2


def test_speculation_stops_on_a_poor_draft_and_probes_bring_it_back():
    good = False
    drafter, verifier = toy_stages(
        lambda h: chaotic(h, 200), lambda h: chaotic(h, 200) if good else -chaotic(h, 200), 200, blocks=9000
    )
    drafter.copy, rig = False, Rig(drafter, verifier, speedup=1.9)
    rig.generate([[client] for client in range(8)], 200)
    assert rig.total("rejected") < 0.2 * 1600
    good = True
    rig.generate([[client] for client in range(8)], 500)
    assert rig.total("accepted") > 1000
