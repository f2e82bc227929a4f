"""Packs a GGUF file's matrices into panels, each with the kernels for its type."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from gguf import GGMLQuantizationType as Type
from numba import types

from inference.engines.cpu.packing import aligned_zeros
from inference.engines.cpu.quantised.dense import DenseMatrix
from inference.engines.cpu.quantised.emitter import CACHE_LINE
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.jit import kernels_for
from inference.engines.cpu.quantised.layout import QuantisedMatrix
from inference.models.gguf.blocks import TYPES, Readers
from inference.models.gguf.file import decode
from inference.models.gguf.weights import FLOAT_TYPES, GgufWeights

_FLOAT_KINDS = {Type.F32: types.float32, Type.F16: types.uint16, Type.BF16: types.int16}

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
    return stored if stored in TYPES or stored in FLOAT_TYPES else Type.F16


class _Part:
    """Tensors that are packed as one matrix."""

    def __init__(
        self,
        weights: GgufWeights,
        names: Sequence[str],
        packed_as: Type,
        isa: InstructionSet,
        readers: Readers,
    ) -> None:
        self.weights, self.names, self.packed_as = weights, names, packed_as
        self.columns = sum(map(weights.height, names))
        sizes = (weights.stored(names[0]).shape[1], -(-self.columns // isa.panel), isa.panel)
        self.matrix: QuantisedMatrix | DenseMatrix
        if packed_as in TYPES:
            encoding, self._take_apart = readers[packed_as]
            self.matrix, self.kernels = QuantisedMatrix(encoding, *sizes), kernels_for(encoding, isa)
        else:
            self.matrix = DenseMatrix(FLOAT_TYPES[packed_as].itemsize, *sizes)
            self.kernels = kernels_for(_FLOAT_KINDS[packed_as], isa)

    def _pieces(self) -> Iterator[np.ndarray]:
        """The bytes of its rows in the packed type, some whole panels at a time."""
        panel, left_over = self.matrix.columns, None
        for name in self.names:
            tensor = self.weights.stored(name)
            for _, rows in self.weights.pieces(name, panel):
                if tensor.type != self.packed_as:
                    floats = torch.tensor(decode(tensor, rows), dtype=FLOAT_TYPES[self.packed_as])
                    rows = floats.view(torch.uint8).numpy()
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


def _parts(weights: GgufWeights, names: Sequence[str], isa: InstructionSet, readers: Readers) -> list[_Part]:
    by_type = groupby(names, lambda name: packed_type(weights.stored(name).type))
    parts = [_Part(weights, list(members), packed_as, isa, readers) for packed_as, members in by_type]
    for at, part in enumerate(parts[:-1]):
        if part.columns % isa.panel:  # a panel can't hold two types. That is rare, and float32 loses nothing
            return [
                *parts[:at],
                _Part(weights, [name for rest in parts[at:] for name in rest.names], Type.F32, isa, readers),
            ]
    return parts


def _biases(weights: GgufWeights, layers: Sequence[Sequence[str]], width: int) -> np.ndarray:
    biases = np.zeros((len(layers), width), np.float32)
    for row, names in zip(biases, layers, strict=True):
        own = [name.removesuffix("weight") + "bias" for name in names]
        if own[0] in weights:
            fused = torch.cat([weights[name] for name in own])
            row[: len(fused)] = fused.float().numpy()
    return biases


def pack(
    weights: GgufWeights, layers: Sequence[Sequence[str]], isa: InstructionSet, readers: Readers = TYPES
) -> Quantised:
    """`layers` has, for each layer, the names of the weights to be fused."""
    by_layer = [_parts(weights, names, isa, readers) for names in layers]
    table = np.zeros((len(layers), max(map(len, by_layer))), PART)
    placed, size = [], 0
    for entries, parts in zip(table, by_layer, strict=True):
        first_column = 0
        for index, part in enumerate(parts):
            matrix, (prepare, multiply, _) = part.matrix, part.kernels
            entries[index] = (
                prepare,
                multiply,
                matrix.row_bytes,
                size,
                matrix.plane_bytes,
                first_column,
                matrix.panels,
            )
            placed.append((part, size))
            first_column += part.columns
            size += -(-matrix.nbytes // CACHE_LINE) * CACHE_LINE

    memory = aligned_zeros((size,), np.uint8)
    for part, start in placed:
        part.fill(memory[start:])
    biases = _biases(weights, layers, table["panels"][0].sum() * isa.panel)
    return Quantised(table, memory, biases, by_layer[0][0].matrix.inputs, isa.panel, isa.rows)
