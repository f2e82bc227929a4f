"""What a stage's forward pass costs, fitted to the passes that it really runs."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from policies.paper.models import Runtime, Shape
from protocol import Pass

# Kernels work in tiles, so costs rise in steps, and small passes each get their own entry.
KNOTS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 48, 128, 512, 2**20], float)
FREE_OUTPUTS = 8  # the table includes the logits of this many rows
_OWN_RATE, _COMMON_RATE = 0.03, 0.08  # most errors come from the host's speed, which moves all sizes


def passes_of(work: Iterable[tuple[int, int, int]], drafting: bool) -> list[Pass]:
    """The passes of one call. Each item is (history tokens computed, where they end, tokens drafted).

    A verifier takes the drafted tokens in the same pass; a drafter needs a pass for each.
    """
    rows = outputs = context = attention = 0
    last: dict[int, list[int]] = {}  # the contexts of the drafts of each length
    for fresh, end, drafted in work:
        checked = 0 if drafting else drafted
        rows, outputs = rows + fresh + checked, outputs + 1 + checked
        context, attention = context + end + checked, attention + (fresh + checked) * (end + checked)
        if drafting:
            last.setdefault(drafted, []).append(end)
    later, count, ends = [], 0, 0
    for length in range(max(last, default=0), 1, -1):
        count, ends = count + len(last.get(length, ())), ends + sum(last.get(length, ()))
        later.append(Pass(count, count, ends, ends))
    return [Pass(rows, outputs, context, attention), *later[::-1]]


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
    def calibrated(cls, samples: Sequence[tuple[Pass, float]]) -> "PassCost":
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

    def row_seconds(self, context: float) -> float:
        """What one more row adds to a large pass."""
        slope = (self.table[-2] - self.table[-5]) / (KNOTS[-2] - KNOTS[-5])
        return max(float(slope), 1e-9) + self.rates[2] * context

    @staticmethod
    def _terms(passes: Sequence[Pass]) -> tuple[int, int, int]:
        outputs = sum(max(p.outputs - FREE_OUTPUTS, 0) for p in passes)
        return outputs, sum(p.context for p in passes), sum(p.attention for p in passes)

    def seconds(self, passes: Sequence[Pass]) -> float:
        table = np.interp([p.rows for p in passes], KNOTS, self.table).sum()
        return float(table) + sum(r * t for r, t in zip(self.rates, self._terms(passes), strict=True))

    def learn(self, passes: Sequence[Pass], seconds: float) -> None:
        """Scales each coefficient by the error, in proportion to its part in the prediction.

        All also move together a little, so that sizes not run lately follow the machine's speed.
        """
        predicted = self.seconds(passes)
        error = 1 + min(max(seconds / predicted - 1, -0.5), 1.0)
        if abs(error - 1) < 1e-3:
            return
        steps = np.full(len(KNOTS), _COMMON_RATE)
        for place in np.interp([p.rows for p in passes], KNOTS, range(len(KNOTS))).tolist():
            below, above = min(int(place), len(KNOTS) - 2), place % 1
            steps[below] += _OWN_RATE * (1 - above) / len(passes)
            steps[below + 1] += _OWN_RATE * above / len(passes)
        steps[-3:] = steps[-3:].max()  # large passes lie on one line
        self.table *= 1 + (error - 1) * steps
        # A larger pass never costs less, and never twice what its rows would in smaller passes.
        ceiling = np.minimum(self.table, 2 * np.minimum.accumulate(self.table / KNOTS) * KNOTS)
        self.table = (np.maximum.accumulate(ceiling) + np.minimum.accumulate(ceiling[::-1])[::-1]) / 2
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
