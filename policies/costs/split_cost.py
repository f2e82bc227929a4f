"""Converts between what a pass costs on one machine and what it costs through the parts of a split model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from policies.costs.pass_cost import KNOTS, PassCost
from protocol.layer_plan import microbatch_count


class PartCost(NamedTuple):
    share: float  # The part's time for a pass, over the time of the whole model on the verifier's machine.
    link_s: float  # The verifier relays each microbatch, so every other part adds its own round trip.


def _pipelined_table(table: np.ndarray, parts: Sequence[PartCost]) -> np.ndarray:
    """Returns the time of each of a table's passes through the parts, without the links.

    The first of m microbatches passes through every part, and the others follow at the pace of the slowest.
    So a pass takes (Σ shares + (m − 1) × the largest share) × the whole model's time for one microbatch.
    """

    def whole_s(rows: float) -> float:
        return float(np.interp(rows, KNOTS, table))

    def pass_s(rows: int) -> float:
        count = microbatch_count(rows, len(parts), whole_s)
        return (sum(shares) + (count - 1) * max(shares)) * whole_s(rows / count)

    shares = [part.share for part in parts]
    return np.array([pass_s(int(rows)) for rows in KNOTS])


def split_cost(whole: PassCost, parts: Sequence[PartCost]) -> PassCost:
    """Returns the cost that a scheduler would measure through these parts."""
    links_s = sum(part.link_s for part in parts)
    total_share = sum(part.share for part in parts)
    return PassCost(
        _pipelined_table(whole.table, parts) + links_s, [total_share * rate for rate in whole.rates]
    )


def whole_cost(measured: PassCost, parts: Sequence[PartCost]) -> PassCost:
    """Estimates the cost on one machine from the cost through these parts. This undoes `split_cost`.

    What microbatches gain depends on the shape of a table, and the measured one stands in for it.
    That understates the gain of middling passes, but no pass costs less a row than the largest does.
    """
    links_s = sum(part.link_s for part in parts)
    # A round trip may have been timed at a bad moment, so the links get at most half of any pass.
    computing_s = np.maximum(measured.table - links_s, measured.table / 2)
    speedup = computing_s / _pipelined_table(computing_s, parts)
    table = speedup * computing_s
    table = np.maximum(table, KNOTS * table[-1] / KNOTS[-1])
    total_share = sum(part.share for part in parts)
    return PassCost(table, [rate / total_share for rate in measured.rates])
