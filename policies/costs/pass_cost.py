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

# The numbers of rows at which the table has an entry. Kernels work in tiles, so costs rise in steps, and each
# small size gets its own entry. The last three lie on one line. Cost profiles store a table of this layout.
KNOTS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 48, 128, 512, 2**20], float)
_KNOTS = KNOTS.tolist()  # Code that runs in every round uses lists, as numpy is far slower with cold caches.
_LINEAR_KNOTS = 3
_ROWS_24, _ROWS_512 = _KNOTS.index(24), _KNOTS.index(512)
FREE_OUTPUTS = 8  # The table includes the logits of this many rows, as start-up times them so.

# Most errors come from the host's speed, which moves all sizes. So all entries follow an error within about
# 12 passes, and the entry that was run follows it a little faster.
_COMMON_STEP = 0.08
_OWN_STEP = 0.03

# One sequence's part in a call: the tokens of its history that are computed, the position at which those end,
# and its draft tokens.
SequenceWork = tuple[int, int, int]


def verify_pass(work: Iterable[SequenceWork]) -> PassSize:
    """Returns the size of a verifier's pass, which takes all the draft tokens at once."""
    rows = outputs = context = attention = 0
    for computed, end, drafted in work:
        rows += computed + drafted
        outputs += 1 + drafted
        context += end + drafted
        attention += (computed + drafted) * (end + drafted)
    return PassSize(rows, outputs, context, attention)


def draft_passes(work: Sequence[SequenceWork]) -> list[PassSize]:
    """Returns the sizes of a drafter's passes. The first computes the histories, and each gives one token."""
    first = verify_pass([(computed, end, 0) for computed, end, _ in work])
    ends_by_length: dict[int, list[int]] = defaultdict(list)
    for _, end, drafted in work:
        ends_by_length[drafted].append(end)
    # Pass n has the drafts of at least n tokens, so the passes are built from the last one backwards.
    later = []
    rows = context = 0
    for length in range(max(ends_by_length, default=0), 1, -1):
        rows += len(ends_by_length[length])
        context += sum(ends_by_length[length])
        later.append(PassSize(rows, rows, context, context))
    return [first, *reversed(later)]


def _locate(rows: int) -> tuple[int, float]:
    """Returns the index of the knot at or below this size, and the share of the way to the next knot."""
    below = min(max(bisect(_KNOTS, rows) - 1, 0), len(_KNOTS) - 2)
    return below, max(rows - _KNOTS[below], 0) / (_KNOTS[below + 1] - _KNOTS[below])


def _terms(passes: Sequence[PassSize]) -> tuple[int, int, int]:
    """Returns the quantities that `PassCost.rates` multiply."""
    outputs = context = attention = 0
    for size in passes:
        outputs += max(size.outputs - FREE_OUTPUTS, 0)
        context += size.context
        attention += size.attention
    return outputs, context, attention


def _made_plausible(table: list[float]) -> list[float]:
    """Corrects a table, so that a pass costs no less than a smaller one, and at most twice as much a row."""
    cheapest_row_s = accumulate(map(truediv, table, _KNOTS), min)
    capped = [
        min(seconds, 2 * row_s * rows)
        for seconds, row_s, rows in zip(table, cheapest_row_s, _KNOTS, strict=True)
    ]
    # A dip can be mended by raising later entries or by lowering earlier ones. This takes the mean of both.
    raised = accumulate(capped, max)
    lowered = reversed([*accumulate(reversed(capped), min)])
    return [(high + low) / 2 for high, low in zip(raised, lowered, strict=True)]


class PassCost:
    """seconds = table(rows) + rates · (outputs beyond FREE_OUTPUTS, context, attention)."""

    def __init__(self, table: Sequence[float] | np.ndarray, rates: Sequence[float]) -> None:
        self.table = np.array(table, float)
        self.rates = list(rates)

    @classmethod
    def linear(cls, shape: Shape, runtime: Runtime) -> "PassCost":
        """Returns exactly the paper's model."""
        row_flops = shape.flops(1, 0)
        attention_flops = shape.flops(1, 1) - row_flops
        table = runtime.per_pass + runtime.per_flop * row_flops * KNOTS
        return cls(table, [0, 0, runtime.per_flop * attention_flops])

    @classmethod
    def calibrated(cls, samples: Sequence[tuple[PassSize, float]]) -> "PassCost":
        """Fits a stage's start-up timings: small passes with no context, and a few that vary one term."""
        if not samples:
            # A drafter without a model takes some microseconds. The figures only need to be above zero.
            return cls(2e-5 + 1e-7 * KNOTS, [0, 0, 0])
        plain = {size.rows: seconds for size, seconds in samples if not _varies_a_term(size)}
        rows = np.array(sorted(plain))
        # Noise only ever adds time, so no size can cost more than a larger one did.
        seconds = np.minimum.accumulate([plain[count] for count in rows[::-1]])[::-1]
        # Larger passes continue the line through the three largest. Even on a GPU, 2,000 rows double a pass.
        start = max(len(rows) - 3, 0)
        row_s = max((seconds[-1] - seconds[start]) / max(rows[-1] - rows[start], 1), seconds[-1] / 2000)
        cost = cls(np.interp(KNOTS, rows, seconds) + row_s * np.maximum(KNOTS - rows[-1], 0), [0, 0, 0])

        rates = np.zeros(3)
        if varied := [(size, taken_s) for size, taken_s in samples if _varies_a_term(size)]:
            terms = np.array([_terms([size]) for size, _ in varied], float)
            unexplained_s = np.array([taken_s - cost.seconds([size]) for size, taken_s in varied])
            rates = np.linalg.lstsq(terms, unexplained_s)[0]
        # The fit is noisy, and `learn` only scales a rate, so none may start at zero. Each is therefore kept
        # to a range that covers real models, as a share of a row's time.
        cost.rates = np.clip(
            rates, row_s * np.array([1e-2, 1e-5, 1e-5]), row_s * np.array([1, 0.02, 0.01])
        ).tolist()
        return cost

    @property
    def one_row_s(self) -> float:
        return float(self.table[0])

    def of(self, rows: Any, outputs: Any, context: Any, attention: Any) -> Any:
        """Returns the time of a pass with the sizes of a PassSize. They may be numbers or arrays."""
        per_output, per_context, per_attention = self.rates
        extra_s = per_output * np.maximum(outputs - FREE_OUTPUTS, 0) + per_context * context
        return np.interp(rows, KNOTS, self.table) + extra_s + per_attention * attention

    def decode_s(self, sequences: int, context: float) -> float:
        """Returns the time of a pass with one token for each of these sequences, which have this length."""
        return float(self.of(sequences, sequences, sequences * context, sequences * context))

    def row_seconds(self, context: float) -> float:
        """Returns what one more row adds to a large pass. It is never zero."""
        slope = (self.table[_ROWS_512] - self.table[_ROWS_24]) / (512 - 24)
        return max(float(slope), 1e-9) + self.rates[2] * context

    def seconds(self, passes: Sequence[PassSize]) -> float:
        """Returns the time of these passes together."""
        table = self.table.tolist()
        seconds = float(sum(map(mul, self.rates, _terms(passes))))
        for size in passes:
            below, share = _locate(size.rows)
            seconds += table[below] + share * (table[below + 1] - table[below])
        return seconds

    def scale(self, factor: float) -> None:
        self.table = self.table * factor
        self.rates = [rate * factor for rate in self.rates]

    def learn(self, passes: Sequence[PassSize], seconds: float) -> None:
        """Scales each coefficient by the error, in proportion to its part in the prediction.

        All coefficients also move together, so that sizes that have not run lately follow the host's speed.
        """
        predicted_s = self.seconds(passes)
        # One disturbed call counts as at most half or twice the prediction.
        error = min(max(seconds / predicted_s - 1, -0.5), 1.0)
        if abs(error) < 1e-3:
            return
        steps = [_COMMON_STEP] * len(_KNOTS)
        for size in passes:
            below, share = _locate(size.rows)
            steps[below] += _OWN_STEP * (1 - share) / len(passes)
            steps[below + 1] += _OWN_STEP * share / len(passes)
        steps[-_LINEAR_KNOTS:] = [max(steps[-_LINEAR_KNOTS:])] * _LINEAR_KNOTS
        moved = [old * (1 + error * step) for old, step in zip(self.table.tolist(), steps, strict=True)]
        self.table[:] = _made_plausible(moved)
        self.rates = [
            rate * (1 + error * (_COMMON_STEP + _OWN_STEP * rate * term / predicted_s))
            for rate, term in zip(self.rates, _terms(passes), strict=True)
        ]

    def runtime(self, shape: Shape, context: int) -> Runtime:
        """Returns the paper's straight line, fitted to this cost over the sizes of decoding passes."""
        rows = KNOTS[:-_LINEAR_KNOTS]
        return Runtime.fit(shape.flops(rows, context), self.of(rows, rows, rows * context, rows * context))


def _varies_a_term(size: PassSize) -> bool:
    return size.context > size.rows or size.outputs > FREE_OUTPUTS
