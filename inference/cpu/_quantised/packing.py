"""Packs a GGUF file's matrices into panels, each with the kernels for its type."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from gguf import GGMLQuantizationType as Type
from numba import types

from inference.cpu._quantised.dense import FLOAT_BYTES
from inference.cpu._quantised.isa import InstructionSet
from inference.cpu._quantised.jit import Kind, kernels_for
from inference.cpu._quantised.layout import ACTIVATIONS, fill_panels, group_dtype
from inference.cpu.packing import aligned_zeros
from inference.models._gguf.blocks import BLOCK, TYPES, Encoding
from inference.models._gguf.file import decode
from inference.models._gguf.weights import FLOAT_TYPES, GgufWeights

_FLOAT_KINDS = {Type.F32: types.float32, Type.F16: types.uint16, Type.BF16: types.int16}
_CACHE_LINE = 64

# Neighbouring columns of one type. A fused projection has several parts where its tensors' types differ.
PART = np.dtype([
    ("prepare", "i8"), ("multiply", "i8"),  # the addresses of its kernels
    ("row_bytes", "i8"),  # of activations, once prepared
    ("offset", "i8"), ("panel_bytes", "i8"),  # of its weights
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


class _Run(NamedTuple):
    """The tensors that make one part."""

    names: list[str]
    packed_as: Type
    columns: int


def packed_type(stored: Type) -> Type:
    """Types that have no kernel are expanded."""
    return stored if stored in TYPES or stored in FLOAT_TYPES else Type.F16


def _kind(packed_as: Type) -> Kind:
    return TYPES[packed_as][0] if packed_as in TYPES else _FLOAT_KINDS[packed_as]


def _runs(weights: GgufWeights, names: Sequence[str], panel: int) -> list[_Run]:
    def run(members: list[str], packed_as: Type) -> _Run:
        return _Run(members, packed_as, sum(weights.stored(name).shape[0] for name in members))

    by_type = groupby(names, lambda name: packed_type(weights.stored(name).type))
    runs = [run(list(members), packed_as) for packed_as, members in by_type]
    if any(run.columns % panel for run in runs[:-1]):
        # A panel can't hold two types. No published model has such sizes, and float32 loses nothing.
        return [run(list(names), Type.F32)]
    return runs


def _fill(panels: np.ndarray, rows: np.ndarray, packed_as: Type, panel: int) -> None:
    """`rows` has the bytes of `panel` rows for each of `panels`."""
    if packed_as in TYPES:
        encoding, take_apart = TYPES[packed_as]
        groups = panels.view(group_dtype(encoding, panel))
        fill_panels(groups, take_apart(rows.reshape(groups.size * panel, -1)), encoding)
    else:
        floats = rows.view(f"u{FLOAT_TYPES[packed_as].itemsize}").reshape(len(panels), panel, -1)
        panels[:] = np.ascontiguousarray(floats.swapaxes(1, 2)).view(np.uint8).reshape(len(panels), -1)


def _pack_run(weights: GgufWeights, run: _Run, panels: np.ndarray, panel: int) -> None:
    filled, left_over = 0, None
    for name in run.names:
        tensor = weights.stored(name)
        for _, rows in weights.pieces(name, panel):
            if tensor.type != run.packed_as:
                rows = (
                    torch.tensor(decode(tensor, rows))
                    .to(FLOAT_TYPES[run.packed_as])
                    .view(torch.uint8)
                    .numpy()
                )
            if left_over is not None:
                rows = np.concatenate([left_over, rows])
            count, odd = divmod(len(rows), panel)
            if count:
                _fill(panels[filled : filled + count], rows[: count * panel], run.packed_as, panel)
            filled += count
            left_over = rows[-odd:] if odd else None
    if left_over is not None:  # bytes of zero are weights of zero, in every type
        _fill(panels[filled:], np.pad(left_over, ((0, panel - len(left_over)), (0, 0))), run.packed_as, panel)


def _sizes(kind: Kind, inputs: int, panel: int) -> tuple[int, int]:
    """The bytes of a row of activations, and of a panel."""
    if isinstance(kind, Encoding):
        panel_bytes = inputs // kind.group * group_dtype(kind, panel).itemsize
        return inputs // BLOCK * ACTIVATIONS.itemsize, panel_bytes
    return inputs * FLOAT_BYTES, inputs * panel * kind.bitwidth // 8


def pack(weights: GgufWeights, layers: Sequence[Sequence[str]], isa: InstructionSet) -> Quantised:
    """`layers` has, for each layer, the names of the weights to be fused."""
    panel, inputs = isa.panel, weights.stored(layers[0][0]).shape[1]
    runs = [_runs(weights, names, panel) for names in layers]
    parts, size = np.zeros((len(layers), max(map(len, runs))), PART), 0
    for layer, layer_runs in enumerate(runs):
        first_column = 0
        for index, run in enumerate(layer_runs):
            kernels, panels = kernels_for(_kind(run.packed_as), isa), -(-run.columns // panel)
            row_bytes, panel_bytes = _sizes(_kind(run.packed_as), inputs, panel)
            part = (kernels.prepare, kernels.multiply, row_bytes, size, panel_bytes, first_column, panels)
            parts[layer, index] = part
            first_column += run.columns
            size += -(-panels * panel_bytes // _CACHE_LINE) * _CACHE_LINE

    packed = aligned_zeros((size,), np.uint8)
    bias = np.zeros((len(layers), parts["panels"][0].sum() * panel), np.float32)
    for layer, names in enumerate(layers):
        for run, part in zip(runs[layer], parts[layer], strict=False):
            own = packed[part["offset"] :][: part["panels"] * part["panel_bytes"]]
            _pack_run(weights, run, own.reshape(part["panels"], -1), panel)
        biases = [name.removesuffix("weight") + "bias" for name in names]
        if biases[0] in weights:
            fused = torch.cat([weights[name] for name in biases])
            bias[layer, : len(fused)] = fused.float().numpy()
    return Quantised(parts, packed, bias, inputs, panel, isa.rows)
