"""The runner of a model with recurrent layers. A history's KV is then of no use without its state."""

from collections.abc import Callable, Sequence
from typing import Any

from inference.cache.blocks import block_key
from inference.cache.runner import History, Runner, Step
from inference.cache.slots import HeldState, SlotPool
from inference.engines.interface import Chunk, Engine
from inference.engines.recurrence import UNSETTLED, HasSlots, Recurrence, Save


class RecurrentRunner(Runner):
    """A history that has blocks has a slot, whose state lies at most UNSETTLED tokens before `computed`."""

    def __init__(self, engine: Engine, prefix_cache: bool = True, threads_alone: int = 0) -> None:
        super().__init__(engine, prefix_cache, threads_alone)
        assert isinstance(engine, HasSlots)
        self._copy_slot, self.slots = engine.copy_slot, SlotPool(engine.capacity.sequences)
        self._states: dict[History, HeldState] = {}

    def truncate(self, history: History, computed: int) -> None:
        """To before its state, it loses all. `reuse` then finds the last state that was saved."""
        super().truncate(history, computed)
        if (state := self._states.get(history)) and history.computed < max(state.position, 1):
            super().truncate(history, 0)
            self.slots.free.append(self._states.pop(history).slot)

    def _cached_keys(self, history: History, limit: int) -> list[bytes]:
        """Its own keys, and then those of the cached blocks that follow them."""
        keys, size = list(history.keys), self.block_size
        for start in range(len(keys) * size, limit - size + 1, size):
            key = block_key(
                keys[-1] if keys else history.sampling.cache_salt, history.tokens[start : start + size]
            )
            if key not in self.pool:
                break
            keys.append(key)
        return keys

    def reuse(self, history: History, settled: int) -> int:
        before, size = history.computed, self.block_size
        limit = min(settled, len(history.tokens) - 1)
        has_room = history in self._states or self.slots.available
        if not self.prefix_cache or not has_room or before + size > limit:
            return 0
        keys = self._cached_keys(history, limit)
        if (cached := len(keys) * size) <= before:
            return 0
        while len(keys) * size > before and keys[-1] not in self.slots:
            keys.pop()
        if len(keys) * size > before:
            self._resume(history, keys)
        self._state_of(history).junction = cached
        self._holders[history] = None
        return history.computed - before

    def _resume(self, history: History, keys: list[bytes]) -> None:
        """Takes over these blocks, and the state that was saved after the last."""
        saved = self.slots.find(keys[-1])
        state = self._state_of(history)  # with no other slot to be had, this takes the saved one itself
        super().truncate(history, len(history.keys) * self.block_size)
        for key in keys[len(history.keys) :]:
            self._append_shared(history, key)
        self._copy_slot(saved, state.slot)
        state.position = history.computed

    def _state_of(self, history: History) -> HeldState:
        if history not in self._states:
            self._states[history] = HeldState(self.slots.take())
        return self._states[history]

    def _saves(self, history: History, state: HeldState, settled: int) -> list[Save]:
        """Landmarks that this pass crosses, and the last block boundary, for whoever continues this text."""
        boundary = settled - settled % self.block_size
        if not self.prefix_cache or boundary <= state.position:
            return []
        self.slots.forget(state.latest)
        wanted = state.landmarks(history.sampling.prompt_length, self.block_size) | {boundary}
        positions = sorted(position for position in wanted if state.position < position <= settled)
        return [Save(position, self.slots.take()) for position in positions[: self.slots.available]]

    def _recurrence(self, step: Step) -> Recurrence:
        history, state = step.history, self._states[step.history]
        end = history.computed + step.rows
        # The last settled token stays on the tape, as its logits may be asked for again.
        sure = min(len(history.tokens) - step.drafted - 1, end)
        settled = max(sure, end - UNSETTLED, state.position)
        return Recurrence(state.slot, state.position, settled, self._saves(history, state, sure))

    def _keep(self, history: History, recurrence: Recurrence) -> None:
        state = self._states[history]
        state.position = recurrence.settled
        landmarks = state.landmarks(history.sampling.prompt_length, self.block_size)
        for position, slot in recurrence.saves:
            self.publish(history, position)
            self.slots.keep(key := history.keys[position // self.block_size - 1], slot)
            state.latest = b"" if position in landmarks else key

    def run(self, steps: Sequence[Step], forward: Callable[[list[Chunk]], Any] | None = None) -> list[Any]:
        running = {step.history for step in steps}
        for step in steps:
            if step.history not in self._states and not self.slots.available:
                self._evict(running, lambda: self.slots.available)
            self._state_of(step.history)
        recurrences = [self._recurrence(step) for step in steps]

        def with_states(chunks: list[Chunk]) -> Any:
            given = [chunk._replace(recurrence=own) for chunk, own in zip(chunks, recurrences, strict=True)]
            return (forward or self.engine.forward)(given)

        try:
            results = super().run(steps, with_states)
        except Exception:  # some layers' states may have moved on, and others not
            self.slots.free += (save.slot for recurrence in recurrences for save in recurrence.saves)
            for history in running:
                self.truncate(history, 0)
            raise
        for step, recurrence in zip(steps, recurrences, strict=True):
            self._keep(step.history, recurrence)
        return results


def runner_for(engine: Engine, prefix_cache: bool = True, threads_alone: int = 0) -> Runner:
    return (RecurrentRunner if engine.capacity.sequences else Runner)(engine, prefix_cache, threads_alone)
