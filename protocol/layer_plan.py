"""Decides how many of the verify model's layers each machine runs. The verifier and the simulator share it.

A *cut* is a layer at which the model may be divided: one machine runs the layers before it.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

# A helper's cut is chosen for a prompt of this size, so that it does not change with each prompt's length.
LONG_PROMPT_TOKENS = 2048
LONG_PROMPT_CHUNK = 32
MIN_HELPER_CHUNK = 16  # A smaller pass is bound by reading the weights, and says little of a machine's speed.
_MAX_MICROBATCHES = 16
# A helper must promise this much on a prompt. A smaller gain would be lost in the noise of the estimates.
MIN_GAIN = 1.05
# Speeds within this ratio count as equal, so that noise does not move a cut from one start to the next.
_SAME_SPEED = 1.25


class HelperCosts(NamedTuple):
    """What reading a prompt with one helper costs. Times are for one token in one layer."""

    layers: int  # The verify model has this many.
    server_s: float
    helper_s: float
    kv_bytes: float  # The helper returns this much for each token and layer,
    hidden_bytes: int  # and this much for each token.
    bytes_per_s: float
    round_trip_s: float

    def alone_s(self, tokens: int) -> float:
        """Returns the time in which the server reads these tokens by itself."""
        return tokens * self.layers * self.server_s

    def resend_s(self, cut: int) -> float:
        """Returns the time to send the helper one token's KV."""
        return cut * self.kv_bytes / self.bytes_per_s

    def helped_s(self, cut: int, tokens: int, chunk: int, catch_up_s: float = 0.0) -> float:
        """Returns the time to read these tokens, in chunks, if the helper runs the layers before `cut`.

        The helper, the link and the server form a pipeline. The first chunk passes through all three, and
        the others follow at the pace of the slowest. The server never waits, but reads alone until the helper
        is ahead of it. So the `catch_up_s` that a helper needs for a prefix delays only it and the link.
        """
        helper_s = cut * self.helper_s
        link_s = (self.hidden_bytes + cut * self.kv_bytes) / self.bytes_per_s
        server_s = (self.layers - cut) * self.server_s
        chunk = min(chunk, tokens)
        start_s = catch_up_s + self.round_trip_s + chunk * (helper_s + link_s)
        # If the helper or the link is the slowest, the server finishes one chunk after the last has arrived.
        fed_s = start_s + (tokens - chunk) * max(helper_s, link_s) + chunk * server_s
        # Otherwise the server is always busy: first with whole tokens, and then with its share of the rest.
        unhelped = min(start_s / self.alone_s(1), tokens)
        busy_s = self.alone_s(1) * unhelped + (tokens - unhelped) * server_s
        return min(max(fed_s, busy_s), self.alone_s(tokens))


class HelperPlan(NamedTuple):
    cut: int  # It is 0 if no number of layers would pay.
    gain: float  # The server's time alone, over its time with the helper.


def plan_helper(
    costs: HelperCosts,
    cuts: Sequence[int],
    tokens: int,
    chunk: int,
    catch_up_s: Callable[[int], float] = lambda cut: 0.0,
) -> HelperPlan:
    """Returns the best of these cuts for a prompt. `catch_up_s` is the helper's delay under a given cut."""
    plans = [
        HelperPlan(cut, costs.alone_s(tokens) / costs.helped_s(cut, tokens, chunk, catch_up_s(cut)))
        for cut in cuts
    ]
    best = max(plans, key=lambda plan: plan.gain, default=HelperPlan(0, 1.0))
    return best if best.gain >= MIN_GAIN else HelperPlan(0, 1.0)


class Machine(NamedTuple):
    """A machine that can hold one part of a split model."""

    memory_bytes: int  # The weights may take this much.
    layer_s: float  # Its time for one layer, in any unit that all the machines share.


def share_layers(
    cuts: Sequence[int], layers: int, weight_bytes: Callable[[int, int], int], machines: Sequence[Machine]
) -> list[int] | None:
    """Gives each machine a range of layers, in order. Returns the bounds, or None if no way fits in memory.

    `weight_bytes(first, last)` is the size of a range, with the output layer if it is the last range. A pass
    reads each weight once, so a part's time is taken to be its size times its machine's `layer_s`. The
    slowest part sets the pace of a pipeline, so its time is minimised, by dynamic programming over the cuts.
    """
    fastest = min(machine.layer_s for machine in machines)
    # For each bound that the machines so far can reach: the slowest one's time, and their bounds.
    reached: dict[int, tuple[float, list[int]]] = {0: (0.0, [0])}
    for machine in machines:
        slowness = machine.layer_s / fastest
        if slowness < _SAME_SPEED:
            slowness = 1.0
        extended: dict[int, tuple[float, list[int]]] = {}
        for first, (slowest, bounds) in reached.items():
            for last in (*cuts, layers):
                if last <= first or (size := weight_bytes(first, last)) > machine.memory_bytes:
                    continue
                option = (max(slowest, size * slowness), [*bounds, last])
                extended[last] = min(option, extended.get(last, (math.inf, [])))
        reached = extended
    return reached[layers][1] if layers in reached else None


def microbatch_count(rows: int, parts: int, part_s: Callable[[float], float]) -> int:
    """Returns how many microbatches get a pass through a pipeline soonest.

    `part_s(rows)` is one part's time. The last of m microbatches starts after m − 1 turns and passes through
    every part, so a pass takes (m − 1 + parts) × part_s(⌈rows / m⌉). Each microbatch reads the weights again,
    which is why a small pass stays whole.
    """
    counts = range(1, min(rows, _MAX_MICROBATCHES) + 1)
    return min(counts, key=lambda count: (count - 1 + parts) * part_s(-(-rows // count)))


def ranges(bounds: Sequence[int]) -> list[range]:
    """Returns the layers between each bound and the next."""
    return [range(first, last) for first, last in pairwise(bounds)]
