"""Parses the header of a safetensors file.

The `safetensors` library would map the whole file, and it needs torch for bfloat16.
"""

import msgspec
from gguf import GGMLQuantizationType as Type

from inference.models.errors import ModelError
from inference.models.tensors import ByteSource, Tensor
from inference.models.truncated_files import incomplete, refuse_lfs_pointer

_LENGTH_BYTES = 8  # a file begins with its header's length
_MAX_HEADER_BYTES = 2**27
_TYPES = {name: Type[name] for name in ("F64", "F32", "F16", "BF16", "I64", "I32", "I16", "I8")}


class _Entry(msgspec.Struct):
    dtype: str
    shape: tuple[int, ...]
    data_offsets: tuple[int, int]


def read_tensors(source: ByteSource) -> list[Tensor]:
    """Returns a file's tensors. Raises ModelError if the file is damaged or incomplete.

    Tensors of other types, such as a quantised checkpoint's, are left out, because no family reads them.
    """
    start = source.read(0, min(source.size, 64))
    refuse_lfs_pointer(source.name, start)
    data_start = _LENGTH_BYTES + int.from_bytes(start[:_LENGTH_BYTES], "little")
    if data_start > min(source.size, _MAX_HEADER_BYTES):
        raise incomplete(source.name, "it is cut short or damaged within its header")
    try:
        listed = msgspec.json.decode(source.read(_LENGTH_BYTES, data_start - _LENGTH_BYTES), type=dict)
        listed.pop("__metadata__", None)
        entries = msgspec.convert(listed, dict[str, _Entry])
    except (msgspec.DecodeError, UnicodeError) as error:
        raise incomplete(source.name, f"it is cut short or damaged ({error})") from None
    needed = data_start + max((entry.data_offsets[1] for entry in entries.values()), default=0)
    if needed > source.size:
        raise incomplete(source.name, f"it is cut short, at {source.size:,} of {needed:,} bytes")
    tensors = []
    for name, entry in entries.items():
        if entry.dtype in _TYPES and all(entry.shape):
            first, end = entry.data_offsets
            tensor = Tensor(name, entry.shape or (1,), _TYPES[entry.dtype], source, data_start + first)
            if first < 0 or tensor.nbytes != end - first:
                raise ModelError(f"{source.name} is damaged: the size of {name} is not that of its shape.")
            tensors.append(tensor)
    return tensors
