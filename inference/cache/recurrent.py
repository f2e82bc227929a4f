"""The model runner for a model with recurrent layers, whose KV is of no use without the recurrent state.

`inference/engines/recurrence.py` explains slots and tapes.
"""

from collections.abc import Callable
from dataclasses import replace

from inference.cache.model_runner import ModelRunner, Result
from inference.cache.state_slots import HeldState, SlotPool
from inference.engines.batch import NO_FORKS, Batch
from inference.engines.interface import Engine
from inference.engines.recurrence import UNSETTLED, HasSlots, Recurrence, Save
from inference.kernels.compiling import Array


class RecurrentRunner(ModelRunner):
    """A model runner that also gives each row a slot of recurrent state.

    Every row that has blocks has a slot, whose state lies at most UNSETTLED tokens before `computed`.
    """

    def __init__(self, engine: Engine, prefix_cache: bool = True, threads_alone: int = 0) -> None:
        super().__init__(engine, prefix_cache, threads_alone)
        assert isinstance(engine, HasSlots)
        self._copy_slot = engine.copy_slot
        self.slots = SlotPool(engine.capacity.sequences)
        self._states: dict[int, HeldState] = {}  # by row

    def _mark_read_only(self, row: int) -> None:
        """Also counts the tokens that the recurrent state has taken in, since it can't be rolled back."""
        super()._mark_read_only(row)
        if held := self._states.get(row):
            state = self.input_batch.rows[row]
            state["read_only_tokens"] = max(state["read_only_tokens"], held.position)

    def roll_back(self, row: int, computed: int) -> None:
        """Rolls a row back. If it goes to before its recurrent state, the row loses that and all of its KV.

        `adopt_cached` then resumes from the last state that was saved.
        """
        super().roll_back(row, computed)
        held = self._states.get(row)
        if held and self.input_batch.rows[row]["computed"] < max(held.position, 1):
            self.slots.free.append(self._states.pop(row).slot)
            super().roll_back(row, 0)

    def adopt_cached(self, row: int, limit: int) -> None:
        """Gives a row the longest cached prefix of its first `limit` tokens that ends in a saved state."""
        computed = self.input_batch.rows[row]["computed"]
        has_room = row in self._states or self.slots.available
        if not has_room or computed + self.block_size > limit:
            return
        keys = self._cached_keys(row, limit)
        shared_prefix = len(keys) * self.block_size
        if shared_prefix <= computed:
            return
        while len(keys) * self.block_size > computed and not self._fetch_state(keys[-1]):
            keys.pop()
        if len(keys) * self.block_size > computed:
            self._resume(row, keys)
        self._state_of(row).shared_prefix = shared_prefix

    def _fetch_state(self, key: bytes) -> bool:
        """Returns whether a slot has the saved state of this key, after loading it from disk if need be."""
        if key in self.slots:
            return True
        if not (self.disk_cache and self.slots.available and self.disk_cache.has_state(key)):
            return False
        slot = self.slots.allocate()
        if not self.disk_cache.load_state(key, slot):
            self.slots.free.append(slot)
            return False
        self.slots.keep(key, slot)
        return True

    def _resume(self, row: int, keys: list[bytes]) -> None:
        """Gives a row these cached blocks, and a copy of the state that was saved after the last of them."""
        saved_slot = self.slots.find(keys[-1])
        held = self._state_of(row)  # If no other slot is available, this takes the saved slot itself.
        held.position = len(keys) * self.block_size
        self._attach_cached_blocks(row, keys)
        self._copy_slot(saved_slot, held.slot)

    def _state_of(self, row: int) -> HeldState:
        """Returns the row's state, and allocates a slot for it if it has none."""
        if row not in self._states:
            self._states[row] = HeldState(self.slots.allocate())
        return self._states[row]

    def _checkpoints(self, row: int) -> set[int]:
        return self._states[row].checkpoints(self.input_batch.samplings[row].prompt_length, self.block_size)

    def _plan_saves(self, row: int, settled: int) -> list[Save]:
        """Allocates slots for the states that this pass saves.

        It saves at each checkpoint that it crosses, and at the last block boundary, which serves a later
        request that continues this text.
        """
        held = self._states[row]
        boundary = settled - settled % self.block_size
        if not self.prefix_cache or boundary <= held.position:
            return []
        self.slots.forget(held.rolling_key)
        candidates = self._checkpoints(row) | {boundary}
        positions = sorted(position for position in candidates if held.position < position <= settled)
        return [Save(position, self.slots.allocate()) for position in positions[: self.slots.available]]

    def _plan_recurrence(self, row: int, end: int) -> Recurrence:
        """Says how far a row's state advances in a pass that computes up to `end`, and where it is saved."""
        held = self._states[row]
        # The last settled token stays on the tape, as its logits may be asked for again.
        final = min(int(self.input_batch.rows[row]["settled"]) - 1, end)
        new_position = max(final, end - UNSETTLED, held.position)
        return Recurrence(held.slot, held.position, new_position, self._plan_saves(row, final))

    def _commit_recurrence(self, row: int, recurrence: Recurrence) -> None:
        """Records the row's new state after a pass, and adds the states that it saved to the cache."""
        held = self._states[row]
        held.position = recurrence.settled
        self._mark_read_only(row)
        for position, slot in recurrence.saves:
            self._publish(row, position)
            key = self.block_keys[row][position // self.block_size - 1]
            self.slots.keep(key, slot)
            is_checkpoint = position in self._checkpoints(row)
            held.rolling_key = b"" if is_checkpoint else key
            if self.disk_cache and is_checkpoint:
                self.disk_cache.save_state(key, slot)

    def compute(self, steps: Array, forward: Callable[[Batch], Result], forks: Array = NO_FORKS) -> Result:
        ends = {row: start + count for row, start, count, *_ in steps.tolist()}
        for row in ends:
            if row not in self._states and not self.slots.available:
                self._evict(ends, lambda: self.slots.available)
            self._state_of(row)
        recurrences = [self._plan_recurrence(row, end) for row, end in ends.items()]

        def forward_with_states(batch: Batch) -> Result:
            return forward(replace(batch, recurrences=recurrences))

        try:
            result = super().compute(steps, forward_with_states, forks)
        except Exception:
            # Some layers' states may have advanced and others not, so no state of this pass can be kept.
            self.slots.free += (save.slot for recurrence in recurrences for save in recurrence.saves)
            for row in ends:
                self.roll_back(row, 0)
            raise
        for row, recurrence in zip(ends, recurrences, strict=True):
            self._commit_recurrence(row, recurrence)
        return result


def runner_for(engine: Engine, prefix_cache: bool = True, threads_alone: int = 0) -> ModelRunner:
    """Returns the kind of runner that the engine's model needs."""
    runner_class = RecurrentRunner if engine.capacity.sequences else ModelRunner
    return runner_class(engine, prefix_cache, threads_alone)
