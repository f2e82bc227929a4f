"""Finds each buffer of a pass its place in one arena. A spent buffer leaves its place to a later one."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from inference.engines.cpu.forward.program import VALUE
from inference.engines.cpu.packing import padded
from inference.models.network.steps import Value

_LINE = 16  # floats in a cache line


def stride_for(width: int) -> int:
    """Whole panels, in an odd number of cache lines, or a tile's rows would fight over cache sets."""
    return (padded(width) // _LINE | 1) * _LINE


class Arena:
    def __init__(self, widths: Sequence[int]) -> None:
        """Of the network's buffers."""
        self._strides = list(map(stride_for, widths))
        self._offsets: dict[int, int] = {}  # by buffer
        self._vacant: dict[int, list[int]] = defaultdict(list)  # offsets, by stride
        self._temporaries: list[int] = []
        self._values: list[tuple[int, int, int, int]] = []
        self.width = 0  # floats a row

    @property
    def values(self) -> np.ndarray:
        return np.array(self._values, VALUE)

    def _allocate(self, stride: int) -> int:
        if self._vacant[stride]:
            return self._vacant[stride].pop()
        self.width += stride
        return self.width - stride

    def place(self, value: Value) -> int:
        """Returns its index in `values`. Each call adds the next."""
        stride = self._strides[value.buffer]
        if value.buffer not in self._offsets:
            self._offsets[value.buffer] = self._allocate(stride)
        self._values.append((self._offsets[value.buffer], stride, value.start, value.width))
        return len(self._values) - 1

    def temporary(self, width: int) -> Value:
        """For the current step alone."""
        self._temporaries.append(len(self._strides))
        self._strides.append(stride_for(width))
        return Value(self._temporaries[-1], width)

    def end_step(self, spent: Iterable[int]) -> None:
        for buffer in (*spent, *self._temporaries):
            self._vacant[self._strides[buffer]].append(self._offsets[buffer])
        self._temporaries.clear()
