"""What the verifier would get by waiting for a drafter. A token's gain is its survival."""

from policies.adaptive.plan import Plan
from policies.state.drafter import DrafterState
from policies.state.lane import Sequence
from protocol.messages import DraftCall


def gains_in_flight(drafter: DrafterState, sequences: list[Sequence]) -> list[float]:
    """Of each token that its current call should bring for these sequences."""
    call, gains = drafter.stage.call, []
    feeds = {feed.sequence: feed for feed in call.scheduled} if isinstance(call, DraftCall) else {}
    for sequence in sequences:
        if feed := feeds.get(sequence.request.sequence):
            start, rate = feed.base + len(feed.tokens), drafter.acceptance.of(sequence)
            if sequence.at_draft.known >= start:  # or it builds on a draft that was rejected
                overtaken = max(len(sequence.tokens) - start, 0)  # these must equal the verifier's own
                gains += [
                    sequence.draft.survival * rate**depth for depth in range(overtaken + 1, feed.length + 1)
                ]
    return gains


def if_called_now(
    drafter: DrafterState, sequences: list[Sequence], plan: Plan, now: float
) -> tuple[list[float], float]:
    """The gains of the tokens that these sequences lack, and the seconds until it could have drafted them."""
    stage, gains, passes = drafter.stage, [], 0
    for sequence in sequences:
        survival, rate = sequence.draft.survival, drafter.acceptance.of(sequence)
        missing = sequence.plan.length - len(sequence.draft.tokens)
        gains += [survival * rate**depth for depth in range(1, missing + 1)]
        passes = max(passes, missing)
    rows, context = len(sequences), len(sequences) * plan.context
    drafting_s = passes * float(stage.cost.of(rows, rows, context, context)) + stage.link_s
    return gains, drafting_s + (stage.due_at - now if stage.call else 0)
