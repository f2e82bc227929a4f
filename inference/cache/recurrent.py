"""The runner of a model with recurrent layers. A row's KV is then of no use without its state."""

from collections.abc import Callable
from dataclasses import replace

from inference.cache.model_runner import ModelRunner, Result
from inference.cache.state_slots import HeldState, SlotPool
from inference.engines.batch import NO_FORKS, Batch
from inference.engines.interface import Engine
from inference.engines.recurrence import UNSETTLED, HasSlots, Recurrence, Save
from inference.kernels.compiling import Array


class RecurrentRunner(ModelRunner):
    """A row that has blocks has a slot, whose state lies at most UNSETTLED tokens before `computed`."""

    def __init__(self, engine: Engine, prefix_cache: bool = True, threads_alone: int = 0) -> None:
        super().__init__(engine, prefix_cache, threads_alone)
        assert isinstance(engine, HasSlots)
        self._copy_slot, self.slots = engine.copy_slot, SlotPool(engine.capacity.sequences)
        self._states: dict[int, HeldState] = {}

    def _mark_read_only(self, row: int) -> None:
        super()._mark_read_only(row)
        if held := self._states.get(row):
            self.table.rows[row]["floor"] = max(self.table.rows[row]["floor"], held.position)

    def roll_back(self, row: int, computed: int) -> None:
        """To before its state, it loses all. `adopt_cached` then finds the last state that was saved."""
        super().roll_back(row, computed)
        if (held := self._states.get(row)) and self.table.rows[row]["computed"] < max(held.position, 1):
            self.slots.free.append(self._states.pop(row).slot)
            super().roll_back(row, 0)

    def adopt_cached(self, row: int, limit: int) -> None:
        before, size = self.table.rows[row]["computed"], self.block_size
        has_room = row in self._states or self.slots.available
        if not has_room or before + size > limit:
            return
        keys = self._cached_keys(row, limit)
        if (cached := len(keys) * size) <= before:
            return
        while len(keys) * size > before and not self._has_state(keys[-1]):
            keys.pop()
        if len(keys) * size > before:
            self._resume(row, keys)
        self._state_of(row).junction = cached

    def _has_state(self, key: bytes) -> bool:
        """In a slot, to which it is brought if it is on disk."""
        if (
            key not in self.slots
            and self.disk_cache
            and self.slots.available
            and self.disk_cache.has_state(key)
        ):
            if self.disk_cache.load_state(key, slot := self.slots.take()):
                self.slots.keep(key, slot)
            else:
                self.slots.free.append(slot)
        return key in self.slots

    def _resume(self, row: int, keys: list[bytes]) -> None:
        """Takes over these blocks, and the state that was saved after the last."""
        saved = self.slots.find(keys[-1])
        held = self._state_of(row)  # with no other slot to be had, this takes the saved one itself
        held.position = len(keys) * self.block_size
        self._take_over(row, keys)
        self._copy_slot(saved, held.slot)

    def _state_of(self, row: int) -> HeldState:
        if row not in self._states:
            self._states[row] = HeldState(self.slots.take())
        return self._states[row]

    def _landmarks(self, row: int) -> set[int]:
        return self._states[row].landmarks(self.table.samplings[row].prompt_length, self.block_size)

    def _saves(self, row: int, settled: int) -> list[Save]:
        """Landmarks that this pass crosses, and the last block boundary, for whoever continues this text."""
        held, boundary = self._states[row], settled - settled % self.block_size
        if not self.prefix_cache or boundary <= held.position:
            return []
        self.slots.forget(held.latest)
        positions = sorted(at for at in self._landmarks(row) | {boundary} if held.position < at <= settled)
        return [Save(position, self.slots.take()) for position in positions[: self.slots.available]]

    def _recurrence(self, row: int, end: int) -> Recurrence:
        held = self._states[row]
        # The last settled token stays on the tape, as its logits may be asked for again.
        sure = min(int(self.table.rows[row]["settled"]) - 1, end)
        settled = max(sure, end - UNSETTLED, held.position)
        return Recurrence(held.slot, held.position, settled, self._saves(row, sure))

    def _keep(self, row: int, recurrence: Recurrence) -> None:
        held = self._states[row]
        held.position = recurrence.settled
        self._mark_read_only(row)
        for position, slot in recurrence.saves:
            self._share(row, position)
            self.slots.keep(key := self.keys[row][position // self.block_size - 1], slot)
            held.latest = b"" if position in self._landmarks(row) else key
            if self.disk_cache and not held.latest:
                self.disk_cache.save_state(key, slot)

    def compute(self, steps: Array, forward: Callable[[Batch], Result], forks: Array = NO_FORKS) -> Result:
        ends = {row: start + count for row, start, count, *_ in steps.tolist()}
        for row in ends:
            if row not in self._states and not self.slots.available:
                self._evict(ends, lambda: self.slots.available)
            self._state_of(row)
        recurrences = [self._recurrence(row, end) for row, end in ends.items()]
        try:
            result = super().compute(
                steps, lambda batch: forward(replace(batch, recurrences=recurrences)), forks
            )
        except Exception:  # some layers' states may have moved on, and others not
            self.slots.free += (save.slot for recurrence in recurrences for save in recurrence.saves)
            for row in ends:
                self.roll_back(row, 0)
            raise
        for row, recurrence in zip(ends, recurrences, strict=True):
            self._keep(row, recurrence)
        return result


def runner_for(engine: Engine, prefix_cache: bool = True, threads_alone: int = 0) -> ModelRunner:
    return (RecurrentRunner if engine.capacity.sequences else ModelRunner)(
        engine, prefix_cache, threads_alone
    )
