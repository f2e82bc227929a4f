"""Holds what a guest sends to what an honest drafter could have sent.

The scheduler and the verifier's kernels take a drafter's word for sizes and token ids, so nothing from a
guest reaches them but through here. What is left to lie about is which tokens are likely. That can't change
the text, as a guest's tokens are only ever compared with the verifier's own: it may send no distribution to
be trusted.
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
    MAX_DRAFT_LENGTH,
    MAX_ROWS,
    DraftCall,
    DraftSequence,
    DraftSource,
    Fork,
    Heartbeat,
    ModelOutput,
    StageReply,
)

Decoded = TypeVar("Decoded")
SMALL_BYTES = 4096  # enough for any message but a reply, and for all of a reply but its drafts
_TOKEN_BYTES = 64  # on the wire, with its confidence, its source and its forks
_FORKS_A_TOKEN = 4
_FORK_SLACK = 64  # in 255ths: confidences are estimated one by one, so they may add up to over 1
_MOST_PASSES = 2 * MAX_DRAFT_LENGTH
_LEAST_S, _LARGEST = 1e-6, 2**40


class ProtocolViolation(Exception):
    """The guest is to be dropped. The message has none of its own words."""


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ProtocolViolation(f"it sent {what}")


def parse(decoder: "msgspec.msgpack.Decoder[Decoded]", body: bytes) -> Decoded:
    try:
        return decoder.decode(body)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise ProtocolViolation("it sent a malformed message") from None


def printable(label: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in label)


def cost_of(ready: Ready) -> PassCost:
    """As claimed. Auditions then correct it."""
    capacity = ready.capacity
    sizes = capacity.blocks, capacity.block_size, capacity.context, capacity.sequences + 1
    _require(all(0 < size <= _LARGEST for size in sizes), "an impossible capacity")
    _require(len(ready.pass_s) == len(KNOTS), "a table of costs of the wrong size")
    return PassCost([*accumulate(ready.pass_s, max, initial=_LEAST_S)][1:], ready.rates_s)


def _longest(call: DraftCall, feed: DraftSequence) -> int:
    return max(feed.length, call.longest_copy + bool(feed.branching)) if feed.length else 0


def _longest_branch(feed: DraftSequence) -> int:
    return feed.unsettled + 1 + feed.branching.length if feed.branching else 0


def reply_bytes(call: DraftCall) -> int:
    """The most that a reply to it can take."""
    branches = sum(
        feed.branching.most * (1 + _longest_branch(feed)) for feed in call.scheduled if feed.branching
    )
    return SMALL_BYTES + _TOKEN_BYTES * (branches + sum(4 + _longest(call, feed) for feed in call.scheduled))


def _plausible(forks: list[Fork], chances: bytes) -> list[Fork]:
    """A token and its alternatives can't all be likely."""
    claimed = Counter[int]()
    for fork in forks:
        claimed[fork.depth] += fork.chance
    left = {depth: CONFIDENCE_SCALE - chances[depth] + _FORK_SLACK for depth in claimed}
    return [
        replace(fork, chance=fork.chance * left[fork.depth] // claimed[fork.depth])
        if claimed[fork.depth] > left[fork.depth]
        else fork
        for fork in forks
    ]


def _vetted_draft(outcome: ModelOutput, longest: int, width: int) -> ModelOutput:
    tokens, forks = outcome.tokens, outcome.forks
    _require(len(tokens) <= longest and len(forks) <= _FORKS_A_TOKEN * len(tokens), "too long a draft")
    _require(
        all(0 <= token < width for token in (*tokens, *(fork.token for fork in forks))), "an unknown token"
    )
    _require(
        not (outcome.supports or outcome.scores or outcome.cached), "probabilities that were not asked for"
    )
    _require(len(outcome.chances) == len(tokens), "a draft without its confidences")
    _require(
        len(outcome.sources) <= len(tokens) and max(outcome.sources, default=0) < DraftSource.FORK,
        "an unknown source",
    )
    in_place = (0 <= fork.depth < len(tokens) and 0 <= fork.chance <= CONFIDENCE_SCALE for fork in forks)
    _require(all(in_place), "a fork that is not on its draft")
    return replace(outcome, forks=_plausible(forks, outcome.chances))


def vetted_reply(call: DraftCall, reply: StageReply, width: int, elapsed_s: float) -> StageReply:
    """`width` is the number of ids that the verifier knows."""
    feeds = {feed.sequence: feed for feed in call.scheduled}
    answered = [*(outcome.sequence for outcome in reply.outputs), *reply.missing, *reply.failed]
    _require(sorted(answered) == sorted(feeds), "a reply for other sequences than it was asked about")
    _require(math.isfinite(reply.seconds), "an impossible time")
    passes = reply.passes or []
    sizes_hold = all(0 < each.rows <= MAX_ROWS and 0 <= each.outputs <= each.rows for each in passes)
    work_holds = all(0 <= each.context <= each.attention <= _LARGEST for each in passes)
    _require(sizes_hold and work_holds and len(passes) <= _MOST_PASSES, "impossible passes")

    outcomes, branches, counts = [], [], Counter[int]()
    for outcome in reply.outputs:
        feed = feeds[outcome.sequence]
        _require(0 <= outcome.computed <= feed.base + len(feed.tokens), "progress beyond a history's end")
        _require(0 <= outcome.fresh <= max(outcome.computed, 1), "more work than progress")
        outcomes.append(_vetted_draft(outcome, _longest(call, feed), width))
    for branch in reply.branches:
        counts[branch.sequence] += 1
        asked = feeds[branch.sequence].branching if branch.sequence in feeds else None
        _require(asked and counts[branch.sequence] <= asked.most, "a branch that was not asked for")
        branches.append(_vetted_draft(branch, _longest_branch(feeds[branch.sequence]), width))
    seconds = max(min(reply.seconds, elapsed_s), _LEAST_S)
    return StageReply(
        seconds, outcomes, reply.missing, dict.fromkeys(reply.failed, ""), passes=passes, branches=branches
    )


def vetted_pulse(heartbeat: Heartbeat) -> Heartbeat:
    _require(0 <= heartbeat.sequences <= _LARGEST and 0 <= heartbeat.kv_used <= 1, "an impossible heartbeat")
    return Heartbeat(heartbeat.sequences, heartbeat.kv_used)
