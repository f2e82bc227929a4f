"""The verifier runs on between the controller's messages."""

import pytest
from msgspec.structs import replace

from policies.costs.profile import Profile
from policies.simulator import simulate
from policies.tasks.task import Task
from protocol.lease import next_call
from protocol.messages import Fork, Lease, LeasedSequence, ModelOutput, StageReply, VerifySequence
from tests.policies.test_scheduler import plain
from tests.support.toys import Rig, chaotic, toy_stages

ANSWERED = StageReply(0.0, [ModelOutput(0, 1, 1, [1])])
OFFER = LeasedSequence(0, 10, 99, [0], [1, 2, 3, 4], [b"a", b"b", b"c", b"d"], [Fork(1, 8), Fork(3, 9)])


def feeds_after(written, offer=OFFER, last=ANSWERED):
    call = next_call(Lease([offer]), last, lambda sequence, position: written)
    return call and call.scheduled


def test_a_draft_is_taken_up_from_wherever_the_verifier_has_got_to():
    assert feeds_after([1, 2]) == [VerifySequence(0, 12, [], 1, [3, 4], [b"c", b"d"], None, [Fork(1, 9)])]
    assert feeds_after([1, 7]) == [VerifySequence(0, 12, [], 1)]
    assert feeds_after([1, 2, 3, 4, 5]) == [VerifySequence(0, 15, [], 1)]
    assert feeds_after([1, 2], replace(OFFER, limit=14)) == [VerifySequence(0, 12, [], 1, [3], [b"c"])]


@pytest.mark.parametrize(
    ("written", "changes", "last"),
    [
        ([1, 0], {}, ANSWERED),
        ([1, 2], {"limit": 12}, ANSWERED),
        ([1, 7], {"awaited_at": 12}, ANSWERED),
        ([1], {"awaited_at": 12}, ANSWERED),
        (None, {}, ANSWERED),
        ([], {}, StageReply(0.0, [ModelOutput(0, 1, 1)])),
        ([], {}, replace(ANSWERED, failed={3: "boom"})),
    ],
    ids=[
        "ended",
        "at its limit",
        "awaited and wrong",
        "awaited elsewhere",
        "unknown",
        "no token",
        "a failure",
    ],
)
def test_when_it_hands_back_to_the_controller(written, changes, last):
    assert feeds_after(written, replace(OFFER, **changes), last) is None


@pytest.mark.parametrize("slow_link", [False, True])
@pytest.mark.parametrize(("policy", "clients"), [("autoregressive", 3), ("adaptive", 1), ("adaptive", 24)])
def test_most_passes_need_no_call_and_the_text_is_the_same(policy, clients, slow_link):
    rig, prompts = (
        Rig(*toy_stages(chaotic, chaotic, blocks=4096), policy, None, slow_link),
        [[at] for at in range(clients)],
    )
    assert rig.generate(prompts, 300) == [plain(prompt, 300) for prompt in prompts]
    passes = sum(name == "verify" for name, *_ in rig.calls)
    # A draft that comes a whole pass late is stale, and its pass is then called for.
    assert rig.leased > 0.7 * passes or (slow_link and policy == "adaptive")
    assert policy == "autoregressive" or rig.total("accepted") > 75 * clients


@pytest.mark.parametrize("policy", ["paper", "fixed-length", "no-pipeline"])
def test_the_papers_policies_have_each_pass_called_for(policy):
    rig = Rig(*toy_stages(), policy)
    rig.generate([[1], [2]], 100)
    assert rig.leased == 0


def test_a_new_request_ends_a_lease_within_a_pass():
    rig = Rig(*toy_stages(), "autoregressive", window_s=0)
    rig.submit([1], 400)
    rig.run(until=lambda: rig.leased == 5)
    before, late = len(rig.tokens(0)), rig.submit([2], 5)
    rig.run(until=lambda: rig.tokens(late))
    assert len(rig.tokens(0)) == before + 2


def test_a_distant_controller_hardly_slows_plain_decoding():
    near = Profile.preset("llama-68m", "llama-7b", 0.5)
    far = near.model_copy(update={"verify": near.verify.model_copy(update={"link_s": 0.05})})
    seconds = [
        simulate([Task(input_tokens=5)], each, "autoregressive", 500).inference_s for each in (near, far)
    ]
    assert seconds[0] < seconds[1] < seconds[0] + 5 * 0.05
