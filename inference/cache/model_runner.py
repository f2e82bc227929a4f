"""Gives the rows of a table their KV blocks, and runs passes over them.

Kernels find the few rows that need a block taken, shared or given back. Only those are seen to in Python.
"""

from collections import defaultdict
from collections.abc import Callable, Container
from typing import TypeVar

import numpy as np

from inference.cache.block_pool import BlockPool, block_key
from inference.cache.disk_cache import DiskCache
from inference.cache.input_batch import InputBatch
from inference.engines.batch import NO_FORKS, Batch, Rows, lay_out
from inference.engines.interface import Engine, Tuned
from inference.kernels.compiling import Array, kernel

Result = TypeVar("Result")
_RESTORED_BYTES = 2**28  # from disk, for one sequence in one call, during which the others wait
_BRANCH_BLOCKS = 16  # must be free, so that the branches of a call can grow without evicting a sequence


@kernel
def _out_of_step(rows: Array, feeds: Array, block_size: int) -> list[int]:
    """Those that were cut below their floor, are new, or lack so much KV that some may be cached."""
    found = []
    for feed in feeds:
        row = rows[feed.row]
        if row.computed < max(row.floor, 1) or row.settled - row.computed >= block_size:
            found.append(feed.row)
    return found


@kernel
def _short_of_blocks(rows: Array, steps: Array, block_size: int, now: int) -> list[tuple[int, int]]:
    found = []
    for step in steps:
        rows[step.row].ran_at = now
        needed = -(-(step.start + step.count) // block_size)
        if needed > rows[step.row].blocks:
            found.append((step.row, needed))
    return found


@kernel
def _advance(rows: Array, steps: Array) -> None:
    for step in steps:
        rows[step.row].computed = step.start + step.count


@kernel
def _with_full_blocks(rows: Array, feeds: Array, block_size: int) -> list[tuple[int, int]]:
    found = []
    for feed in feeds:
        row = rows[feed.row]
        final = min(row.settled, row.computed)
        if final >= (row.published + 1) * block_size:
            found.append((feed.row, final))
    return found


class ModelRunner:
    def __init__(self, engine: Engine, prefix_cache: bool = True, threads_alone: int = 0) -> None:
        """`threads_alone` are for calls during which the other stage is idle."""
        self.engine, self.prefix_cache = engine, prefix_cache
        self.pool, self.block_size = BlockPool(engine.capacity.blocks), engine.capacity.block_size
        self.table = InputBatch(self.block_size)
        self.keys: dict[int, list[bytes]] = defaultdict(list)  # of each row's published blocks
        self.disk_cache: DiskCache | None = None
        self._passes = 0
        self._tuned = engine if isinstance(engine, Tuned) else None
        self.threads = self._tuned.threads if self._tuned else 1
        self.threads_alone = max(threads_alone, self.threads) if self._tuned else 1

    def take_cores(self, alone: bool) -> None:
        if self._tuned:
            self._tuned.threads = self.threads_alone if alone else self.threads

    def follow(self, feeds: Array, scoring: bool = False) -> dict[int, int]:
        """Call after the table's `rewrite`. Returns, by row, the tokens gained from the prefix cache.

        With `scoring`, a prompt that is to be scored is computed whole.
        """
        cached = {}
        for row in _out_of_step(self.table.rows, feeds, self.block_size):
            state = self.table.rows[row]
            self.roll_back(row, state["computed"])
            before = int(state["computed"])
            if self.prefix_cache and not (scoring and before < state["scored_prompt"] - 1):
                self.adopt_cached(row, int(min(state["settled"], state["length"] - 1)))
                cached[row] = int(state["computed"]) - before
        return cached

    def roll_back(self, row: int, computed: int) -> None:
        """Gives back all the blocks that it then does not need."""
        state, keys = self.table.rows[row], self.keys[row]
        if computed < len(keys) * self.block_size:
            computed -= computed % self.block_size
        kept = -(-computed // self.block_size)
        self.pool.release(self.table.blocks[row, kept : state["blocks"]].tolist())
        del keys[kept:]
        state["computed"], state["blocks"] = computed, kept
        self._mark_read_only(row)

    def remove(self, row: int) -> None:
        if self.disk_cache:
            self.disk_cache.note_use(self.keys[row])
        self.roll_back(row, 0)
        self.table.remove(row)

    def _mark_read_only(self, row: int) -> None:
        state, published = self.table.rows[row], len(self.keys[row])
        state["published"], state["floor"] = published, published * self.block_size

    def _append(self, row: int, block: int) -> None:
        state = self.table.rows[row]
        self.table.blocks[row, state["blocks"]] = block
        state["blocks"] += 1

    def _take_over(self, row: int, keys: list[bytes]) -> None:
        """The blocks of these keys, which begin with its own. They replace any block that has none."""
        own, state = self.keys[row], self.table.rows[row]
        shared = np.array([self.pool.share(key) for key in keys[len(own) :]], np.int64)
        self.pool.release(self.table.blocks[row, len(own) : state["blocks"]].tolist())
        self.table.blocks[row, len(own) : len(keys)] = shared
        own[:] = keys
        state["blocks"], state["computed"] = len(keys), len(keys) * self.block_size
        self._mark_read_only(row)

    def _block_after(self, row: int, keys: list[bytes], limit: int) -> tuple[bytes, list[int]]:
        """Its parent's key, and its tokens before `limit`."""
        start = len(keys) * self.block_size
        tokens = self.table.text[row, start : min(start + self.block_size, limit)].tolist()
        return keys[-1] if keys else self.table.samplings[row].cache_salt, tokens

    def _restore(self, archive: DiskCache, row: int, limit: int) -> None:
        """Brings the blocks that follow its own from disk into the pool. It holds them meanwhile, or a later
        one could take an earlier one's place."""
        keys, held, pool, allowed = (
            list(self.keys[row]),
            [],
            self.pool,
            _RESTORED_BYTES // archive.block_bytes + 1,
        )
        while (len(keys) + 1) * self.block_size <= limit:
            parent, tokens = self._block_after(row, keys, limit)
            keys.append(key := block_key(parent, tokens))
            if (block := pool.share(key)) is not None:
                held.append(block)
                continue
            if not (allowed and pool.free and archive.has(key)):
                break
            held.append(block := pool.take())
            if not archive.load_block(key, block):
                break
            pool.publish(block, parent, tokens)
            allowed -= 1
        pool.release(held)

    def _cached_keys(self, row: int, limit: int) -> list[bytes]:
        """Its own keys, and then those of the cached blocks that follow them."""
        if self.disk_cache:
            self._restore(self.disk_cache, row, limit)
        keys = list(self.keys[row])
        while (len(keys) + 1) * self.block_size <= limit:
            if (key := block_key(*self._block_after(row, keys, limit))) not in self.pool:
                break
            keys.append(key)
        return keys

    def adopt_cached(self, row: int, limit: int) -> None:
        """Takes over cached KV among its first `limit` tokens."""
        keys = self._cached_keys(row, limit)
        if len(keys) * self.block_size > self.table.rows[row]["computed"]:
            self._take_over(row, keys)
        self._copy_start(row, *self._block_after(row, self.keys[row], limit))

    def _copy_start(self, row: int, parent: bytes, tokens: list[int]) -> None:
        """Prompts part ways in the middle of a block. A system prompt is often shorter than one."""
        state = self.table.rows[row]
        if state["blocks"] == state["published"] and self.engine.copy and self.pool.free:
            common, source = self.pool.closest(parent, tokens)
            if common > 1:
                self._append(row, block := self.pool.take())
                self.engine.copy(source, block)
                state["computed"] += common

    def share(self, feeds: Array) -> None:
        """Offers to others the full blocks that no rollback can reach."""
        for row, final in (
            _with_full_blocks(self.table.rows, feeds, self.block_size) if self.prefix_cache else ()
        ):
            self._share(row, final)

    def _share(self, row: int, limit: int) -> None:
        keys = self.keys[row]
        while (len(keys) + 1) * self.block_size <= limit:
            block = int(self.table.blocks[row, len(keys)])
            keys.append(self.pool.publish(block, *self._block_after(row, keys, limit)))
            if self.disk_cache:
                self.disk_cache.save_block(keys[-1], block)
        self._mark_read_only(row)

    def compute(self, steps: Array, forward: Callable[[Batch], Result], forks: Array = NO_FORKS) -> Result:
        """One pass, which `forward` runs on the engine. `forks` has the position of each."""
        table = self.table
        self._passes += 1
        for row, needed in _short_of_blocks(table.rows, steps, self.block_size, self._passes):
            for _ in range(needed - table.rows[row]["blocks"]):
                if not self.pool.free:
                    self._evict(set(steps["row"].tolist()), lambda: len(self.pool.free))
                self._append(row, self.pool.take())
        rows = Rows(*lay_out(steps, forks, table.text, table.blocks, self.block_size))
        result = forward(Batch(steps, rows, table.blocks, self.block_size))
        _advance(table.rows, steps)
        return result

    def branch_off(self, row: int, position: int) -> int | None:
        """A new row with this one's tokens up to there, and its KV. It must be removed before this one
        changes.

        They have the full blocks in common. None if no block is free for the rest.
        """
        table = self.table
        full, begun = divmod(computed := min(int(table.rows[row]["computed"]), position), self.block_size)
        if not self.engine.copy or len(self.pool.free) < _BRANCH_BLOCKS or full < len(self.keys[row]):
            return None
        copy = table.add(table.samplings[row])
        table.text[copy, :position], table.blocks[copy, :full] = (
            table.text[row, :position],
            table.blocks[row, :full],
        )
        self.pool.hold(table.blocks[row, :full].tolist())
        state, self.keys[copy] = table.rows[copy], list(self.keys[row])
        state["length"], state["computed"], state["blocks"] = position, computed, full
        self._mark_read_only(copy)
        if begun:
            self._append(copy, block := self.pool.take())
            self.engine.copy(int(table.blocks[row, full]), block)
        return copy

    def promote_fork(self, row: int, source: int, target: int) -> None:
        """Puts a fork's KV in the place of the token that it was an alternative to."""
        assert self.engine.move
        blocks, size = self.table.blocks[row], self.block_size
        self.engine.move(*(int(blocks[at // size]) * size + at % size for at in (source, target)))

    def _evict(self, running: Container[int], room: Callable[[], int]) -> None:
        """The least recently run go first."""
        for row in np.argsort(self.table.rows["ran_at"], kind="stable").tolist():
            if row in self.table.samplings and row not in running:
                self.roll_back(row, 0)
                if room():
                    return
        raise MemoryError("The pass does not fit in the KV budget.")
