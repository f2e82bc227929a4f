"""A stage's cache of the controller's token histories, and the KV that goes with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from inference.cache.blocks import BlockPool, block_key
from inference.engines.interface import Chunk, Engine, Tuned
from inference.sampler.grammar import Constraint
from protocol import Sampling, agreement


@dataclass(eq=False, slots=True)
class History:
    """`blocks` hold the KV of `tokens[:computed]`. The first `len(keys)` blocks are read-only."""

    sampling: Sampling
    tokens: list[int] = field(default_factory=list)
    computed: int = 0
    blocks: list[int] = field(default_factory=list)
    keys: list[bytes] = field(default_factory=list)
    constraint: Constraint | None = None


class Step(NamedTuple):
    history: History
    rows: int  # tokens to compute
    outputs: int  # logits are wanted for this many last ones
    forks: Sequence[int] = ()  # as in Chunk
    drafted: int = 0  # how many of the history's last tokens may yet be taken back


class Runner:
    def __init__(self, engine: Engine, prefix_cache: bool = True, threads_alone: int = 0) -> None:
        """`threads_alone` are for calls during which the other stage is idle."""
        self.engine, self.prefix_cache = engine, prefix_cache
        self.pool = BlockPool(engine.capacity.blocks)
        self.block_size = engine.capacity.block_size
        self._holders: dict[History, None] = {}  # least recently run first
        self._tuned = engine if isinstance(engine, Tuned) else None
        self.threads = self._tuned.threads if self._tuned else 1
        self.threads_alone = max(threads_alone, self.threads) if self._tuned else 1

    def take_cores(self, alone: bool) -> None:
        if self._tuned:
            self._tuned.threads = self.threads_alone if alone else self.threads

    def rewrite(self, history: History, base: int, tokens: list[int]) -> None:
        """Replaces all after `base`, keeping the KV of whatever stays the same."""
        same = base + agreement(history.tokens[base:], tokens)
        history.tokens[base:] = tokens
        # The last token is always computed afresh: its logits are not kept.
        self.truncate(history, min(history.computed, same, len(history.tokens) - 1))

    def truncate(self, history: History, computed: int) -> None:
        if computed < len(history.keys) * self.block_size:
            computed -= computed % self.block_size
        kept = -(-computed // self.block_size)
        self.pool.release(history.blocks[kept:])
        del history.blocks[kept:], history.keys[kept:]
        history.computed = computed
        if not kept:
            self._holders.pop(history, None)

    def _next_block(self, history: History, limit: int) -> tuple[bytes, list[int]]:
        """The parent's key and the tokens, before `limit`, of the first block that has no key."""
        start = len(history.keys) * self.block_size
        tokens = history.tokens[start : min(start + self.block_size, limit)]
        return history.keys[-1] if history.keys else history.sampling.cache_salt, tokens

    def reuse(self, history: History, settled: int) -> int:
        """Takes over cached KV among the first `settled` tokens; returns the tokens gained."""
        before, limit = history.computed, min(settled, len(history.tokens) - 1)
        while self.prefix_cache and history.computed < limit and len(history.blocks) <= len(history.keys) + 1:
            parent, tokens = self._next_block(history, limit)
            if (key := block_key(parent, tokens)) not in self.pool:
                self._copy_start(history, parent, tokens)
                break
            self.truncate(history, len(history.keys) * self.block_size)
            self._append_shared(history, key)
        if history.blocks:
            self._holders[history] = None
        return history.computed - before

    def _append_shared(self, history: History, key: bytes) -> None:
        block = self.pool.share(key)
        assert block is not None
        history.blocks.append(block)
        history.keys.append(key)
        history.computed += self.block_size

    def _copy_start(self, history: History, parent: bytes, tokens: list[int]) -> None:
        """Prompts part ways in the middle of a block. A system prompt is often shorter than one."""
        if len(history.blocks) == len(history.keys) and self.engine.copy and self.pool.free:
            common, source = self.pool.closest(parent, tokens)
            if common > 1:
                history.blocks.append(self.pool.take())
                self.engine.copy(source, history.blocks[-1])
                history.computed += common

    def publish(self, history: History, settled: int) -> None:
        """Offers to others the full blocks that no rollback can reach."""
        limit = min(settled, history.computed)
        while self.prefix_cache and (len(history.keys) + 1) * self.block_size <= limit:
            block = history.blocks[len(history.keys)]
            history.keys.append(self.pool.publish(block, *self._next_block(history, limit)))

    def run(self, steps: Sequence[Step], forward: Callable[[list[Chunk]], Any] | None = None) -> list[Any]:
        """One pass. Gives each step its rows of logits, or of what `forward` makes of them."""
        chunks = []
        for history, count, outputs, forks, _ in steps:
            self._holders.pop(history, None)
            self._holders[history] = None
            end = history.computed + count
            while len(history.blocks) * self.block_size < end:
                if not self.pool.free:
                    self._evict({step.history for step in steps}, lambda: len(self.pool.free))
                history.blocks.append(self.pool.take())
            tokens = history.tokens[history.computed : end]
            chunks.append(Chunk(tokens, history.computed, history.blocks, outputs, forks))
        logits, row, results = (forward or self.engine.forward)(chunks), 0, []
        for history, count, outputs, *_ in steps:
            history.computed += count
            results.append(logits[row : row + outputs])
            row += outputs
        return results

    def move(self, history: History, source: int, target: int) -> None:
        """Puts a fork's KV in the place of the token that it was an alternative to."""
        assert self.engine.move
        size = self.block_size
        self.engine.move(*(history.blocks[at // size] * size + at % size for at in (source, target)))

    def _evict(self, running: set[History], room: Callable[[], int]) -> None:
        for history in [holder for holder in self._holders if holder not in running]:
            self.truncate(history, 0)
            if room():
                return
        raise MemoryError("The pass does not fit in the KV budget.")
