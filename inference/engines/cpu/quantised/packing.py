"""Packs a model's matrices into panels, each with the kernels for its type."""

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
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.jit import kernels_for
from inference.engines.cpu.quantised.layout import QuantisedMatrix
from inference.engines.cpu.quantised.rounding import rounded
from inference.models.gguf.blocks import TYPES, Blocks, Encoding, Readers
from inference.models.tensors import PRECISIONS, decode, narrowed
from inference.models.weights import Weights

_FLOAT_KINDS = {Type.F32: types.float32, Type.F16: types.uint16, Type.BF16: types.int16}
Recipe = Callable[[str, int], Type | None]  # from a matrix's name and inputs, any type to round it to

# Neighbouring columns of one type. A fused projection has several parts where its tensors' types differ.
PART = np.dtype([
    ("prepare", "i8"), ("multiply", "i8"),  # the addresses of its kernels
    ("row_bytes", "i8"),  # of activations, once prepared
    ("offset", "i8"), ("plane_bytes", "i8"),  # of its weights
    ("first_column", "i8"), ("panels", "i8"),
])  # fmt: skip


class Quantised(NamedTuple):
    """One matrix a layer."""

    parts: np.ndarray  # [layer, part] of PART; those that a layer does not need have no panels
    weight: np.ndarray  # the bytes of all panels
    bias: np.ndarray  # [layer, column]
    inputs: int
    panel: int  # columns
    tile_rows: int


def packed_type(stored: Type) -> Type:
    """Types that have no kernel are expanded."""
    return stored if stored in TYPES or stored in PRECISIONS else Type.F16


class _Form(NamedTuple):
    type: Type
    is_rounded: bool = False  # from floats, and not taken as it is stored


def _from_floats(encoding: Encoding, raw: np.ndarray) -> Blocks:
    return rounded(raw.view(np.float32), encoding)


class Part:
    """Tensors that are packed as one matrix."""

    def __init__(
        self, weights: Weights, names: Sequence[str], form: _Form, isa: InstructionSet, readers: Readers
    ) -> None:
        self.weights, self.names, self.type = weights, names, form.type
        self._read_as = Type.F32 if form.is_rounded else form.type
        self.columns = sum(map(weights.height, names))
        sizes = (weights.stored(names[0]).shape[1], -(-self.columns // isa.panel), isa.panel)
        self.matrix: QuantisedMatrix | DenseMatrix
        if form.type in TYPES:
            encoding, self._take_apart = (TYPES if form.is_rounded else readers)[form.type]
            if form.is_rounded:
                self._take_apart = partial(_from_floats, encoding)
            self.matrix, self.kernels = QuantisedMatrix(encoding, *sizes, isa), kernels_for(encoding, isa)
        else:
            self.matrix = DenseMatrix(_FLOAT_KINDS[form.type].bitwidth // 8, *sizes)
            self.kernels = kernels_for(_FLOAT_KINDS[form.type], isa)

    def _pieces(self) -> Iterator[np.ndarray]:
        """The bytes of its rows in the type that they are read as, some whole panels at a time."""
        panel, left_over = self.matrix.columns, None
        for name in self.names:
            tensor = self.weights.stored(name)
            for _, rows in self.weights.pieces(name, panel):
                if tensor.type != self._read_as:
                    rows = narrowed(decode(tensor, rows), PRECISIONS[self._read_as]).view(np.uint8)
                if left_over is not None:
                    rows = np.concatenate([left_over, rows])
                odd = len(rows) % panel
                left_over = rows[-odd:] if odd else None
                if len(rows) > odd:
                    yield rows[: len(rows) - odd]
        if left_over is not None:  # bytes of zero are weights of zero, in every type
            yield np.pad(left_over, ((0, panel - len(left_over)), (0, 0)))

    def fill(self, memory: np.ndarray) -> None:
        matrix, filled = self.matrix, 0
        for rows in self._pieces():
            if isinstance(matrix, DenseMatrix):
                matrix.fill(memory, filled, rows)
            else:
                groups = rows.reshape(len(rows) * matrix.inputs // matrix.encoding.group, -1)
                matrix.fill(memory, filled, self._take_apart(groups))
            filled += len(rows) // matrix.columns


def _parts(
    weights: Weights, names: Sequence[str], isa: InstructionSet, readers: Readers, recipe: Recipe
) -> list[Part]:
    def form(name: str) -> _Form:
        tensor = weights.stored(name)
        wanted = recipe(name, tensor.shape[1])
        return _Form(wanted, is_rounded=True) if wanted else _Form(packed_type(tensor.type))

    parts = [Part(weights, list(members), own, isa, readers) for own, members in groupby(names, form)]
    for at, part in enumerate(parts[:-1]):
        if part.columns % isa.panel:  # a panel can't hold two types. That is rare, and float32 loses nothing
            rest = [name for later in parts[at:] for name in later.names]
            return [*parts[:at], Part(weights, rest, _Form(Type.F32), isa, readers)]
    return parts


def _biases(weights: Weights, layers: Sequence[Sequence[str]], width: int) -> np.ndarray:
    biases = np.zeros((len(layers), width), np.float32)
    for row, names in zip(biases, layers, strict=True):
        own = [name.removesuffix("weight") + "bias" for name in names]
        if own[0] in weights:
            fused = np.concatenate([weights.floats(name) for name in own])
            row[: len(fused)] = fused
    return biases


def lay_out(
    weights: Weights, layers: Sequence[Sequence[str]], isa: InstructionSet, readers: Readers, recipe: Recipe
) -> tuple[Quantised, list[tuple[Part, np.ndarray]]]:
    """Its weights are yet to be filled: each part's, into the memory that it comes with."""
    by_layer = [_parts(weights, names, isa, readers, recipe) for names in layers]
    table = np.zeros((len(layers), max(map(len, by_layer))), PART)
    placed, size = [], 0
    for entries, parts in zip(table, by_layer, strict=True):
        first_column = 0
        for index, part in enumerate(parts):
            matrix, (prepare, multiply, _) = part.matrix, part.kernels
            places = size, matrix.plane_bytes, first_column, matrix.panels
            entries[index] = (prepare, multiply, matrix.row_bytes, *places)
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
    """`layers` has, for each layer, the names of the weights to be fused."""
    stack, parts = lay_out(weights, layers, isa, readers, recipe)
    for part, memory in parts:
        part.fill(memory)
    return stack
