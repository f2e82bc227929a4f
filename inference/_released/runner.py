"""The runner, for callers that keep each history in an object of their own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from inference.cache.runner import Runner
from inference.cache.table import FEED
from inference.engines.batch import STEP
from inference.engines.interface import Chunk
from protocol import Sampling, agreement


@dataclass(eq=False, slots=True)
class History:
    sampling: Sampling
    tokens: list[int] = field(default_factory=list)
    computed: int = 0
    blocks: list[int] = field(default_factory=list)
    keys: list[bytes] = field(default_factory=list)
    constraint: Any = None


class Step(NamedTuple):
    history: History
    rows: int
    outputs: int
    forks: Sequence[int] = ()
    drafted: int = 0


class _ByHistory(Runner):
    """A history has a row of the table for as long as it has blocks."""

    @property
    def _rows(self) -> dict[History, int]:
        rows: dict[History, int] = vars(self).setdefault("_rows_by_history", {})
        return rows

    @contextmanager
    def _in_the_table(self, *histories: History) -> Iterator[list[int]]:
        for history in histories:
            if history not in self._rows:
                self._rows[history] = self.table.add(history.sampling)
            feeds = np.array([(self._rows[history], 0, len(history.tokens), 0, 0, 0, 0)], FEED)
            self.table.rewrite(feeds, history.tokens, len(history.tokens))
            self.table.rows[self._rows[history]]["computed"] = history.computed
        try:
            yield [self._rows[history] for history in histories]
        finally:
            for history, row in list(self._rows.items()):
                state = self.table.rows[row]
                history.computed, history.keys = int(state["computed"]), list(self.keys[row])
                history.blocks = self.table.blocks[row, : state["blocks"]].tolist()
                if not history.blocks:
                    self.table.remove(self._rows.pop(history))

    def rewrite(self, history: History, base: int, tokens: list[int]) -> None:
        same = base + agreement(history.tokens[base:], tokens)
        history.tokens[base:] = tokens
        self.truncate(history, max(min(history.computed, same, len(history.tokens) - 1), 0))

    def truncate(self, history: History, computed: int) -> None:
        with self._in_the_table(history) as (row,):
            self.roll_back(row, computed)

    def reuse(self, history: History, settled: int) -> int:
        before = history.computed
        with self._in_the_table(history) as (row,):
            if self.prefix_cache:
                self.adopt_cached(row, min(settled, len(history.tokens) - 1))
        return history.computed - before

    def publish(self, history: History, settled: int) -> None:
        with self._in_the_table(history) as (row,):
            if self.prefix_cache:
                self._share(row, min(settled, history.computed))

    def run(self, steps: Sequence[Step], forward: Callable[[list[Chunk]], Any] | None = None) -> list[Any]:
        with self._in_the_table(*(step.history for step in steps)) as rows:
            for row, step in zip(rows, steps, strict=True):
                self.table.rows[row]["settled"] -= step.drafted
            laid = [
                (row, s.history.computed, s.rows, s.outputs, len(s.forks))
                for row, s in zip(rows, steps, strict=True)
            ]
            forks = np.array([position for step in steps for position in step.forks], np.int64)
            logits = self.compute(
                np.array(laid, STEP), lambda batch: (forward or self.engine.forward)(list(batch)), forks
            )
        ends = accumulate(step.outputs for step in steps)
        return [logits[end - step.outputs : end] for step, end in zip(steps, ends, strict=True)]

    def move(self, history: History, source: int, target: int) -> None:
        self.promote_fork(self._rows[history], source, target)


# Whoever has a History has imported this module. So every runner, such as a loaded stage's, then takes one.
for _name, _member in vars(_ByHistory).items():
    if not _name.startswith("__"):
        setattr(Runner, _name, _member)
