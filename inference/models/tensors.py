"""Reads tensors from safetensors and GGUF files. GGUF's names for the types serve for both formats."""

import hashlib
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
from inference.models.sources.cache import cached_result

_HASHED_BYTES = 2**20
PRECISIONS = {Type.F32: "float32", Type.F16: "float16", Type.BF16: "bfloat16"}
_NUMPY_FLOATS = {Type.F16: "f2", Type.F64: "f8"}


class ByteSource(Protocol):
    """A file, on disk or on a hub."""

    name: str
    size: int

    def read(self, offset: int, size: int) -> bytes: ...


class LocalFile:
    """A file on this machine.

    It is read instead of mapped, so that its pages count against no process's memory, and so that a change to
    it can be noticed.
    """

    def __init__(self, path: str) -> None:
        self.name = path
        try:
            self._descriptor = os.open(path, os.O_RDONLY)
        except FileNotFoundError:
            raise ModelError(f"The shard {path} is missing. Download it beside the others.") from None
        except OSError as error:
            raise ModelError(f"{path} can't be opened: {error.strerror}.") from error
        weakref.finalize(self, os.close, self._descriptor)
        self.size, self.written_at = self._size_and_time()

    def _size_and_time(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    def read(self, offset: int, size: int) -> bytes:
        """Reads a range of bytes. Raises WeightsChanged if the file has been overwritten in place.

        A file that was replaced or deleted can still be read, through the open descriptor.
        """
        data = os.pread(self._descriptor, size, offset)
        if len(data) < size or self._size_and_time() != (self.size, self.written_at):
            raise WeightsChanged(f"{self.name} has been written to since it was loaded.")
        return data

    def digest(self) -> str:
        """Returns the SHA-256 of the content. The file is read for that once, and again when it changes."""

        def compute() -> str:
            hashed = hashlib.sha256()
            for offset in range(0, self.size, _HASHED_BYTES):
                hashed.update(self.read(offset, min(_HASHED_BYTES, self.size - offset)))
            return hashed.hexdigest()

        status = os.fstat(self._descriptor)
        key = (os.path.realpath(self.name), status.st_ino, self.size, self.written_at)
        return cached_result("file-digests", ascii(key), compute)


@dataclass(frozen=True)
class Tensor:
    """A tensor's type, shape and place in a file. It holds no data."""

    name: str
    shape: tuple[int, ...]  # in torch's order, with the rows first
    type: Type
    source: ByteSource
    offset: int

    @property
    def row_bytes(self) -> int:
        block_weights, block_bytes = GGML_QUANT_SIZES[self.type]
        return self.shape[-1] // block_weights * block_bytes

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape[:-1]) * self.row_bytes


def read_rows(tensor: Tensor, start: int, stop: int) -> np.ndarray:
    """Returns the bytes of a range of rows, as a [row, byte] array. A vector counts as one row."""
    data = tensor.source.read(tensor.offset + start * tensor.row_bytes, (stop - start) * tensor.row_bytes)
    return np.frombuffer(data, np.uint8).reshape(stop - start, -1)


def decode(tensor: Tensor, rows: np.ndarray) -> np.ndarray:
    """Converts bytes from `read_rows` to float32."""
    if tensor.type == Type.BF16:
        return widened(rows.view(np.uint16), "bfloat16")
    if tensor.type in _NUMPY_FLOATS:
        return rows.view(_NUMPY_FLOATS[tensor.type]).astype(np.float32)
    try:
        return gguf.dequantize(rows, tensor.type)
    except NotImplementedError:
        raise ModelError(
            f"{tensor.source.name} holds {tensor.name} as {tensor.type.name}, which can't be decoded."
        ) from None


def narrowed(floats: np.ndarray, precision: str) -> np.ndarray:
    """Rounds float32 values to `precision`, with ties to even.

    numpy lacks bfloat16, so values of either 16-bit type are returned as their bits, in uint16.
    """
    if precision == "float32":
        return floats
    if precision == "float16":
        with np.errstate(over="ignore"):
            return floats.astype(np.float16).view(np.uint16)
    # A bfloat16 is the top half of a float32. Adding 0x7FFF carries into it if the rest is over 0x8000.
    # Adding the top half's last bit too makes an exact tie carry only when the top half is odd.
    bits = np.ascontiguousarray(floats).view(np.uint32)
    return ((bits + (0x7FFF + ((bits >> 16) & 1))) >> 16).astype(np.uint16)


def widened(values: np.ndarray, precision: str) -> np.ndarray:
    """Converts the result of `narrowed` back to float32."""
    if precision == "bfloat16":
        return np.asarray(np.left_shift(values, 16, dtype=np.uint32)).view(np.float32)
    return values.view(precision).astype(np.float32, copy=False)
