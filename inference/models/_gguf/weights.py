"""A GGUF file's tensors, under transformers' names and in its order of rows."""

import copy
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from gguf import GGMLQuantizationType as Type

from inference.models._gguf.config import model_config, model_tensors
from inference.models._gguf.file import GgufFile, decode, read_rows
from inference.models._gguf.header import Tensor
from inference.models.weights import EMBEDDING, HEAD, Weights

FLOAT_TYPES = {Type.F32: torch.float32, Type.F16: torch.float16, Type.BF16: torch.bfloat16}
_PIECE_WEIGHTS = 2**20  # handled at a time: they stay in cache, and a large head needs no large buffer


def expanded_dtype(tensors: Iterable[Tensor]) -> torch.dtype:
    """float16, or what an F32 or BF16 file has."""
    types = {tensor.type for tensor in tensors} - {Type.F32}
    if not types:
        return torch.float32
    return torch.bfloat16 if types == {Type.BF16} else torch.float16


class GgufWeights(Weights):
    """A tensor is expanded to `dtype` when it is asked for by name."""

    def __init__(self, path: Path) -> None:
        file = GgufFile(path)
        config = model_config(file)
        self.tensors = model_tensors(file, config)
        self.folder, self.tied, self.borrowed = path, config["tie_word_embeddings"], {}
        self.files = dict.fromkeys(self.tensors, path)
        self._rotary_head_dim = config["head_dim"] if file.architecture == "llama" else 0
        self.quantised = any(tensor.type not in FLOAT_TYPES for tensor in self.tensors.values())
        self._dtype = expanded_dtype(self.tensors.values())

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    def unrounded(self) -> "GgufWeights":
        """The same, expanded to float32."""
        exact = copy.copy(self)
        exact._dtype = torch.float32
        return exact

    def stored(self, name: str) -> Tensor:
        return self.tensors[EMBEDDING if name == HEAD and self.tied else name]

    def _order(self, name: str) -> np.ndarray | None:
        """Where each row lies in the file, if not in its place.

        RoPE turns pairs of rows. In a llama file the two are neighbours; in transformers they lie half a
        head apart.
        """
        if not self._rotary_head_dim or not ("q_proj" in name or "k_proj" in name):
            return None
        pairs = np.arange(self.stored(name).shape[0]).reshape(-1, self._rotary_head_dim // 2, 2)
        return pairs.swapaxes(1, 2).ravel()

    def pieces(self, name: str, multiple: int = 1) -> Iterator[tuple[int, np.ndarray]]:
        """A matrix's bytes, some rows at a time, each with its first row: a multiple of `multiple`."""
        tensor, order = self.stored(name), self._order(name)
        rows, inputs = tensor.shape
        reordered = None if order is None else read_rows(tensor, 0, rows)[order]
        step = max(_PIECE_WEIGHTS // inputs // multiple, 1) * multiple
        for start in range(0, rows, step):
            stop = min(start + step, rows)
            yield start, read_rows(tensor, start, stop) if reordered is None else reordered[start:stop]

    def __getitem__(self, name: str) -> torch.Tensor:
        tensor = self.stored(name)
        if len(tensor.shape) == 1:
            vector, order = decode(tensor, read_rows(tensor, 0, 1))[0], self._order(name)
            return torch.tensor(vector if order is None else vector[order], dtype=self.dtype)
        matrix = torch.empty(tensor.shape, dtype=self.dtype)
        for start, raw in self.pieces(name):
            matrix[start : start + len(raw)] = torch.tensor(decode(tensor, raw))
        return matrix

    def height(self, name: str) -> int:
        return self.stored(name).shape[0]

    def row_reader(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        tensor, order = self.stored(name), self._order(name)

        def read(rows: np.ndarray) -> np.ndarray:
            places = rows if order is None else order[rows]
            raw = np.concatenate([read_rows(tensor, place, place + 1) for place in places.tolist()])
            floats = decode(tensor, raw)
            if self.dtype == torch.float32:
                return floats
            return torch.from_numpy(floats).to(self.dtype).float().numpy()

        return read
