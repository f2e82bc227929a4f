"""What a stage's forward pass costs, fitted to the passes that it really runs."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from operator import mul, truediv
from typing import Any

import numpy as np

from policies.paper.models import Runtime, Shape
from protocol.messages import PassSize

# Kernels work in tiles, so costs rise in steps, and small passes each get their own entry.
KNOTS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 48, 128, 512, 2**20], float)
_KNOTS = KNOTS.tolist()  # what runs in every round uses lists: with cold caches, numpy is far slower
FREE_OUTPUTS = 8  # the table includes the logits of this many rows
_OWN_RATE, _COMMON_RATE = 0.03, 0.08  # most errors come from the host's speed, which moves all sizes


Sizes = list[
    tuple[int, int, int]
]  # for each sequence: history tokens computed, where they end, tokens drafted


def passes_of(work: Iterable[tuple[int, int, int]], drafting: bool) -> list[PassSize]:
    """The passes of one call. A verifier takes the drafted tokens in one; a drafter needs a pass for each."""
    rows = outputs = context = attention = 0
    last: dict[int, list[int]] = defaultdict(list)  # the contexts of the drafts of each length
    for fresh, end, drafted in work:
        if drafting:
            last[drafted].append(end)
        else:
            fresh, end, outputs = fresh + drafted, end + drafted, outputs + drafted
        rows, outputs, context, attention = rows + fresh, outputs + 1, context + end, attention + fresh * end
    later, count, ends = [], 0, 0
    for length in range(max(last, default=0), 1, -1):
        count, ends = count + len(last.get(length, ())), ends + sum(last.get(length, ()))
        later.append(PassSize(count, count, ends, ends))
    return [PassSize(rows, outputs, context, attention), *later[::-1]]


def _between(rows: int) -> tuple[int, float]:
    """The knot at or below it, and how far it is towards the next."""
    below = min(max(bisect(_KNOTS, rows) - 1, 0), len(_KNOTS) - 2)
    return below, max(rows - _KNOTS[below], 0) / (_KNOTS[below + 1] - _KNOTS[below])


class PassCost:
    """seconds = table(rows) + rates · (outputs beyond FREE_OUTPUTS, context, attention)."""

    def __init__(self, table: Sequence[float] | np.ndarray, rates: Sequence[float]) -> None:
        self.table, self.rates = np.array(table, float), list(rates)

    @classmethod
    def linear(cls, shape: Shape, runtime: Runtime) -> "PassCost":
        """The paper's model, exactly."""
        row, attention = shape.flops(1, 0), shape.flops(1, 1) - shape.flops(1, 0)
        return cls(runtime.per_pass + runtime.per_flop * row * KNOTS, [0, 0, runtime.per_flop * attention])

    @classmethod
    def calibrated(cls, samples: Sequence[tuple[PassSize, float]]) -> "PassCost":
        """From the table's own sizes at no context, and a few passes that vary one term more."""
        if not samples:  # a drafter without a model
            return cls(2e-5 + 1e-7 * KNOTS, [0, 0, 0])
        plain = {p.rows: s for p, s in samples if p.context == p.rows and p.outputs <= FREE_OUTPUTS}
        rows = np.array(sorted(plain))
        # Noise only ever adds time, so no size can cost more than a larger one did.
        seconds = np.minimum.accumulate([plain[size] for size in rows[::-1]])[::-1]
        middle = max(len(rows) - 3, 0)
        slope = (seconds[-1] - seconds[middle]) / max(rows[-1] - rows[middle], 1)
        slope = max(slope, seconds[-1] / 2000)
        cost = cls(np.interp(KNOTS, rows, seconds) + slope * np.maximum(KNOTS - rows[-1], 0), [0, 0, 0])

        terms = np.array([cost._terms([p]) for p, _ in samples], float)
        unexplained = [taken - cost.seconds([p]) for p, taken in samples]
        varied = [p.context > p.rows or p.outputs > FREE_OUTPUTS for p, _ in samples]
        rates = np.linalg.lstsq(terms[varied], np.array(unexplained)[varied])[0] if any(varied) else 0
        # Fitting scales each rate, so none may start at zero.
        cost.rates = np.clip(
            rates, slope * np.array([1e-2, 1e-5, 1e-5]), slope * np.array([1, 0.02, 0.01])
        ).tolist()
        return cost

    def of(self, rows: Any, outputs: Any, context: Any, attention: Any) -> Any:
        """Takes numbers or arrays."""
        per_output, per_context, per_attention = self.rates
        extra = per_output * np.maximum(outputs - FREE_OUTPUTS, 0) + per_context * context
        return np.interp(rows, KNOTS, self.table) + extra + per_attention * attention

    def scale(self, factor: float) -> None:
        self.table, self.rates = self.table * factor, [rate * factor for rate in self.rates]

    def row_seconds(self, context: float) -> float:
        """What one more row adds to a large pass."""
        slope = (self.table[-2] - self.table[-5]) / (KNOTS[-2] - KNOTS[-5])
        return max(float(slope), 1e-9) + self.rates[2] * context

    @staticmethod
    def _terms(passes: Sequence[PassSize]) -> tuple[int, int, int]:
        outputs = context = attention = 0
        for each in passes:
            outputs += max(each.outputs - FREE_OUTPUTS, 0)
            context, attention = context + each.context, attention + each.attention
        return outputs, context, attention

    def seconds(self, passes: Sequence[PassSize]) -> float:
        table, seconds = self.table.tolist(), float(sum(map(mul, self.rates, self._terms(passes))))
        for each in passes:
            below, share = _between(each.rows)
            seconds += table[below] + share * (table[below + 1] - table[below])
        return seconds

    def learn(self, passes: Sequence[PassSize], seconds: float) -> None:
        """Scales each coefficient by the error, in proportion to its part in the prediction.

        All also move together a little, so that sizes not run lately follow the machine's speed.
        """
        predicted = self.seconds(passes)
        error = 1 + min(max(seconds / predicted - 1, -0.5), 1.0)
        if abs(error - 1) < 1e-3:
            return
        steps = [_COMMON_RATE] * len(_KNOTS)
        for each in passes:
            below, share = _between(each.rows)
            steps[below] += _OWN_RATE * (1 - share) / len(passes)
            steps[below + 1] += _OWN_RATE * share / len(passes)
        steps[-3:] = [max(steps[-3:])] * 3  # large passes lie on one line
        table = [old * (1 + (error - 1) * step) for old, step in zip(self.table.tolist(), steps, strict=True)]
        # A larger pass never costs less, and never twice what its rows would in smaller passes.
        cheapest_rows = accumulate(map(truediv, table, _KNOTS), min)
        table = [
            min(own, 2 * row * rows) for own, row, rows in zip(table, cheapest_rows, _KNOTS, strict=True)
        ]
        raised, lowered = accumulate(table, max), reversed([*accumulate(reversed(table), min)])
        self.table[:] = [(high + low) / 2 for high, low in zip(raised, lowered, strict=True)]
        self.rates = [
            rate * (1 + (error - 1) * (_COMMON_RATE + _OWN_RATE * rate * term / predicted))
            for rate, term in zip(self.rates, self._terms(passes), strict=True)
        ]

    def runtime(self, shape: Shape, context: int) -> Runtime:
        """The paper's straight line, fitted to this cost over the sizes of decoding passes."""
        rows = KNOTS[:-3]
        return Runtime.fit(shape.flops(rows, context), self.of(rows, rows, rows * context, rows * context))


class Contention:
    """The seconds that the verifier loses for each that the drafter works beside it.

    It is 0 between two machines. On one, they share the memory's bandwidth.
    """

    def __init__(self, rate: float = 0.0) -> None:
        self.assume(rate)

    def assume(self, rate: float) -> None:
        """Starts again from this estimate."""
        self.rate = self._prior = rate
        self._means = self._sums = (0.0, 0.0)  # of x and y; of x² and xy, about the means

    def learn(self, predicted: float, shared: float, seconds: float) -> float:
        """Regresses a pass's delay on its shared time. Returns what it would have taken alone."""
        x, y = min(shared / predicted, 1.5), min(seconds / predicted, 2.0) - 1
        dx, dy = x - self._means[0], y - self._means[1]
        self._means = (self._means[0] + 0.1 * dx, self._means[1] + 0.1 * dy)
        xx, xy = self._sums = (0.995 * self._sums[0] + dx * dx, 0.995 * self._sums[1] + dx * dy)
        self.rate = min(max((xy + self._prior) / (xx + 1), 0.0), 0.9)
        return seconds - self.rate * min(shared, seconds)
