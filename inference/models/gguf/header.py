"""Parses the header of one GGUF file.

The `gguf` package's reader makes numpy arrays of every string, which takes many seconds for a large
vocabulary, and it needs the whole file at hand. This parser needs only the file's first bytes.
"""

import struct
from typing import Any, NamedTuple

from gguf import GGML_QUANT_SIZES, GGUF_DEFAULT_ALIGNMENT, GGMLQuantizationType, GGUFValueType

from inference.models.errors import ModelError
from inference.models.tensors import ByteSource, Tensor
from inference.models.truncated_files import incomplete, refuse_lfs_pointer

_MAGIC = b"GGUF"
_VERSIONS = (2, 3)
_READ_BYTES = 4 * 2**20  # a typical header takes a few reads of this size
_MAX_HEADER_BYTES = 2**28  # so that a damaged length does not pull in the whole file
_MAX_DIMENSIONS = 4
_LENGTH = struct.Struct("<Q")  # the length that precedes each string
_NUMBER_FORMATS = {
    GGUFValueType.UINT8: "B", GGUFValueType.INT8: "b", GGUFValueType.BOOL: "?",
    GGUFValueType.UINT16: "H", GGUFValueType.INT16: "h",
    GGUFValueType.UINT32: "I", GGUFValueType.INT32: "i", GGUFValueType.FLOAT32: "f",
    GGUFValueType.UINT64: "Q", GGUFValueType.INT64: "q", GGUFValueType.FLOAT64: "d",
}  # fmt: skip


class Header(NamedTuple):
    metadata: dict[str, Any]
    tensors: list[Tensor]


class _Cursor:
    """Reads values one after another from the start of a file, buffering it in large reads."""

    def __init__(self, source: ByteSource) -> None:
        self.source = source
        self.position = 0
        self._buffer = bytearray()

    def take(self, size: int) -> bytearray:
        start, end = self.position, self.position + size
        if end > self.source.size:
            raise incomplete(self.source.name, "it ends inside its header")
        if end > _MAX_HEADER_BYTES:
            raise ValueError("its header is damaged")
        buffered = len(self._buffer)
        if end > buffered:
            self._buffer += self.source.read(buffered, min(end + _READ_BYTES, self.source.size) - buffered)
        self.position = end
        return self._buffer[start:end]

    def numbers(self, code: str, count: int) -> tuple[Any, ...]:
        raw = self.take(count * struct.calcsize(code))
        return struct.unpack(f"<{count}{code}", raw)

    def integer(self, size: int) -> int:
        return int.from_bytes(self.take(size), "little")

    def string(self) -> str:
        return self.take(self.integer(8)).decode(errors="replace")

    def _strings(self, count: int) -> list[str]:
        """Reads many strings. It inlines `string` while the buffer lasts, since vocabularies are large."""
        strings = []
        buffer = self._buffer
        length_at = _LENGTH.unpack_from
        for _ in range(count):
            start = self.position + _LENGTH.size
            if start <= len(buffer) and (end := start + length_at(buffer, self.position)[0]) <= len(buffer):
                strings.append(buffer[start:end].decode("utf-8", "replace"))
                self.position = end
            else:
                strings.append(self.string())
        return strings

    def values(self, kind: GGUFValueType, count: int) -> list[Any]:
        if kind == GGUFValueType.STRING:
            return self._strings(count)
        if kind == GGUFValueType.ARRAY:
            return [self.values(GGUFValueType(self.integer(4)), self.integer(8)) for _ in range(count)]
        return list(self.numbers(_NUMBER_FORMATS[kind], count))


def _tensor_entry(cursor: _Cursor) -> tuple[str, tuple[int, ...], GGMLQuantizationType, int]:
    """Reads a tensor's name, shape, type, and offset from the start of the data."""
    name = cursor.string()
    dimensions = cursor.integer(4)
    if not 1 <= dimensions <= _MAX_DIMENSIONS:
        raise ValueError(f"{name} has {dimensions} dimensions")
    shape = cursor.numbers("Q", dimensions)[::-1]
    kind = GGMLQuantizationType(cursor.integer(4))
    if shape[-1] % GGML_QUANT_SIZES[kind][0]:
        raise ValueError(f"the rows of {name} are not whole blocks of {kind.name}")
    return name, shape, kind, cursor.integer(8)


def _parse(source: ByteSource) -> Header:
    cursor = _Cursor(source)
    if cursor.take(len(_MAGIC)) != _MAGIC:
        refuse_lfs_pointer(source.name, source.read(0, min(source.size, 64)))
        raise ValueError("it does not begin as one. For safetensors, give the model's folder")
    version = cursor.integer(4)
    if version not in _VERSIONS:
        raise ValueError(f"its version is {version}, and only little-endian versions 2 and 3 are read")
    tensor_count, key_count = cursor.numbers("Q", 2)
    metadata = {}
    for _ in range(key_count):
        key = cursor.string()
        (metadata[key],) = cursor.values(GGUFValueType(cursor.integer(4)), 1)
    entries = [_tensor_entry(cursor) for _ in range(tensor_count)]
    alignment = metadata.get("general.alignment") or GGUF_DEFAULT_ALIGNMENT
    data_start = -(-cursor.position // alignment) * alignment  # rounded up
    tensors = [
        Tensor(name, shape, kind, source, data_start + offset) for name, shape, kind, offset in entries
    ]
    return Header(metadata, tensors)


def read_header(source: ByteSource) -> Header:
    """Reads a file's header. Raises ModelError if it is damaged, or if a tensor ends beyond the file."""
    try:
        header = _parse(source)
    except ModelError:
        raise
    except (ValueError, TypeError, RecursionError) as error:
        raise ModelError(f"{source.name} is not a readable GGUF file: {error}.") from error
    needed = max((tensor.offset + tensor.nbytes for tensor in header.tensors), default=0)
    if needed > source.size:
        raise incomplete(source.name, f"it has {source.size:,} of {needed:,} bytes")
    return header
