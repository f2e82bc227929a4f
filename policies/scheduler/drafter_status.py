"""Reports what each drafter adds, and the reason if it adds nothing."""

from policies.adaptive.drafter_selection import USUAL_DRAFT_LENGTH
from policies.adaptive.lengths import MIN_GAIN
from policies.scheduler.scheduler import Scheduler
from policies.state.drafter import DrafterState, PlannedGains
from policies.state.lane import LaneState
from protocol.guests import DrafterStatus


def _why_it_does_not_pay(state: LaneState, drafter: DrafterState) -> str:
    """Names what holds a drafter back most: its acceptance rate, its link or its passes.

    One draft token yields 1 + α tokens for a pass of two rows. If even that is no faster than a pass of one
    row, then no speed of the drafter would help. Otherwise the larger part of a call's time is to blame.
    """
    rate, context = drafter.acceptance.rate, state.mean_length
    one_row_s, two_rows_s = (
        float(state.verify.cost.of(rows, rows, context, rows * context)) for rows in (1, 2)
    )
    if (1 + rate) * one_row_s < MIN_GAIN * two_rows_s:
        return f"its drafts are wrong too often to pay, at an acceptance rate of {rate:.2f}"
    stage = drafter.stage
    pass_s = float(stage.cost.decode_s(1, context))
    if stage.link_s > USUAL_DRAFT_LENGTH * pass_s:
        return f"it is too far away to pay: a round trip takes {1000 * stage.link_s:.0f} ms"
    return f"it is too slow to pay: its pass takes {pass_s / one_row_s:.0%} of the verifier's time"


def _why_it_is_not_chosen(state: LaneState, drafter: DrafterState) -> str:
    gain = drafter.planned_gain or 0
    if gain <= MIN_GAIN:
        return _why_it_does_not_pay(state, drafter)
    if gain < max(active.planned_gain or 0 for active in state.active_drafters):
        return "another drafter gains more"
    return "it would add too little, at this load, to be worth a change of drafter"


def _idle_because(scheduler: Scheduler, drafter: DrafterState, now: float) -> str | None:
    state, stage = scheduler.state, drafter.stage
    if not stage.up:
        return "it is not linked"
    if not stage.is_responsive(now):
        return f"its answer to a call has been due for {now - stage.sent_at:.0f} s"
    if not drafter.is_profiled:
        return "it is being timed"
    if now < drafter.backoff.until:
        seconds = drafter.backoff.seconds
        return f"it left or did worse than it promised, and is tried again after {seconds:.0f} s"
    if not state.verify.up:
        return "the verifier is down"
    if not state.running:
        return "there are no requests"
    if not drafter.is_active:
        return _why_it_is_not_chosen(state, drafter)

    sequences = state.sequences_of(drafter)
    lengths = scheduler.policy.view().speculation_lengths
    if any(lengths.get(sequence.id) for sequence in sequences):
        return None
    if not sequences:
        return "the other drafters have all the requests"
    if state.options.length == 0 or scheduler.policy_name == "autoregressive":
        return "drafts are turned off"
    if any(sequence.prefilling for sequence in sequences):
        return "prompts are being read"
    if not any(sequence.may_be_drafted(now) for sequence in sequences):
        return "the requests don't fit in its context or its memory"
    return "drafts would not pay at this load, length of context and acceptance rate"


def _expected_gain(drafter: DrafterState, planned: PlannedGains) -> float | None:
    """Divides the plans' gains for one sequence. Both are over plain decoding, which cancels out."""
    if drafter.planned_gain is None or drafter.is_own:
        return drafter.planned_gain
    return drafter.planned_gain / planned.alone_for_one


def drafter_status(scheduler: Scheduler, drafter: DrafterState, now: float) -> DrafterStatus:
    """The lane's own drafter is compared with plain decoding, and any other with the server alone."""
    return DrafterStatus(
        idle_because=_idle_because(scheduler, drafter, now),
        link_s=drafter.stage.link_s,
        tokens_per_s=drafter.stats.tokens_per_s,
        acceptance_rate=drafter.acceptance.rate if drafter.stats.tokens else None,
        gain=drafter.stats.gain_over_plain if drafter.is_own else drafter.stats.gain_over_alone,
        expected_gain=_expected_gain(drafter, scheduler.state.planned_gains),
    )
