"""A checkpoint's tensors, read a few rows at a time so that loading never holds two copies of a model.

torch is imported only by the methods that return its tensors. The tuned engine calls none of them.
"""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from gguf import GGMLQuantizationType as Type

from inference.models.checkpoint import checkpoint_tensors
from inference.models.errors import ModelError
from inference.models.gguf.names import TensorLayout
from inference.models.network.steps import Matrix, Vector
from inference.models.tensors import PRECISIONS, LocalFile, Tensor, decode, narrowed, read_rows, widened

if TYPE_CHECKING:
    import torch

EMBEDDING, HEAD, NORM = "model.embed_tokens.weight", "lm_head.weight", "model.norm.weight"

# Matches the prefixes under which a multimodal checkpoint keeps its text model.
_TEXT_MODEL = re.compile(r"^(model\.language_model\.(?:model\.)?|language_model\.model\.)")
_STACKED_EXPERTS = re.compile(r"(.*\bexperts)\.(gate_up|down)_proj")
# This many weights are handled at a time, so that they stay in the CPU's cache and need no large buffer.
PIECE_WEIGHTS = 2**20
_CACHED_ROWS = 1024  # how many decoded rows of an embedding are kept
_MAX_CACHED_READ = 16  # a read of more rows, such as a prompt's, is decoded at once and bypasses that cache
_MAX_SPREAD = 4  # rows are read one by one if they span more than this many times their number


def _by_text_model_names(tensor: Tensor) -> dict[str, Tensor]:
    """Names a file's tensor as a text-only model would. Stacked experts become a tensor each."""
    name = _TEXT_MODEL.sub("model.", tensor.name).removeprefix("language_model.")
    stacked = _STACKED_EXPERTS.fullmatch(name)
    if not stacked:
        return {name: tensor}
    parts = stacked[2].split("_")  # ["gate", "up"] or ["down"]
    experts, height, inputs = tensor.shape
    matrix = replace(tensor, shape=(height // len(parts), inputs))
    names = [f"{stacked[1]}.{expert}.{part}_proj.weight" for expert in range(experts) for part in parts]
    return {
        expert_name: replace(matrix, offset=tensor.offset + index * matrix.nbytes)
        for index, expert_name in enumerate(names)
    }


class Weights:
    """The tensors of a safetensors checkpoint, under transformers' names. Subclasses read other sources."""

    def __init__(self, folder: Path, tied: bool = False, tensors: Sequence[Tensor] = ()) -> None:
        """If `tied`, the embedding serves as the output layer when the checkpoint has none.

        Any `tensors` take the place of those in the folder's files.
        """
        self.folder = folder
        self.tied = tied
        self.tensors: dict[str, Tensor] = {}
        self._stored_as: dict[str, TensorLayout] = {}  # for tensors that the file holds in another form
        tensors = tensors or checkpoint_tensors(folder)
        if not tensors:
            raise ModelError(f"{folder} has no model.safetensors. Pickled weights aren't loaded.")
        for tensor in tensors:
            self.tensors |= _by_text_model_names(tensor)

    @property
    def files(self) -> dict[str, Path]:
        return {name: Path(tensor.source.name) for name, tensor in self.tensors.items()}

    @property
    def identity(self) -> str:
        """A string that changes whenever any of the files does."""
        sources = {tensor.source for tensor in self.tensors.values()}
        local = [source for source in sources if isinstance(source, LocalFile)]
        return repr(sorted((str(Path(file.name).resolve()), file.size, file.written_at) for file in local))

    def digest(self) -> str:
        """Returns a digest of the tensors' content, which does not depend on where their files are."""
        sources = {tensor.source for tensor in self.tensors.values()}
        # Any other source is made of a worker's pieces, and its name has their digest.
        digests = {file: file.digest() if isinstance(file, LocalFile) else file.name for file in sources}
        places = sorted(
            (name, digests[tensor.source], tensor.offset) for name, tensor in self.tensors.items()
        )
        return hashlib.sha256(ascii(places).encode()).hexdigest()

    @property
    def precision(self) -> str:
        """The name of the checkpoint's floating-point type, going by its embedding."""
        return PRECISIONS.get(self.stored(EMBEDDING).type, "float32")

    @property
    def dtype(self) -> "torch.dtype":
        import torch

        dtype: torch.dtype = getattr(torch, self.precision)
        return dtype

    def __contains__(self, name: object) -> bool:
        return name in self.tensors

    def stored(self, name: str) -> Tensor:
        """Returns a tensor as its file holds it. Raises ModelError if the checkpoint lacks it."""
        if name == HEAD and self.tied and name not in self:
            name = EMBEDDING
        if name not in self:
            raise ModelError(f"{self.folder} lacks the tensor {name}.")
        return self.tensors[name]

    def place(self, name: str) -> tuple[str, int, int]:
        """Returns a key that is equal for two matrices if they are the same rows of the same file."""
        return self.stored(name).source.name, self.stored(name).offset, self.height(name)

    def layout(self, name: str) -> TensorLayout:
        return self._stored_as.get(name) or TensorLayout(name)

    def precision_of(self, name: str) -> str:
        """Returns the floating-point type to which a tensor's values are rounded when they are read."""
        return PRECISIONS.get(self.stored(name).type, "float32")

    def input_order(self, name: str) -> np.ndarray | None:
        """Returns each column's index within `pieces`, or None if the columns are in transformers' order.

        Quantised blocks can't be rearranged, so an engine must reorder the matrix's input instead.
        """
        return self.layout(name).inputs

    def height(self, name: str) -> int:
        order = self.layout(name).rows
        return self.stored(name).shape[0] if order is None else len(order)

    def _raw_rows(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Returns the undecoded bytes of some rows of a matrix. `rows` count in transformers' order."""
        tensor = self.stored(name)
        order = self.layout(name).rows
        file_rows = rows if order is None else order[rows]
        first, end = int(file_rows.min()), int(file_rows.max()) + 1
        if end - first > _MAX_SPREAD * len(file_rows):
            return np.concatenate([read_rows(tensor, row, row + 1) for row in file_rows.tolist()])
        span = read_rows(tensor, first, end)
        return span if np.array_equal(file_rows, np.arange(first, end)) else span[file_rows - first]

    def pieces(self, name: str, multiple: int = 1) -> Iterator[tuple[int, np.ndarray]]:
        """Yields a matrix's bytes a few rows at a time, as (index of the first row, bytes).

        Each piece starts at a multiple of `multiple` rows.
        """
        rows = self.height(name)
        step = max(PIECE_WEIGHTS // self.stored(name).shape[1] // multiple, 1) * multiple
        for start in range(0, rows, step):
            yield start, self._raw_rows(name, np.arange(start, min(start + step, rows)))

    def _decoded(self, name: str, raw: np.ndarray) -> np.ndarray:
        """Converts raw rows to float32 values that have been rounded to the tensor's precision."""
        tensor = self.stored(name)
        precision = self.precision_of(name)
        floats = decode(tensor, raw)
        if PRECISIONS.get(tensor.type) == precision:
            return floats
        return widened(narrowed(floats, precision), precision)

    def rows_in(self, precision: str, name: str, start: int, stop: int) -> np.ndarray:
        """Returns a range of a matrix's rows in `precision`, in the form that `narrowed` gives."""
        layout = self.layout(name)
        if layout.restore:
            return narrowed(self.floats(name)[start:stop], precision)
        raw = self._raw_rows(name, np.arange(start, stop))
        if PRECISIONS.get(self.stored(name).type) == self.precision_of(name) == precision:
            rows = raw.view(np.float32 if precision == "float32" else np.uint16)
        else:
            rows = narrowed(self._decoded(name, raw), precision)
        return rows if layout.inputs is None else rows[:, layout.inputs]

    def floats(self, name: str) -> np.ndarray:
        """Returns all of a small tensor, in float32."""
        tensor = self.stored(name)
        layout = self.layout(name)
        raw = read_rows(tensor, 0, math.prod(tensor.shape[:-1]))
        # The converter computed a changed tensor in float32. Rounding it again would only lose more.
        decoded = decode(tensor, raw) if layout.restore else self._decoded(name, raw)
        whole = decoded.reshape(tensor.shape)
        if layout.rows is not None:
            whole = whole[layout.rows]
        return layout.restore(whole) if layout.restore else whole

    def ids(self, name: str) -> np.ndarray:
        """Returns a vector of integers, such as a distilled draft's vocabulary."""
        tensor = self.stored(name)
        return read_rows(tensor, 0, 1).ravel().view(f"i{tensor.row_bytes // tensor.shape[0]}")

    def row_reader(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        """Returns a function that reads chosen rows of a matrix in float32. Unread rows take no memory."""

        def read(rows: np.ndarray) -> np.ndarray:
            return self._decoded(name, self._raw_rows(name, rows))

        # Decoding a row with cold caches takes a few percent of a small model's pass, and tokens recur.
        @lru_cache(_CACHED_ROWS)
        def read_one(row: int) -> np.ndarray:
            return read(np.array([row]))

        def read_with_cache(rows: np.ndarray) -> np.ndarray:
            if len(rows) > _MAX_CACHED_READ:
                return read(rows)
            return np.concatenate([*map(read_one, rows.tolist())])

        return read_with_cache

    def check_size(self, matrix: Matrix) -> None:
        """Raises ModelError unless each part of the matrix has the shape that the network expects."""
        for name, height in zip(matrix.names, matrix.heights, strict=True):
            actual = (self.height(f"{name}.weight"), *self.stored(f"{name}.weight").shape[1:])
            self._check_size(name, actual, (height, matrix.inputs))

    def bias(self, matrix: Matrix) -> np.ndarray | None:
        names = [f"{name}.bias" for name in matrix.names]
        return np.concatenate([*map(self.floats, names)]) if names[0] in self else None

    def values(self, vector: Vector) -> np.ndarray:
        """Returns a vector in float32, with its offset added."""
        values = self.floats(vector.name).ravel()
        self._check_size(vector.name, values.shape, (vector.size,))
        return np.asarray(values + np.float32(vector.offset))

    def _check_size(self, name: str, actual: tuple[int, ...], expected: tuple[int, ...]) -> None:
        if actual != expected:
            raise ModelError(f"In {self.folder}, {name} has the shape {actual}, and should have {expected}.")

    def __getitem__(self, name: str) -> "torch.Tensor":
        """Returns a whole tensor in torch, in transformers' layout."""
        import torch

        tensor = self.stored(name)
        precision = self.precision_of(name)
        dtype = getattr(torch, precision)
        if self.layout(name).restore:
            return torch.tensor(self.floats(name))
        if tensor.type == Type.I32:
            return torch.tensor(self.ids(name))
        if len(tensor.shape) != 2:
            return torch.tensor(self.floats(name), dtype=dtype)
        matrix = torch.empty((self.height(name), tensor.shape[1]), dtype=dtype)
        bits = matrix.view(torch.uint8).numpy()
        step = max(PIECE_WEIGHTS // tensor.shape[1], 1)
        for start in range(0, len(matrix), step):
            rows = self.rows_in(precision, name, start, min(start + step, len(matrix)))
            bits[start : start + step] = np.ascontiguousarray(rows).view(np.uint8)
        return matrix

    def _fused(self, names: Sequence[str]) -> "tuple[torch.Tensor, torch.Tensor | None]":
        import torch

        parts = [self[f"{name}.weight"] for name in names]
        weight = torch.cat(parts) if len(parts) > 1 else parts[0]
        if f"{names[0]}.bias" not in self:
            return weight, None
        return weight, torch.cat([self[f"{name}.bias"] for name in names])

    def matrix(self, matrix: Matrix) -> "tuple[torch.Tensor, torch.Tensor | None]":
        """Returns a fused matrix's weight in torch, and its bias if it has one."""
        self.check_size(matrix)
        return self._fused(matrix.names)

    def vector(self, vector: Vector) -> "torch.Tensor":
        import torch

        return torch.from_numpy(self.values(vector))
