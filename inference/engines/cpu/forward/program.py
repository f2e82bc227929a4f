"""A network and a batch, in the form that the kernels read."""

from typing import NamedTuple

import numpy as np

from inference.kernels.compiling import Array, inner_kernel

# The kinds of step. Those before STORE work on each row by itself.
NORM, GATE, ADD, SCALE, SELECT, ROTATE, STORE, LINEAR, ATTEND, EXPERTS, DELTA_NET, KEEP = range(12)
NONE = -1

# A step uses the fields that its kind has in inference/models/network/steps.py.
STEP = np.dtype([
    ("kind", "i8"),
    ("source", "i8"), ("second", "i8"), ("target", "i8"),  # in `values`
    ("size", "i8"),  # of a norm's run, a head or an expert
    ("vector", "i8"),  # where its weights start in `vectors`
    ("factor", "f8"),
    ("activation", "i8"),
    ("list", "i8"),  # where its `size` columns or values start in `lists`
    ("stack", "i8"), ("matrix", "i8"), ("add", "?"),  # a projection, or the experts' first gate and up
    ("down_stack", "i8"), ("down_matrix", "i8"), ("active", "i8"), ("renormalise", "?"),
    ("inner", "i8"),  # in `values`: the first of the experts' four
    ("layer", "i8"),  # among those with experts, or those with a delta net
    ("angle", "i8"), ("angles", "i8"),  # its columns of `cos` and `sin`
    ("kv_heads", "i8"), ("key_row", "i8"), ("value_panel", "i8"), ("scale_row", "i8"), ("window", "i8"),
    ("banding", "i8"),  # in `band_bounds`
    ("key_heads", "i8"), ("taps", "i8"),
], align=True)  # fmt: skip

# The buffers of a pass of n rows lie in one arena, each from n × offset on.
VALUE = np.dtype([("offset", "i8"), ("stride", "i8"), ("start", "i8"), ("width", "i8")])


class Program(NamedTuple):
    steps: Array
    values: Array
    vectors: Array
    lists: Array
    eps: float
    cached_after: int
    output: int  # in `values`
    head: int  # its stack
    softcap: float


class Caches(NamedTuple):
    keys: Array  # [block, layer × kv head × head_dim, BLOCK]: transposed, to be the tile's w
    values: Array  # [block, layer × kv head × panel, BLOCK, PANEL]
    scales: Array  # [block, layer × kv head, key or value, BLOCK], if those are bytes; otherwise empty
    states: Array  # [slot, layer, value head, panel, key_dim, PANEL]
    tapes: Array  # [slot, layer, line, input]


# A sequence's rows, and its use of the slots as in engines/recurrence.py. Its own slot is its last save.
RUN = np.dtype([(name, "i8") for name in ("row", "start", "end", "slot", "held", "first_save", "last_save")])


class Layout(NamedTuple):
    places: Array  # [(position, place in its block table), row]
    slots: Array
    wanted: Array
    cos: Array  # [row, angle], for all of the network's RoPEs
    sin: Array
    tables: Array  # [sequence, block]
    bands: Array  # (sequence, first query, queries), where a query is a (row, head in its group)
    band_bounds: Array  # there are bands for each size of group
    runs: Array
    saves: Array  # (position, slot)


class Shared(NamedTuple):
    """What the threads of a pass write."""

    arena: Array
    rows: int
    logits: Array
    prepared: Array  # a projection's activations, rounded
    attended: Array  # attention's results by segment, if the threads share those
    panels: Array  # 0, 1, 2, ...: all the panels of any projection
    head_panels: Array  # those of the head that are wanted
    members: Array  # [expert, member]: the rows that chose it
    loads: Array  # [layer, expert]: how many those are. Each is written once, so any thread may read it late


@inner_kernel
def view(program: Program, shared: Shared, index: int, rows: int) -> Array:
    """A value's first rows. They are a whole stride long, and the value is at the start of each."""
    value = program.values[index]
    first = shared.rows * value.offset + value.start
    return shared.arena[first : first + rows * value.stride].reshape(rows, value.stride)


@inner_kernel
def row_of(program: Program, shared: Shared, index: int, row: int) -> Array:
    value = program.values[index]
    first = shared.rows * value.offset + row * value.stride + value.start
    return shared.arena[first : first + value.width]
