"""A tensor where it lies in a file, of either format. Types have GGUF's names."""

import math
import os
import weakref
from dataclasses import dataclass
from typing import Protocol

import gguf
import numpy as np
from gguf import GGML_QUANT_SIZES
from gguf import GGMLQuantizationType as Type

from inference.models.errors import ModelError, WeightsChanged

PRECISIONS = {Type.F32: "float32", Type.F16: "float16", Type.BF16: "bfloat16"}
_PLAIN = {Type.F16: "f2", Type.F64: "f8"}


class ByteSource(Protocol):
    """A file, on disk or on a hub."""

    name: str
    size: int

    def read(self, offset: int, size: int) -> bytes: ...


class LocalFile:
    """Read, not mapped: the pages then count against no process's memory, and a change can be noticed."""

    def __init__(self, path: str) -> None:
        self.name = path
        try:
            self._descriptor = os.open(path, os.O_RDONLY)
        except FileNotFoundError:
            raise ModelError(f"The shard {path} is missing. Download it beside the others.") from None
        except OSError as error:
            raise ModelError(f"{path} can't be opened: {error.strerror}.") from error
        weakref.finalize(self, os.close, self._descriptor)
        self.size, self.written_at = self._state()

    def _state(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    def read(self, offset: int, size: int) -> bytes:
        """A file that was replaced or deleted is still there for us. One that was written over is not."""
        data = os.pread(self._descriptor, size, offset)
        if len(data) < size or self._state() != (self.size, self.written_at):
            raise WeightsChanged(f"{self.name} has been written to since it was loaded.")
        return data


@dataclass(frozen=True)
class Tensor:
    name: str
    shape: tuple[int, ...]  # as torch has it: rows first
    type: Type
    source: ByteSource
    offset: int

    @property
    def row_bytes(self) -> int:
        weights, size = GGML_QUANT_SIZES[self.type]
        return self.shape[-1] // weights * size

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape[:-1]) * self.row_bytes


def read_rows(tensor: Tensor, start: int, stop: int) -> np.ndarray:
    """Their bytes, one row each. A vector is one row."""
    data = tensor.source.read(tensor.offset + start * tensor.row_bytes, (stop - start) * tensor.row_bytes)
    return np.frombuffer(data, np.uint8).reshape(stop - start, -1)


def decode(tensor: Tensor, rows: np.ndarray) -> np.ndarray:
    """From the bytes of rows to float32."""
    if tensor.type == Type.BF16:
        return widened(rows.view(np.uint16), "bfloat16")
    if tensor.type in _PLAIN:
        return rows.view(_PLAIN[tensor.type]).astype(np.float32)
    try:
        return gguf.dequantize(rows, tensor.type)
    except NotImplementedError:
        raise ModelError(
            f"{tensor.source.name} holds {tensor.name} as {tensor.type.name}, which can't be decoded."
        ) from None


def narrowed(floats: np.ndarray, precision: str) -> np.ndarray:
    """Rounded to the nearest, and ties to even. numpy lacks bfloat16, so 16-bit values come as their bits."""
    if precision == "float32":
        return floats
    if precision == "float16":
        with np.errstate(over="ignore"):
            return floats.astype(np.float16).view(np.uint16)
    bits = np.ascontiguousarray(floats).view(np.uint32)  # a bfloat16 is the top half
    return ((bits + (0x7FFF + ((bits >> 16) & 1))) >> 16).astype(np.uint16)


def widened(values: np.ndarray, precision: str) -> np.ndarray:
    """From what `narrowed` gives to float32."""
    if precision == "bfloat16":
        return np.asarray(np.left_shift(values, 16, dtype=np.uint32)).view(np.float32)
    return values.view(precision).astype(np.float32, copy=False)
