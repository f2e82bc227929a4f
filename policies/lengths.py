"""The adaptive policy's optimiser: a speculation length for each sequence, and overlap or not.

It minimises the sum, over sequences, of seconds a token. Throughput alone would let some
sequences race while the others pay for it.
"""

from dataclasses import dataclass

import numpy as np

from policies.state import Stage

MARGIN = 0.97  # speculation must promise this much of plain decoding's latency, or less
_CANDIDATES = 24


@dataclass(frozen=True)
class Choice:
    lengths: np.ndarray
    overlap: bool
    round_s: float  # between two verdicts on one speculating sequence
    rate: float  # tokens a second, over all sequences: the price of the verifier's time
    pass_rows: float


def choose(
    rates: np.ndarray,
    others: int,
    context: float,
    draft: Stage,
    verify: Stage,
    max_length: int,
    fixed: bool = False,
) -> Choice:
    """`rates` is α for each sequence that can be drafted; `others` more decode plainly.

    Draft tokens are ranked by the latency that each saves, so only how many to take is open.
    """
    count = len(rates) + others

    def verify_s(sequences: np.ndarray | int, rows: np.ndarray | int) -> np.ndarray:
        return np.asarray(verify.cost.of(rows, rows, sequences * context, rows * context) + verify.link_s)

    plain_s = float(verify_s(count, count))
    plain = Choice(np.zeros(len(rates), int), False, plain_s, count / plain_s, count)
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
    whole = rates.mean() ** (taken / drafted)  # after a full accept, the drafter is a token behind

    def draft_s(sizes: np.ndarray) -> np.ndarray:
        rows = sizes.astype(float)
        rows[:, 0] *= 1 + whole
        passes = draft.cost.of(rows, sizes, sizes * context, rows * context) * (sizes > 0)
        return np.asarray(passes.sum(1) + draft.link_s)

    # Together: all wait for the drafts, unless every guess made during the last pass has held.
    wait, check = draft_s(depths), verify_s(count, count + taken)
    together_s = check + wait * (1 - (wait < check) * (whole * rates.mean()) ** drafted)
    together = together_s * (count - saved)
    # Overlapped: half of the drafted sequences are verified while the other half are drafted.
    half = undrafted + drafted / 2
    half_s = np.maximum(draft_s(-(-depths // 2)), verify_s(half, half + taken / 2))
    overlapped = half_s * (undrafted + 2 * (drafted - saved))
    overlapped[drafted < 2] = np.inf

    overlap = bool(overlapped.min() < together.min())
    latency = overlapped if overlap else together
    best = int(latency.argmin())
    if not fixed and latency[best] > MARGIN * plain_s * count:
        return plain
    lengths = np.bincount(order[: taken[best]] // max_length, minlength=len(rates))
    if overlap:
        rate = (half[best] + gained[best] / 2) / half_s[best]
        return Choice(lengths, True, float(2 * half_s[best]), rate, half[best] + taken[best] / 2)
    rate = (count + gained[best]) / together_s[best]
    return Choice(lengths, False, float(together_s[best]), rate, count + taken[best])
