"""Packs all the indices of a pass into one array, so that one copy takes them to the GPU.

A graph has a fixed number of rows, so a pass is padded to that. A row of padding is computed like any other,
but it writes no KV, no tile holds it, and nothing reads its result.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from torch import Tensor

from inference.engines.batch import Batch, HiddenSlots
from inference.engines.interface import BLOCK
from inference.kernels.compiling import Array, kernel

# Each column starts at a multiple of 16 bytes, or Triton would compile a kernel for each alignment.
_ALIGNMENT = 4
_NO_SLOT = -1


class TileField(IntEnum):
    """The record of a *tile*, which is a few rows at consecutive positions of one sequence, or one fork."""

    FIRST_ROW = 0
    ROWS = 1
    LAST_POSITION = 2
    LAST_INDEX = 3  # where the last row's KV is in the sequence. Only for a fork is that not its position
    TABLE = 4  # where the sequence's block table starts among the tables


class PassInputs(NamedTuple):
    """Views of a packed array on the device. Each field before `tiles` has room for each row."""

    tokens: Tensor
    positions: Tensor
    slots: Tensor
    hidden_read: Tensor
    hidden_written: Tensor
    logits_indices: Tensor
    tile_count: Tensor  # Only the first element counts.
    tiles: Tensor
    tables: Tensor

    @classmethod
    def of(cls, packed: Tensor, rows: int) -> "PassInputs":
        """Cuts up an array that `pack` has filled for this many rows."""
        height = _column_height(rows)
        columns = packed[: _COLUMNS * height].view(_COLUMNS, height)[:, :rows]
        return cls._make([*columns, packed[_COLUMNS * height :], packed[_FIXED_COLUMNS * height :]])


_COLUMNS = PassInputs._fields.index("tiles")
_SLOTS_COLUMN, _TILE_COUNT_COLUMN = map(PassInputs._fields.index, ("slots", "tile_count"))
_TILE_FIELDS = len(TileField)
_FIXED_COLUMNS = _COLUMNS + _TILE_FIELDS  # At worst each row is a tile.


def _column_height(rows: int) -> int:
    return -(-rows // _ALIGNMENT) * _ALIGNMENT


def most_packed(rows: int, context: int) -> int:
    """Returns the greatest size of the array for this many rows. At worst each has a sequence of its own."""
    return _FIXED_COLUMNS * _column_height(rows) + rows * (-(-context // BLOCK) + 1)


@kernel
def _pack(
    steps: Array,
    tokens: Array,
    places: Array,
    slots: Array,
    logits_indices: Array,
    hidden_read: Array,
    hidden_written: Array,
    tables: Array,
    height: int,
    tile_rows: int,
) -> Array:
    table_size = 0
    for step in steps:
        table_size += -(-(step.start + step.count) // BLOCK)
    packed = np.zeros(_FIXED_COLUMNS * height + table_size, np.int32)
    columns = packed[: _COLUMNS * height].reshape(_COLUMNS, height)
    tiles = packed[_COLUMNS * height : _FIXED_COLUMNS * height].reshape(height, _TILE_FIELDS)
    packed_tables = packed[_FIXED_COLUMNS * height :]
    for row in range(height):
        columns[_SLOTS_COLUMN, row] = _NO_SLOT
    for column, values in enumerate((tokens, places[0], slots, hidden_read, hidden_written, logits_indices)):
        for row, value in enumerate(values):
            columns[column, row] = value

    row = tile_count = table_start = 0
    for step in steps:
        end = row + step.count
        while row < end:
            rows = max(min(end - step.forks - row, tile_rows), 1)
            last = row + rows - 1
            for field, value in enumerate((row, rows, places[0, last], places[1, last], table_start)):
                tiles[tile_count, field] = value
            tile_count += 1
            row += rows
        for block in range(-(-(step.start + step.count) // BLOCK)):
            packed_tables[table_start] = tables[step.row, block]
            table_start += 1
    columns[_TILE_COUNT_COLUMN, 0] = tile_count
    return packed


def pack(batch: Batch, hidden_slots: HiddenSlots, rows: int, tile_rows: int) -> Array:
    """Returns the array for a pass that is padded to `rows`, with at most `tile_rows` rows in a tile."""
    packed: Array = _pack(
        batch.steps, *batch.rows, *hidden_slots, batch.tables, _column_height(rows), tile_rows
    )
    return packed
