"""What each drafter adds, and why it adds nothing if so."""

from policies.scheduler import Scheduler
from policies.state.drafter import FIRST_PROFILING_CALLS, DrafterState
from policies.state.sequence import OWN
from protocol.guests import DrafterStatus

_NOTICEABLE_GAIN = 1.03


def _idle_because(scheduler: Scheduler, drafter: DrafterState, now: float) -> str | None:
    state, stage = scheduler.state, drafter.stage
    if not stage.up:
        return "it is not linked"
    if not stage.answers(now):
        return f"its answer to a call has been due for {now - stage.sent_at:.0f} s"
    if drafter.name != OWN and drafter.auditions < FIRST_PROFILING_CALLS:
        return "it is being timed"
    if now < drafter.rest.until:
        return f"it left or did worse than it promised, and is tried again after {drafter.rest.seconds:.0f} s"
    if not state.running:
        return "there are no requests"
    if drafter not in state.team:
        gains = (drafter.expected_gain or 0) > _NOTICEABLE_GAIN
        return "another drafter gains more" if gains else "it is too slow, too far or too often wrong to pay"
    own, lengths = state.seen_by(drafter).running, scheduler.policy.view().speculation_lengths
    if any(lengths.get(id_) for id_ in own):
        return None
    if not own:
        return "the other drafters have all the requests"
    if state.options.length == 0 or scheduler.policy_name == "autoregressive":
        return "drafts are turned off"
    if any(sequence.prefilling for sequence in own.values()):
        return "prompts are being read"
    if all(sequence.progress.drafts_resume_at > now for sequence in own.values()):
        return "the requests don't fit in its context or its memory"
    return "drafts would not pay at this load, length of context and acceptance rate"


def drafter_status(scheduler: Scheduler, drafter: DrafterState, now: float) -> DrafterStatus:
    tally = drafter.tally
    acceptance_rate = drafter.acceptance.rate if tally.tokens else None
    figures = (tally.tokens_per_s, acceptance_rate, tally.gain, drafter.expected_gain)
    return DrafterStatus(_idle_because(scheduler, drafter, now), drafter.stage.link_s, *figures)
