"""Checks that each message from a guest is one that an honest drafter could have sent.

The scheduler and the verifier's kernels trust a drafter's sizes and token ids, so everything from a guest
passes through here before it reaches them. A guest can still lie about which tokens are likely. That can't
change the text, because its tokens are only compared with the verifier's own, and it may not send a draft
distribution, which rejection sampling would have to trust.
"""

import math
from collections import Counter
from itertools import accumulate
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from policies.costs.pass_cost import KNOTS, PassCost
from protocol.guests import Ready
from protocol.messages import (
    CONFIDENCE_SCALE,
    MAX_DRAFT_PASSES,
    MAX_ROWS,
    DraftCall,
    DraftSequence,
    DraftSource,
    Fork,
    Heartbeat,
    ModelOutput,
    PassSize,
    StageReply,
)

Decoded = TypeVar("Decoded")

# This is enough for any message other than a reply, and for everything in a reply other than its drafts.
SMALL_MESSAGE_BYTES = 4096
_BYTES_PER_TOKEN = 64  # This covers a draft token on the wire, with its confidence, its source and its forks.
_SEQUENCE_OVERHEAD_TOKENS = 4  # Each output in a reply gets this many tokens' bytes for its other fields.
_BRANCH_OVERHEAD_TOKENS = 1  # Each branch gets this many.
_MAX_FORKS_PER_TOKEN = 4
# A drafter estimates each confidence separately, so a token's and its forks' may add up to more than 1.
# They may exceed it by this much, in 255ths.
_CONFIDENCE_SLACK = 64
_MIN_SECONDS = 1e-6
_MAX_COUNT = 2**40  # No honest size or count comes near this.


class ProtocolViolation(Exception):
    """The guest must be dropped. The message is safe to log, as it never quotes what the guest sent."""


def _require(condition: object, violation: str) -> None:
    if not condition:
        raise ProtocolViolation(f"it sent {violation}")


def parse(decoder: "msgspec.msgpack.Decoder[Decoded]", body: bytes) -> Decoded:
    """Decodes a guest's message. Raises ProtocolViolation if it is malformed."""
    try:
        return decoder.decode(body)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise ProtocolViolation("it sent a malformed message") from None


def printable(label: str) -> str:
    """Replaces the control characters in a peer's text, so that it is safe in a terminal or a log."""
    return "".join(character if character.isprintable() else "?" for character in label)


def validate_ready(ready: Ready) -> PassCost:
    """Checks a guest's Ready, and returns the cost of a pass that it claims. Profiling corrects it later."""
    capacity = ready.capacity
    sizes = (capacity.blocks, capacity.block_size, capacity.context)
    _require(all(0 < size <= _MAX_COUNT for size in sizes), "an impossible capacity")
    _require(0 <= capacity.sequences < _MAX_COUNT, "an impossible capacity")
    _require(len(ready.pass_s) == len(KNOTS), "a table of costs of the wrong size")
    # Every pass is made to cost something, and no less than a smaller pass does.
    positive_s = [max(seconds, _MIN_SECONDS) for seconds in ready.pass_s]
    return PassCost(list(accumulate(positive_s, max)), ready.rates_s)


def validate_heartbeat(heartbeat: Heartbeat) -> Heartbeat:
    """Checks a guest's heartbeat, and returns it without any GPU reading."""
    is_possible = 0 <= heartbeat.sequences <= _MAX_COUNT and 0 <= heartbeat.kv_used <= 1
    _require(is_possible, "an impossible heartbeat")
    return Heartbeat(heartbeat.sequences, heartbeat.kv_used)


def _max_draft_length(call: DraftCall, scheduled: DraftSequence) -> int:
    """Returns the most tokens that the call allows in this sequence's draft."""
    if not scheduled.length:
        return 0
    # With branching, a draft gets its first token in a step of its own, and a whole copy may follow that.
    longest_copy = call.longest_copy + 1 if scheduled.branching else call.longest_copy
    return max(scheduled.length, longest_copy)


def _max_branch_length(scheduled: DraftSequence) -> int:
    """Returns the most tokens in a branch: the unsettled ones, a correction, and the draft after that."""
    return scheduled.unsettled + 1 + scheduled.branching.length if scheduled.branching else 0


def max_reply_bytes(call: DraftCall) -> int:
    """Returns the largest size that an honest reply to this call can have."""
    tokens = 0
    for scheduled in call.scheduled:
        tokens += _SEQUENCE_OVERHEAD_TOKENS + _max_draft_length(call, scheduled)
        if scheduled.branching:
            tokens += scheduled.branching.max_branches * (
                _BRANCH_OVERHEAD_TOKENS + _max_branch_length(scheduled)
            )
    return SMALL_MESSAGE_BYTES + _BYTES_PER_TOKEN * tokens


def _cap_fork_confidences(forks: list[Fork], chances: bytes) -> list[Fork]:
    """Scales down the forks at any depth where they and the draft's token claim too much probability."""
    claimed = Counter[int]()
    for fork in forks:
        claimed[fork.depth] += fork.confidence
    capped = []
    for fork in forks:
        available = CONFIDENCE_SCALE + _CONFIDENCE_SLACK - chances[fork.depth]
        if claimed[fork.depth] > available:
            capped.append(replace(fork, confidence=fork.confidence * available // claimed[fork.depth]))
        else:
            capped.append(fork)
    return capped


def _validate_draft(output: ModelOutput, max_length: int, width: int) -> ModelOutput:
    """Checks one draft or branch, and returns it with its forks' chances capped."""
    tokens, forks = output.tokens, output.forks
    _require(len(tokens) <= max_length, "too long a draft")
    _require(len(forks) <= _MAX_FORKS_PER_TOKEN * len(tokens), "too long a draft")
    _require(all(0 <= token < width for token in tokens), "an unknown token")
    _require(all(0 <= fork.token < width for fork in forks), "an unknown token")
    _require(not (output.supports or output.scores or output.cached), "probabilities that were not asked for")
    _require(len(output.confidences) == len(tokens), "a draft without its confidences")
    _require(len(output.sources) <= len(tokens), "an unknown source")
    _require(max(output.sources, default=0) < DraftSource.FORK, "an unknown source")
    for fork in forks:
        is_on_draft = 0 <= fork.depth < len(tokens) and 0 <= fork.confidence <= CONFIDENCE_SCALE
        _require(is_on_draft, "a fork that is not on its draft")
    return replace(output, forks=_cap_fork_confidences(forks, output.confidences))


def _validate_passes(passes: list[PassSize]) -> None:
    _require(len(passes) <= MAX_DRAFT_PASSES, "impossible passes")
    for size in passes:
        _require(0 < size.rows <= MAX_ROWS and 0 <= size.outputs <= size.rows, "impossible passes")
        _require(0 <= size.context <= size.attention <= _MAX_COUNT, "impossible passes")


def _validate_output(
    call: DraftCall, scheduled: DraftSequence, output: ModelOutput, width: int
) -> ModelOutput:
    """Checks the progress that a guest reports for one sequence, and that sequence's draft."""
    history_length = scheduled.base + len(scheduled.tokens)
    _require(0 <= output.computed <= history_length, "progress beyond a history's end")
    _require(0 <= output.fresh <= max(output.computed, 1), "more work than progress")
    return _validate_draft(output, _max_draft_length(call, scheduled), width)


def _validate_branches(
    branches: list[ModelOutput], scheduled_by_id: dict[int, DraftSequence], width: int
) -> list[ModelOutput]:
    """Checks that no sequence has more branches than were asked for, and checks each branch as a draft."""
    validated = []
    counts = Counter[int]()
    for branch in branches:
        counts[branch.sequence] += 1
        _require(branch.sequence in scheduled_by_id, "a branch that was not asked for")
        scheduled = scheduled_by_id[branch.sequence]
        max_branches = scheduled.branching.max_branches if scheduled.branching else 0
        _require(counts[branch.sequence] <= max_branches, "a branch that was not asked for")
        validated.append(_validate_draft(branch, _max_branch_length(scheduled), width))
    return validated


def validate_reply(call: DraftCall, reply: StageReply, width: int, elapsed_s: float) -> StageReply:
    """Checks a guest's reply to a call, and returns a copy with only the fields that a drafter may set.

    `width` is the size of the verifier's vocabulary. `elapsed_s` is the time since the call was sent, which
    the time that the guest claims can't exceed.
    """
    scheduled_by_id = {scheduled.sequence: scheduled for scheduled in call.scheduled}
    answered = [*(output.sequence for output in reply.outputs), *reply.missing, *reply.failed]
    _require(
        sorted(answered) == sorted(scheduled_by_id), "a reply for other sequences than it was asked about"
    )
    _require(math.isfinite(reply.seconds), "an impossible time")
    passes = reply.passes or []
    _validate_passes(passes)
    outputs = [
        _validate_output(call, scheduled_by_id[output.sequence], output, width) for output in reply.outputs
    ]
    return StageReply(
        seconds=max(min(reply.seconds, elapsed_s), _MIN_SECONDS),
        outputs=outputs,
        missing=reply.missing,
        failed=dict.fromkeys(reply.failed, ""),  # The guest's own words for a failure are dropped.
        passes=passes,
        branches=_validate_branches(reply.branches, scheduled_by_id, width),
    )
