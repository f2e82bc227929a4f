"""A network and a batch, as the arrays and records that the kernels read."""

from typing import NamedTuple

import numpy as np

from inference.kernels.compiling import Array, kernel

# The kinds of step. Those before STORE work on each row by itself.
NORM, GATE, ADD, SCALE, SELECT, ROTATE, STORE, LINEAR, ATTEND, EXPERTS, DELTA_NET, KEEP = range(12)
NONE = -1

# One instruction of a program. It uses the fields that its kind has in inference/models/network/steps.py.
STEP = np.dtype([
    ("kind", "i8"),
    ("source", "i8"), ("second", "i8"), ("target", "i8"),  # its operands, as indices into `values`
    ("size", "i8"),  # the width of a norm, a head or an expert, or the length of its list
    ("vector", "i8"),  # where its weights start in `vectors`
    ("factor", "f8"),
    ("activation", "i8"),
    ("list", "i8"),  # where its `size` columns or values start in `lists`
    # A projection's matrix, or the first expert's fused gate and up matrix.
    ("stack", "i8"), ("matrix", "i8"), ("add", "?"),
    ("down_stack", "i8"), ("down_matrix", "i8"), ("active", "i8"), ("renormalise", "?"),
    ("inner", "i8"),  # the index in `values` of the first of the experts' four temporaries
    ("layer", "i8"),  # its index among the layers with experts, or among those with a delta net
    ("angle", "i8"), ("angles", "i8"),  # its first column of `cos` and `sin`, and how many it has
    ("kv_heads", "i8"), ("key_row", "i8"), ("value_panel", "i8"), ("scale_row", "i8"), ("window", "i8"),
    ("banding", "i8"),  # the index in `band_bounds` of its size of GQA group
    ("key_heads", "i8"), ("taps", "i8"),
], align=True)  # fmt: skip

# A value is `width` columns of a buffer, from column `start`. In a pass of n rows, the buffer is [n, stride],
# and begins n × offset floats into the arena.
VALUE = np.dtype([("offset", "i8"), ("stride", "i8"), ("start", "i8"), ("width", "i8")])


class Program(NamedTuple):
    """A lowered network. It is built once, and is the same for every pass."""

    steps: Array  # STEP records
    values: Array  # VALUE records
    vectors: Array  # all the small float weights, such as the norms', end to end
    lists: Array  # all the steps' lists of integers, end to end
    eps: float
    output: int  # the index in `values` of the output layer's input
    head: int  # the index of the output layer's stack
    softcap: float


class Caches(NamedTuple):
    """The paged KV cache, and the slots of recurrent state. Keys and values are stored as GEMM panels."""

    keys: Array  # [block, layer × kv head × head_dim, BLOCK]: transposed, to be the micro-kernel's w
    values: Array  # [block, layer × kv head × panel, BLOCK, PANEL]
    scales: Array  # [block, layer × kv head, key or value, BLOCK]; empty unless the KV is int8
    states: Array  # [slot, layer, value head, panel, key_dim, PANEL]
    tapes: Array  # [slot, layer, line, input]


# One sequence's part of a recurrent layer: its first row in the pass, the positions of its new tokens, and
# its use of the slots as in engines/recurrence.py. Its last save is to its own slot.
RUN = np.dtype([(name, "i8") for name in ("row", "start", "end", "slot", "held", "first_save", "last_save")])


class BatchLayout(NamedTuple):
    """The batch of one pass, like vLLM's attention metadata."""

    places: Array  # [(position, KV index), row]
    slots: Array  # [row]: where each row's KV is written
    logits_indices: Array  # the rows whose logits are returned
    cos: Array  # [row, angle], for all of the network's RoPEs
    sin: Array
    tables: Array  # [sequence, block]
    bands: Array  # [band, (sequence, first query, queries)], as in attention.py
    band_bounds: Array  # each size of GQA group has its own range of `bands`, between these bounds
    runs: Array  # RUN records
    saves: Array  # [save, (position, slot)]


class Workspace(NamedTuple):
    """The memory that all the threads of a pass share."""

    arena: Array
    rows: int
    logits: Array
    prepared: Array  # the current projection's quantised activations
    segment_results: Array  # attention's results for each segment, if the threads share out the segments
    panels: Array  # 0, 1, 2, ...: enough to list all the panels of any projection
    head_panels: Array  # the panels of the output layer to compute
    members: Array  # [expert, member]: the rows that were routed to each expert
    # [layer, expert]: how many rows each expert got. Each count is written only once, so a thread that lags
    # may still read it.
    loads: Array


@kernel
def view(program: Program, workspace: Workspace, index: int, rows: int) -> Array:
    """Returns a value's first rows as [rows, stride]. The value's columns are at the start of each row."""
    value = program.values[index]
    first = workspace.rows * value.offset + value.start
    return workspace.arena[first : first + rows * value.stride].reshape(rows, value.stride)


@kernel
def row_of(program: Program, workspace: Workspace, index: int, row: int) -> Array:
    """Returns one row of a value, as [width]."""
    value = program.values[index]
    first = workspace.rows * value.offset + row * value.stride + value.start
    return workspace.arena[first : first + value.width]
