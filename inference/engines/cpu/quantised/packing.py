"""Packs a model's matrices into the layout of layout.py, and pairs each with the kernels for its type."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from gguf import GGMLQuantizationType as Type
from numba import types

from inference.engines.cpu.packing import aligned_zeros
from inference.engines.cpu.quantised.dense import DenseMatrix
from inference.engines.cpu.quantised.emitter import CACHE_LINE
from inference.engines.cpu.quantised.isa import WIDEST_PANEL, InstructionSet
from inference.engines.cpu.quantised.jit import kernels_for
from inference.engines.cpu.quantised.layout import QuantisedMatrix
from inference.engines.cpu.quantised.rounding import rounded
from inference.models.gguf.blocks import TYPES, Blocks, Encoding, Readers
from inference.models.tensors import PRECISIONS, decode, narrowed
from inference.models.weights import Weights

_FLOAT_KINDS = {Type.F32: types.float32, Type.F16: types.uint16, Type.BF16: types.int16}
# Takes a matrix's name and its number of inputs. Returns the type to quantise it to, or None to keep its own.
Recipe = Callable[[str, int], Type | None]

# A part is a range of columns of one type. A fused projection has several parts if its tensors' types differ.
PART = np.dtype([
    ("prepare", "i8"), ("multiply", "i8"),  # the addresses of its kernels
    ("row_bytes", "i8"),  # the size of one row of prepared activations
    ("offset", "i8"), ("plane_bytes", "i8"),  # where its weights are in `Quantised.weight`
    ("first_column", "i8"), ("panels", "i8"),
])  # fmt: skip


class Quantised(NamedTuple):
    """A stack of packed quantised matrices, one for each layer."""

    parts: np.ndarray  # [layer, part] of PART; a layer's unused entries have no panels
    weight: np.ndarray  # the bytes of all panels
    bias: np.ndarray  # [layer, column]
    inputs: int
    panel: int  # columns in a panel
    tile_rows: int  # the most rows in a tile


def packed_type(stored: Type) -> Type:
    """Returns the type that a stored type is packed as. A type that has no kernel is expanded to float16."""
    return stored if stored in TYPES or stored in PRECISIONS else Type.F16


class _Form(NamedTuple):
    """The type that a tensor is packed as, and how it gets there."""

    type: Type
    is_rounded: bool = False  # whether it is quantised from floats, rather than taken as it is stored


def _from_floats(encoding: Encoding, raw: np.ndarray) -> Blocks:
    return rounded(raw.view(np.float32), encoding)


class Part:
    """Tensors of one type that are packed as one matrix."""

    def __init__(
        self, weights: Weights, names: Sequence[str], form: _Form, isa: InstructionSet, readers: Readers
    ) -> None:
        self.weights = weights
        self.names = names
        self.type = form.type
        self._read_as = Type.F32 if form.is_rounded else form.type
        self.columns = sum(map(weights.height, names))
        sizes = (weights.stored(names[0]).shape[1], -(-self.columns // isa.panel), isa.panel)
        self.matrix: QuantisedMatrix | DenseMatrix
        if form.type in TYPES:
            encoding, self._unpack = (TYPES if form.is_rounded else readers)[form.type]
            if form.is_rounded:
                self._unpack = partial(_from_floats, encoding)
            self.matrix = QuantisedMatrix(encoding, *sizes, isa)
            self.kernels = kernels_for(encoding, isa)
        else:
            self.matrix = DenseMatrix(_FLOAT_KINDS[form.type].bitwidth // 8, *sizes)
            self.kernels = kernels_for(_FLOAT_KINDS[form.type], isa)

    def _pieces(self) -> Iterator[np.ndarray]:
        """Yields the bytes of the tensors' rows, some whole panels at a time, in the type `_read_as`."""
        panel = self.matrix.columns
        left_over = None
        for name in self.names:
            tensor = self.weights.stored(name)
            for _, rows in self.weights.pieces(name, panel):
                if tensor.type != self._read_as:
                    rows = narrowed(decode(tensor, rows), PRECISIONS[self._read_as]).view(np.uint8)
                if left_over is not None:
                    rows = np.concatenate([left_over, rows])
                extra = len(rows) % panel
                left_over = rows[-extra:] if extra else None
                if len(rows) > extra:
                    yield rows[: len(rows) - extra]
        if left_over is not None:  # in every type, bytes of zero stand for weights of zero
            yield np.pad(left_over, ((0, panel - len(left_over)), (0, 0)))

    def fill(self, memory: np.ndarray) -> None:
        matrix = self.matrix
        filled = 0
        for rows in self._pieces():
            if isinstance(matrix, DenseMatrix):
                matrix.fill(memory, filled, rows)
            else:
                groups = rows.reshape(len(rows) * matrix.inputs // matrix.encoding.group, -1)
                matrix.fill(memory, filled, self._unpack(groups))
            filled += len(rows) // matrix.columns


def _parts(
    weights: Weights, names: Sequence[str], isa: InstructionSet, readers: Readers, recipe: Recipe
) -> list[Part]:
    """Groups the tensors of one fused projection into parts, by their types."""

    def form(name: str) -> _Form:
        tensor = weights.stored(name)
        rounded_type = recipe(name, tensor.shape[1])
        return _Form(rounded_type, is_rounded=True) if rounded_type else _Form(packed_type(tensor.type))

    parts = [
        Part(weights, list(members), shared_form, isa, readers)
        for shared_form, members in groupby(names, form)
    ]
    for index, part in enumerate(parts[:-1]):
        # A panel can't hold two types. If a part ends inside one, which is rare, that part and all later ones
        # are packed as float32, which loses nothing. That changes the bits, so all CPUs go by one width.
        if part.columns % WIDEST_PANEL:
            rest = [name for later in parts[index:] for name in later.names]
            return [*parts[:index], Part(weights, rest, _Form(Type.F32), isa, readers)]
    return parts


def _biases(weights: Weights, layers: Sequence[Sequence[str]], width: int) -> np.ndarray:
    """Returns the fused biases as [layer, column], with zeros where there are none."""
    biases = np.zeros((len(layers), width), np.float32)
    for row, names in zip(biases, layers, strict=True):
        bias_names = [name.removesuffix("weight") + "bias" for name in names]
        if bias_names[0] in weights:
            fused = np.concatenate([weights.floats(name) for name in bias_names])
            row[: len(fused)] = fused
    return biases


def lay_out(
    weights: Weights, layers: Sequence[Sequence[str]], isa: InstructionSet, readers: Readers, recipe: Recipe
) -> tuple[Quantised, list[tuple[Part, np.ndarray]]]:
    """Allocates a stack without filling it. Returns the stack, and each part with the memory it must fill."""
    by_layer = [_parts(weights, names, isa, readers, recipe) for names in layers]
    table = np.zeros((len(layers), max(map(len, by_layer))), PART)
    placed = []
    size = 0
    for entries, parts in zip(table, by_layer, strict=True):
        first_column = 0
        for index, part in enumerate(parts):
            matrix = part.matrix
            prepare, multiply, _ = part.kernels
            location = size, matrix.plane_bytes, first_column, matrix.panels
            entries[index] = (prepare, multiply, matrix.row_bytes, *location)
            placed.append((part, size))
            first_column += part.columns
            size += -(-matrix.nbytes // CACHE_LINE) * CACHE_LINE

    memory = aligned_zeros((size,), np.uint8)
    biases = _biases(weights, layers, table["panels"][0].sum() * isa.panel)
    stack = Quantised(table, memory, biases, by_layer[0][0].matrix.inputs, isa.panel, isa.rows)
    return stack, [(part, memory[start:]) for part, start in placed]


def as_stored(name: str, inputs: int) -> None:
    """The Recipe that rounds nothing."""


def pack(
    weights: Weights,
    layers: Sequence[Sequence[str]],
    isa: InstructionSet,
    readers: Readers = TYPES,
    recipe: Recipe = as_stored,
) -> Quantised:
    """Lays out and fills a stack. `layers` has, for each layer, the names of the weights to be fused."""
    stack, parts = lay_out(weights, layers, isa, readers, recipe)
    for part, memory in parts:
        part.fill(memory)
    return stack
