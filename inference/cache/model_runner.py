"""The model runner gives the input batch's rows their KV blocks, and runs forward passes over them.

Kernels find the few rows that need a block allocated, cached or freed, and Python handles only those rows.
"""

from collections import defaultdict
from collections.abc import Callable, Container
from typing import TypeVar

import numpy as np

from inference.cache.block_pool import BlockPool, block_key
from inference.cache.disk_cache import DiskCache
from inference.cache.input_batch import SCHEDULED_SEQUENCE, InputBatch
from inference.engines.batch import NO_FORKS, STEP, Batch, Rows, lay_out
from inference.engines.interface import Engine, Tuned
from inference.kernels.compiling import Array, kernel
from protocol.messages import Sampling

Result = TypeVar("Result")
# The most that one sequence reads from the disk cache in one call. The other sequences wait meanwhile.
_MAX_RESTORED_BYTES = 2**28
_BRANCH_BLOCKS = 16  # must be free, so that the branches of a call can grow without evicting a sequence


@kernel
def _rows_to_sync(rows: Array, scheduled: Array, block_size: int) -> list[int]:
    """Returns the rows that need a rollback or a search of the prefix cache.

    Such a row is new, or was cut back into its read-only KV, or lacks the KV of a whole block's tokens.
    """
    to_sync = []
    for item in scheduled:
        row = rows[item.row]
        if row.computed < max(row.read_only_tokens, 1) or row.settled - row.computed >= block_size:
            to_sync.append(item.row)
    return to_sync


@kernel
def _begin_pass(rows: Array, steps: Array, block_size: int, pass_number: int) -> list[tuple[int, int]]:
    """Notes that these rows run now. Returns each row that is short of blocks, with the total it needs."""
    short = []
    for step in steps:
        rows[step.row].last_pass = pass_number
        needed = -(-(step.start + step.count) // block_size)
        if needed > rows[step.row].blocks:
            short.append((step.row, needed))
    return short


@kernel
def _end_pass(rows: Array, steps: Array) -> None:
    for step in steps:
        rows[step.row].computed = step.start + step.count


@kernel
def _rows_to_publish(rows: Array, scheduled: Array, block_size: int) -> list[tuple[int, int]]:
    """Returns each row that has filled another block, with the number of its tokens whose KV is final."""
    to_publish = []
    for item in scheduled:
        row = rows[item.row]
        final = min(row.settled, row.computed)
        if final >= (row.published + 1) * block_size:
            to_publish.append((item.row, final))
    return to_publish


class ModelRunner:
    """Manages the KV blocks of one engine, and runs its forward passes.

    For each call, a stage rewrites the input batch, and then calls `follow`, `compute` for each pass, and
    `publish_full_blocks`.
    """

    def __init__(self, engine: Engine, prefix_cache: bool = True, threads_alone: int = 0) -> None:
        """`threads_alone` is the number of threads to use while the lane's other stage is idle."""
        self.engine = engine
        self.prefix_cache = prefix_cache
        self.pool = BlockPool(engine.capacity.blocks)
        self.block_size = engine.capacity.block_size
        self.input_batch = InputBatch(self.block_size)
        self.block_keys: dict[int, list[bytes]] = defaultdict(list)  # by row: those of its published blocks
        self.disk_cache: DiskCache | None = None
        self._passes = 0
        self._tuned = engine if isinstance(engine, Tuned) else None
        self.threads = self._tuned.threads if self._tuned else 1
        self.threads_alone = max(threads_alone, self.threads) if self._tuned else 1

    def set_threads(self, alone: bool) -> None:
        """Sets the tuned engine's thread count for a call. `alone` says that the other stage is idle."""
        if self._tuned:
            self._tuned.threads = self.threads_alone if alone else self.threads

    def follow(self, scheduled: Array, skippable: Callable[[int], int] | None = None) -> dict[int, int]:
        """Brings the KV blocks in line with the histories. Call it after `InputBatch.rewrite`.

        Returns, by row, the number of tokens found in the prefix cache. A prompt whose log-probabilities are
        wanted needs its tokens' logits. `skippable(row)` says how many of them it can do without.
        """
        cached = {}
        for row in _rows_to_sync(self.input_batch.rows, scheduled, self.block_size):
            state = self.input_batch.rows[row]
            self.roll_back(row, state["computed"])
            before = int(state["computed"])
            if not self.prefix_cache:
                continue
            limit = int(min(state["settled"], state["length"] - 1))
            if skippable and before < state["scored_prompt"] - 1:
                limit = min(limit, skippable(row))
            if limit > before:
                self.adopt_cached(row, limit)
            cached[row] = int(state["computed"]) - before
        return cached

    def roll_back(self, row: int, computed: int) -> None:
        """Keeps the KV of at most `computed` tokens of a row, and frees the blocks beyond them."""
        state = self.input_batch.rows[row]
        keys = self.block_keys[row]
        if computed < len(keys) * self.block_size:
            # A published block is read-only, so the row can't keep a part of it.
            computed -= computed % self.block_size
        kept = -(-computed // self.block_size)
        self.pool.release(self.input_batch.blocks[row, kept : state["blocks"]].tolist())
        del keys[kept:]
        state["computed"] = computed
        state["blocks"] = kept
        self._mark_read_only(row)

    def remove(self, row: int) -> None:
        """Frees a row and its blocks."""
        if self.disk_cache:
            self.disk_cache.note_use(self.block_keys[row])
        self.roll_back(row, 0)
        self.input_batch.remove(row)

    def _mark_read_only(self, row: int) -> None:
        """Records in the row how much of its KV is read-only, for the kernels to see."""
        state = self.input_batch.rows[row]
        published = len(self.block_keys[row])
        state["published"] = published
        state["read_only_tokens"] = published * self.block_size

    def _append_new_block(self, row: int) -> int:
        block = self.pool.allocate()
        state = self.input_batch.rows[row]
        self.input_batch.blocks[row, state["blocks"]] = block
        state["blocks"] += 1
        return block

    def _attach_cached_blocks(self, row: int, keys: list[bytes]) -> None:
        """Gives a row the cached blocks of `keys`, in place of its unpublished blocks.

        `keys` must begin with the keys that the row already has.
        """
        state = self.input_batch.rows[row]
        published = len(self.block_keys[row])
        cached = np.array([self.pool.acquire_cached(key) for key in keys[published:]], np.int64)
        self.pool.release(self.input_batch.blocks[row, published : state["blocks"]].tolist())
        self.input_batch.blocks[row, published : len(keys)] = cached
        self.block_keys[row][:] = keys
        state["blocks"] = len(keys)
        state["computed"] = len(keys) * self.block_size
        self._mark_read_only(row)

    def _block_after(self, row: int, keys: list[bytes], limit: int) -> tuple[bytes, list[int]]:
        """Returns the parent key of the row's block after `keys`, and that block's tokens before `limit`."""
        start = len(keys) * self.block_size
        tokens = self.input_batch.token_ids[row, start : min(start + self.block_size, limit)].tolist()
        parent = keys[-1] if keys else self.input_batch.samplings[row].cache_salt
        return parent, tokens

    def _restore_from_disk(self, disk_cache: DiskCache, row: int, limit: int) -> None:
        """Loads the blocks that continue a row's published blocks from disk into the prefix cache."""
        pool = self.pool
        keys = list(self.block_keys[row])
        reads_left = _MAX_RESTORED_BYTES // disk_cache.block_bytes + 1
        held = []  # These are held until the end, or a later block could evict an earlier one.
        while (len(keys) + 1) * self.block_size <= limit:
            parent, tokens = self._block_after(row, keys, limit)
            key = block_key(parent, tokens)
            keys.append(key)
            block = pool.acquire_cached(key)
            if block is not None:
                held.append(block)
                continue
            if not (reads_left and pool.free and disk_cache.has(key)):
                break
            block = pool.allocate()
            held.append(block)
            if not disk_cache.load_block(key, block):
                break
            pool.publish(block, parent, tokens)
            reads_left -= 1
        pool.release(held)

    def _cached_keys(self, row: int, limit: int) -> list[bytes]:
        """Returns the row's block keys, followed by those of the cached blocks that continue them."""
        if self.disk_cache:
            self._restore_from_disk(self.disk_cache, row, limit)
        keys = list(self.block_keys[row])
        while (len(keys) + 1) * self.block_size <= limit:
            key = block_key(*self._block_after(row, keys, limit))
            if key not in self.pool:
                break
            keys.append(key)
        return keys

    def adopt_cached(self, row: int, limit: int) -> None:
        """Gives a row whatever KV the prefix cache has for its first `limit` tokens."""
        keys = self._cached_keys(row, limit)
        if len(keys) * self.block_size > self.input_batch.rows[row]["computed"]:
            self._attach_cached_blocks(row, keys)
        parent, tokens = self._block_after(row, self.block_keys[row], limit)
        self._copy_partial_match(row, parent, tokens)

    def _copy_partial_match(self, row: int, parent: bytes, tokens: list[int]) -> None:
        """Copies a cached block that matches only the start of the row's next block.

        Prompts diverge in the middle of a block, and a system prompt is often shorter than one block.
        """
        state = self.input_batch.rows[row]
        if state["blocks"] == state["published"] and self.engine.copy and self.pool.free:
            common, source = self.pool.longest_partial_match(parent, tokens)
            if common > 1:
                block = self._append_new_block(row)
                self.engine.copy(source, block)
                state["computed"] += common

    def publish_full_blocks(self, scheduled: Array) -> None:
        """Adds to the prefix cache the full blocks of settled tokens, which no rollback can reach."""
        if self.prefix_cache:
            for row, final in _rows_to_publish(self.input_batch.rows, scheduled, self.block_size):
                self._publish(row, final)

    def _publish(self, row: int, limit: int) -> None:
        """Publishes the full blocks among a row's first `limit` tokens."""
        keys = self.block_keys[row]
        while (len(keys) + 1) * self.block_size <= limit:
            block = int(self.input_batch.blocks[row, len(keys)])
            parent, tokens = self._block_after(row, keys, limit)
            keys.append(self.pool.publish(block, parent, tokens))
            if self.disk_cache:
                self.disk_cache.save_block(keys[-1], block)
        self._mark_read_only(row)

    def compute(self, steps: Array, forward: Callable[[Batch], Result], forks: Array = NO_FORKS) -> Result:
        """Allocates the blocks for one pass, lays out its batch, and returns `forward(batch)`.

        `forks` has the position of each fork. Raises MemoryError if the pass does not fit, even after every
        other sequence has been evicted.
        """
        input_batch = self.input_batch
        self._passes += 1
        for row, needed in _begin_pass(input_batch.rows, steps, self.block_size, self._passes):
            for _ in range(needed - input_batch.rows[row]["blocks"]):
                if not self.pool.free:
                    self._evict(set(steps["row"].tolist()), lambda: len(self.pool.free))
                self._append_new_block(row)
        rows = Rows(*lay_out(steps, forks, input_batch.token_ids, input_batch.blocks, self.block_size))
        result = forward(Batch(steps, rows, input_batch.blocks, self.block_size))
        _end_pass(input_batch.rows, steps)
        return result

    def add_row(self, sampling: Sampling, tokens: list[int]) -> int:
        """Returns a new row with these settled tokens and no KV. It belongs to none of the stage's calls."""
        row = self.input_batch.add(sampling)
        scheduled = np.array([(row, 0, len(tokens), 0, 0, 0, 0)], SCHEDULED_SEQUENCE)
        self.input_batch.rewrite(scheduled, tokens, len(tokens))
        return row

    def extend_row(self, row: int, end: int, forward: Callable[[Batch], Result]) -> Result:
        """Computes the KV of a row from `add_row` up to `end`, by `forward`, and caches its full blocks."""
        start = self.input_batch.rows[row]["computed"]
        result = self.compute(np.array([(row, start, end - start, 0, 0)], STEP), forward)
        if self.prefix_cache:
            self._publish(row, end)
        return result

    def branch_off(self, row: int, position: int) -> int | None:
        """A new row with this one's tokens up to there, and its KV. It must be removed before this one
        changes.

        They have the full blocks in common. None if no block is free for the rest.
        """
        batch = self.input_batch
        computed = min(int(batch.rows[row]["computed"]), position)
        full, begun = divmod(computed, self.block_size)
        if not self.engine.copy or len(self.pool.free) < _BRANCH_BLOCKS or full < len(self.block_keys[row]):
            return None
        copy = batch.add(batch.samplings[row])
        batch.token_ids[copy, :position] = batch.token_ids[row, :position]
        batch.blocks[copy, :full] = batch.blocks[row, :full]
        self.pool.hold(batch.blocks[row, :full].tolist())
        self.block_keys[copy] = list(self.block_keys[row])
        state = batch.rows[copy]
        state["length"], state["computed"], state["blocks"] = position, computed, full
        self._mark_read_only(copy)
        if begun:
            block = self._append_new_block(copy)
            self.engine.copy(int(batch.blocks[row, full]), block)
        return copy

    def promote_fork(self, row: int, source: int, target: int) -> None:
        """Moves an accepted fork's KV from index `source` of its row to `target`, over the rejected token."""
        assert self.engine.move
        block_table = self.input_batch.blocks[row]
        size = self.block_size
        source_slot = int(block_table[source // size]) * size + source % size
        target_slot = int(block_table[target // size]) * size + target % size
        self.engine.move(source_slot, target_slot)

    def _evict(self, running: Container[int], available: Callable[[], int]) -> None:
        """Drops the KV of rows that are not `running`, least recently run first, until `available()` > 0."""
        for row in np.argsort(self.input_batch.rows["last_pass"], kind="stable").tolist():
            if row in self.input_batch.samplings and row not in running:
                self.roll_back(row, 0)
                if available():
                    return
        raise MemoryError("The pass does not fit in the KV budget.")
