"""Chunked prefill: how many tokens of each prompt a pass computes.

There is one rule for the size. A pass has a budget of time for prompts, and a chunk is as many tokens as the
cost model says fit in it. The rest of this file decides which prompts get that budget. docs/performance.md
has what each of those choices gains.
"""

import math

from policies.costs.pass_cost import PassCost
from policies.state.sequence import Sequence
from policies.state.stage import StageState
from protocol.messages import MAX_SCORED_ROWS

MAX_CHUNK_ROWS = 512  # This is also llama.cpp's default for a pass.
# The budget is the longest that a stream waits for a prompt. People do not notice a tenth of a second. A slow
# model gets the time of four one-token passes.
_BUDGET_S = 0.1
_BUDGET_PASSES = 4
# A prompt that is alone can delay only the start of a new request, so its chunks have at least this many
# tokens. On a CPU the budget may hold only seven, which fill the kernels' tiles badly. 24 fill tiles of 6 and
# of 8.
_LEAST_LONE_ROWS = 24
# The oldest prompt gets this share of the budget. So shorter ones can at most double its time.
_OLDEST_SHARE = 0.5
# A prompt with more chunks left than this is long. A shorter one holds streams up for about half a second.
_LONG_PROMPT_CHUNKS = 5
# After a chunk of a long prompt, streams run alone for this many times its time. They keep 2 / (1 + 2) of
# the verifier.
_PAUSE_FACTOR = 2

TokenCounts = dict[Sequence, int]


def _row_s(cost: PassCost, sequence: Sequence, remaining: int) -> float:
    """Returns the mean time for a token of the rest of a prompt. A scored one also needs logits."""
    logits_s = cost.rates[0] if sequence.request.sampling.score_prompt else 0
    return cost.row_seconds(len(sequence.tokens) - remaining / 2) + logits_s


def size_chunks(cost: PassCost, remaining: TokenCounts, budget_s: float) -> TokenCounts:
    """Shares a pass's budget among prompts, which come oldest first with their remaining tokens.

    The oldest gets its share, and the rest goes to the shortest first.
    """
    claims = [(sequence, 1.0) for sequence in sorted(remaining, key=remaining.__getitem__)]
    if len(claims) > 1:
        claims.insert(0, (next(iter(remaining)), _OLDEST_SHARE))
    chunks = dict.fromkeys(remaining, 0)
    budget_rows = MAX_CHUNK_ROWS
    for sequence, share in claims:
        row_s = _row_s(cost, sequence, remaining[sequence])
        affordable = math.ceil(share * min(budget_rows, budget_s / row_s))
        rows = min(affordable, remaining[sequence] - chunks[sequence])
        chunks[sequence] += rows
        budget_rows -= rows
        budget_s -= rows * row_s
        if budget_rows <= 0 or budget_s <= 0:
            break
    return chunks


class PromptChunker:
    """Sizes the verifier's chunks, and pauses long prompts between theirs while other sequences stream."""

    def __init__(self, verify: StageState) -> None:
        self._verify = verify
        self._is_reading_long_prompt = False
        self._paused_until = 0.0

    def _is_long(self, sequence: Sequence, remaining: int, budget_s: float) -> bool:
        if not sequence.verify_kv.known:
            return False  # Its first chunk may find most of it in the prefix cache.
        chunks = remaining * _row_s(self._verify.cost, sequence, remaining) / budget_s
        if sequence.request.sampling.score_prompt:
            chunks = max(chunks, remaining / MAX_SCORED_ROWS)
        return chunks > _LONG_PROMPT_CHUNKS

    def next_chunks(self, batch: list[Sequence], now: float) -> TokenCounts:
        """Returns the size of the next chunk for each sequence of the batch that is prefilling."""
        self._is_reading_long_prompt = False
        remaining = {
            sequence: len(sequence.tokens) - sequence.verify_kv.computed
            for sequence in batch
            if sequence.prefilling
        }
        if not remaining:
            return {}
        cost = self._verify.cost
        budget_s = max(_BUDGET_S, _BUDGET_PASSES * cost.one_row_s)
        long = [sequence for sequence, count in remaining.items() if self._is_long(sequence, count, budget_s)]
        chunks = dict.fromkeys(remaining, 0)
        others_stream = len(remaining) < len(batch)
        if others_stream and now < self._paused_until:
            for sequence in long:
                del remaining[sequence]
        chunks |= size_chunks(cost, remaining, budget_s)
        if len(batch) == 1:
            (lone,) = batch
            chunks[lone] = max(chunks[lone], min(remaining[lone], _LEAST_LONE_ROWS))
        self._is_reading_long_prompt = any(chunks[sequence] for sequence in long)
        return chunks

    def pass_ended(self, seconds: float, now: float) -> None:
        if self._is_reading_long_prompt:
            self._is_reading_long_prompt = False
            self._paused_until = now + _PAUSE_FACTOR * seconds
