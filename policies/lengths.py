"""The adaptive policy's optimiser: a speculation length for each sequence, and how the stages share the work.

It minimises the sum, over sequences, of seconds a token. Throughput alone would let some
sequences race while the others pay for it.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from policies.state import Stage

MARGIN = 0.97  # speculation must promise this much of plain decoding's latency, or less
_CANDIDATES = 24


Mode = Literal["together", "overlapped", "ahead"]


@dataclass(frozen=True)
class Choice:
    lengths: np.ndarray
    mode: Mode
    round_s: float  # between two verdicts on one speculating sequence
    rate: float  # tokens a second, over all sequences: the price of the verifier's time
    pass_rows: float

    @property
    def overlap(self) -> bool:
        return self.mode == "overlapped"


def choose(
    rates: np.ndarray,
    others: int,
    context: float,
    draft: Stage,
    verify: Stage,
    max_length: int,
    fixed: bool = False,
    contention: float = 0.0,
) -> Choice:
    """`rates` is α for each sequence that can be drafted; `others` more decode plainly.

    Draft tokens are ranked by the latency that each saves, so only how many to take is open.
    """
    count = len(rates) + others

    def verify_s(sequences: np.ndarray | int, rows: np.ndarray | int) -> np.ndarray:
        return np.asarray(verify.cost.of(rows, rows, sequences * context, rows * context) + verify.link_s)

    plain_s = float(verify_s(count, count))
    plain = Choice(np.zeros(len(rates), int), "ahead", plain_s, count / plain_s, count)
    if not len(rates) or not max_length:
        return plain

    held = rates[:, None] ** np.arange(1, max_length + 1)  # the chance that a draft holds this deep
    tokens = 1 + held.cumsum(1)
    saving = (1 / (tokens - held) - 1 / tokens).ravel()
    order = np.argsort(-saving, kind="stable")
    if fixed:
        taken = np.array([len(order)])
    elif len(order) <= 2 * _CANDIDATES:
        taken = np.arange(1, len(order) + 1)
    else:
        spread = (len(order) ** (np.arange(_CANDIDATES) / _CANDIDATES)).astype(int)
        taken = np.sort(np.r_[spread, len(rates) * np.arange(1, max_length + 1)])
    saved, gained = saving[order].cumsum()[taken - 1], held.ravel()[order].cumsum()[taken - 1]

    # depths[c, d]: under candidate c, how many sequences take part in the drafter's pass d
    first_use = np.searchsorted(taken, np.arange(len(order)), side="right")
    cells = np.bincount(first_use * max_length + order % max_length, minlength=len(taken) * max_length)
    depths = cells.reshape(-1, max_length).cumsum(0)
    drafted, undrafted = depths[:, 0], count - depths[:, 0]
    alpha = rates.mean()
    whole = alpha ** (taken / drafted)  # after a full accept, the drafter is a token behind

    def draft_s(sizes: np.ndarray) -> np.ndarray:
        rows = sizes.astype(float)
        rows[:, 0] *= 1 + whole
        passes = draft.cost.of(rows, sizes, sizes * context, rows * context) * (sizes > 0)
        return np.asarray(passes.sum(1) + draft.link_s)

    def beside(drafting: np.ndarray, verifying: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(drafting, verifying + contention * drafting))

    # Together: all wait for the drafts, unless every guess made during the last pass has held.
    wait, check = draft_s(depths), verify_s(count, count + taken)
    kept = (wait < check) * np.maximum((whole * alpha) ** drafted - contention, 0)
    together_s = check + wait * (1 - kept)
    # Overlapped: half of the drafted sequences are verified while the other half are drafted.
    half = undrafted + drafted / 2
    half_s = beside(draft_s(-(-depths // 2)), verify_s(half, half + taken / 2))
    # Ahead: nobody waits. A sequence has a draft whenever the one made during its last pass has held.
    share = alpha / (1 + alpha - whole * alpha)
    rows, swing = count + share * taken, taken * np.sqrt(share * (1 - share) / drafted)
    ahead_s = beside(
        draft_s(np.c_[drafted, depths]), verify_s(count, np.array([rows - swing, rows + swing])).mean(0)
    )
    latencies = np.array([
        together_s * (count - saved),
        np.where(drafted < 2, np.inf, half_s * (undrafted + 2 * (drafted - saved))),
        ahead_s * (undrafted + drafted / (1 + share * saved / (drafted - saved))),
    ])  # fmt: skip

    mode, best = divmod(int(latencies[: 3 - fixed].argmin()), len(taken))
    if not fixed and latencies[mode, best] > MARGIN * plain_s * count:
        return plain
    lengths = np.bincount(order[: taken[best]] // max_length, minlength=len(rates))
    sequences, part, seconds = (
        (count, 1, together_s[best]),
        (half[best], 0.5, half_s[best]),
        (count, share[best], ahead_s[best]),
    )[mode]
    rate, round_s = (sequences + part * gained[best]) / seconds, seconds * (2 if mode == 1 else 1)
    return Choice(lengths, get_args(Mode)[mode], float(round_s), float(rate), sequences + part * taken[best])
