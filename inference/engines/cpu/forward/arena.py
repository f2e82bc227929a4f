"""Plans the memory of a pass's activations. They share one arena, where new buffers replace dead ones."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from inference.engines.cpu.forward.program import VALUE
from inference.engines.cpu.packing import padded
from inference.models.network.steps import Value

_LINE_FLOATS = 16  # floats in a cache line


def stride_for(width: int) -> int:
    """Returns the row stride of a buffer, in floats.

    It covers whole panels and is an odd number of cache lines, so that the rows of a tile fall in different
    cache sets.
    """
    return (padded(width) // _LINE_FLOATS | 1) * _LINE_FLOATS


class Arena:
    """Assigns each buffer an offset. Offsets are for one row, and a pass multiplies them by its rows."""

    def __init__(self, widths: Sequence[int]) -> None:
        """`widths` has the width of each of the network's buffers."""
        self._strides = list(map(stride_for, widths))
        self._offsets: dict[int, int] = {}  # by buffer
        self._free: dict[int, list[int]] = defaultdict(list)  # offsets, by stride
        self._temporaries: list[int] = []
        self._values: list[tuple[int, int, int, int]] = []
        self.width = 0  # the arena's floats for each row of a pass

    @property
    def values(self) -> np.ndarray:
        return np.array(self._values, VALUE)

    def _allocate(self, stride: int) -> int:
        if self._free[stride]:
            return self._free[stride].pop()
        self.width += stride
        return self.width - stride

    def place(self, value: Value) -> int:
        """Appends a value to `values` and returns its index. Allocates its buffer at the first use."""
        stride = self._strides[value.buffer]
        if value.buffer not in self._offsets:
            self._offsets[value.buffer] = self._allocate(stride)
        self._values.append((self._offsets[value.buffer], stride, value.start, value.width))
        return len(self._values) - 1

    def location(self, buffer: int) -> tuple[int, int]:
        """Returns the offset and the stride of a buffer that has been placed."""
        return self._offsets[buffer], self._strides[buffer]

    def temporary(self, width: int) -> Value:
        """Returns a new buffer that lives only until the end of the current step."""
        self._temporaries.append(len(self._strides))
        self._strides.append(stride_for(width))
        return Value(self._temporaries[-1], width)

    def end_step(self, spent: Iterable[int]) -> None:
        """Frees the step's temporaries, and the `spent` buffers that no later step reads."""
        for buffer in (*spent, *self._temporaries):
            self._free[self._strides[buffer]].append(self._offsets[buffer])
        self._temporaries.clear()
