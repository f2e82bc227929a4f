"""A checkpoint's tensors, read some rows at a time so that loading never holds two copies of a model.

torch is imported only by the methods that return its tensors. The tuned engine calls none of them.
"""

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

# Where a multimodal checkpoint keeps its text model.
_TEXT_MODEL = re.compile(r"^(model\.language_model\.(?:model\.)?|language_model\.model\.)")
_STACKED_EXPERTS = re.compile(r"(.*\bexperts)\.(gate_up|down)_proj")
PIECE_WEIGHTS = 2**20  # handled at a time: they stay in cache, and a large head needs no large buffer
_KEPT_ROWS, _FEW_ROWS = 1024, 16  # of an embedding. A prompt has more, and is decoded at once
_SCATTERED = 4  # rows that are spread over this many times their number are read one by one


def _by_text_model_names(tensor: Tensor) -> dict[str, Tensor]:
    """A file's tensor, by the names that a text model with separate experts would have for it."""
    name = _TEXT_MODEL.sub("model.", tensor.name).removeprefix("language_model.")
    if not (stacked := _STACKED_EXPERTS.fullmatch(name)):
        return {name: tensor}
    parts, (experts, height, inputs) = stacked[2].split("_"), tensor.shape
    matrix = replace(tensor, shape=(height // len(parts), inputs))
    names = [f"{stacked[1]}.{expert}.{part}_proj.weight" for expert in range(experts) for part in parts]
    return {own: replace(matrix, offset=tensor.offset + at * matrix.nbytes) for at, own in enumerate(names)}


class Weights:
    def __init__(self, folder: Path, tied: bool = False) -> None:
        self.folder, self.tied = folder, tied
        self.tensors: dict[str, Tensor] = {}
        self._stored_as: dict[str, TensorLayout] = {}  # for tensors that the file holds in another form
        if not (tensors := checkpoint_tensors(folder)):
            raise ModelError(f"{folder} has no model.safetensors. Pickled weights aren't loaded.")
        for tensor in tensors:
            self.tensors |= _by_text_model_names(tensor)

    @property
    def files(self) -> dict[str, Path]:
        return {name: Path(tensor.source.name) for name, tensor in self.tensors.items()}

    @property
    def identity(self) -> str:
        """It changes whenever any of its files does."""
        sources = {tensor.source for tensor in self.tensors.values()}
        local = [source for source in sources if isinstance(source, LocalFile)]
        return repr(sorted((str(Path(each.name).resolve()), each.size, each.written_at) for each in local))

    @property
    def precision(self) -> str:
        return PRECISIONS.get(self.stored(EMBEDDING).type, "float32")

    @property
    def dtype(self) -> "torch.dtype":
        import torch

        dtype: torch.dtype = getattr(torch, self.precision)
        return dtype

    def __contains__(self, name: object) -> bool:
        return name in self.tensors

    def stored(self, name: str) -> Tensor:
        if name == HEAD and self.tied and name not in self:
            name = EMBEDDING
        if name not in self:
            raise ModelError(f"{self.folder} lacks the tensor {name}.")
        return self.tensors[name]

    def place(self, name: str) -> tuple[str, int, int]:
        """Equal for two matrices that are the same rows of the same file."""
        return self.stored(name).source.name, self.stored(name).offset, self.height(name)

    def how(self, name: str) -> TensorLayout:
        return self._stored_as.get(name) or TensorLayout(name)

    def precision_of(self, name: str) -> str:
        """What its values are given in."""
        return PRECISIONS.get(self.stored(name).type, "float32")

    def input_order(self, name: str) -> np.ndarray | None:
        """Where each column lies in `pieces`, if not in its place. Quantised blocks can't be rearranged."""
        return self.how(name).inputs

    def height(self, name: str) -> int:
        order = self.how(name).rows
        return self.stored(name).shape[0] if order is None else len(order)

    def _raw_rows(self, name: str, rows: np.ndarray) -> np.ndarray:
        tensor, order = self.stored(name), self.how(name).rows
        places = rows if order is None else order[rows]
        first, end = int(places.min()), int(places.max()) + 1
        if end - first > _SCATTERED * len(places):
            return np.concatenate([read_rows(tensor, place, place + 1) for place in places.tolist()])
        span = read_rows(tensor, first, end)
        return span if np.array_equal(places, np.arange(first, end)) else span[places - first]

    def pieces(self, name: str, multiple: int = 1) -> Iterator[tuple[int, np.ndarray]]:
        """A matrix's bytes, some rows at a time, each with its first row: a multiple of `multiple`."""
        rows = self.height(name)
        step = max(PIECE_WEIGHTS // self.stored(name).shape[1] // multiple, 1) * multiple
        for start in range(0, rows, step):
            yield start, self._raw_rows(name, np.arange(start, min(start + step, rows)))

    def _decoded(self, name: str, raw: np.ndarray) -> np.ndarray:
        tensor, precision = self.stored(name), self.precision_of(name)
        floats = decode(tensor, raw)
        if PRECISIONS.get(tensor.type) == precision:
            return floats
        return widened(narrowed(floats, precision), precision)

    def rows_in(self, precision: str, name: str, start: int, stop: int) -> np.ndarray:
        """Of a matrix, as `narrowed` gives them."""
        how = self.how(name)
        if how.restore:
            return narrowed(self.floats(name)[start:stop], precision)
        raw = self._raw_rows(name, np.arange(start, stop))
        if PRECISIONS.get(self.stored(name).type) == self.precision_of(name) == precision:
            rows = raw.view(np.float32 if precision == "float32" else np.uint16)
        else:
            rows = narrowed(self._decoded(name, raw), precision)
        return rows if how.inputs is None else rows[:, how.inputs]

    def floats(self, name: str) -> np.ndarray:
        """All of a small tensor, in float32."""
        tensor, how = self.stored(name), self.how(name)
        raw = read_rows(tensor, 0, math.prod(tensor.shape[:-1]))
        # Restored values were made in float32, and rounding them again would only lose more.
        whole = (decode(tensor, raw) if how.restore else self._decoded(name, raw)).reshape(tensor.shape)
        whole = whole if how.rows is None else whole[how.rows]
        return how.restore(whole) if how.restore else whole

    def ids(self, name: str) -> np.ndarray:
        """A distilled draft's vocabulary."""
        tensor = self.stored(name)
        return read_rows(tensor, 0, 1).ravel().view(f"i{tensor.row_bytes // tensor.shape[0]}")

    def row_reader(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        """Gives chosen rows of a matrix in float32. The others take no memory."""

        def read(rows: np.ndarray) -> np.ndarray:
            return self._decoded(name, self._raw_rows(name, rows))

        # Decoding a row with cold caches takes a few percent of a small model's pass, and tokens recur.
        kept = lru_cache(_KEPT_ROWS)(lambda row: read(np.array([row])))

        def read_or_recall(rows: np.ndarray) -> np.ndarray:
            return np.concatenate([*map(kept, rows.tolist())]) if len(rows) <= _FEW_ROWS else read(rows)

        return read_or_recall

    def check_size(self, matrix: Matrix) -> None:
        for name, height in zip(matrix.names, matrix.heights, strict=True):
            found = (self.height(f"{name}.weight"), *self.stored(f"{name}.weight").shape[1:])
            self._check_size(name, found, (height, matrix.inputs))

    def bias(self, matrix: Matrix) -> np.ndarray | None:
        names = [f"{name}.bias" for name in matrix.names]
        return np.concatenate([*map(self.floats, names)]) if names[0] in self else None

    def values(self, vector: Vector) -> np.ndarray:
        values = self.floats(vector.name).ravel()
        self._check_size(vector.name, values.shape, (vector.size,))
        return np.asarray(values + np.float32(vector.offset))

    def _check_size(self, name: str, found: tuple[int, ...], expected: tuple[int, ...]) -> None:
        if found != expected:
            raise ModelError(f"In {self.folder}, {name} has the shape {found}, and should have {expected}.")

    def __getitem__(self, name: str) -> "torch.Tensor":
        import torch

        tensor, precision = self.stored(name), self.precision_of(name)
        dtype = getattr(torch, precision)
        if self.how(name).restore:
            return torch.tensor(self.floats(name))
        if tensor.type == Type.I32:
            return torch.tensor(self.ids(name))
        if len(tensor.shape) != 2:
            return torch.tensor(self.floats(name), dtype=dtype)
        matrix = torch.empty((self.height(name), tensor.shape[1]), dtype=dtype)
        bits, step = matrix.view(torch.uint8).numpy(), max(PIECE_WEIGHTS // tensor.shape[1], 1)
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
        self.check_size(matrix)
        return self._fused(matrix.names)

    def vector(self, vector: Vector) -> "torch.Tensor":
        import torch

        return torch.from_numpy(self.values(vector))
