"""A GGUF file's tensors, under transformers' names and in its order of rows."""

import copy
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from gguf import GGMLQuantizationType as Type

from inference.models.gguf.config import model_config, model_tensors
from inference.models.gguf.file import GgufFile, decode, read_rows
from inference.models.gguf.header import Tensor
from inference.models.gguf.names import Stored
from inference.models.weights import EMBEDDING, HEAD, Weights

FLOAT_TYPES = {Type.F32: torch.float32, Type.F16: torch.float16, Type.BF16: torch.bfloat16}
_GEMMA_EXPERT = re.compile(r"(model\.layers\.\d+\.experts)\.(\d+)\.(\w+)_proj\.weight")
_PIECE_WEIGHTS = 2**20  # handled at a time: they stay in cache, and a large head needs no large buffer
_KEPT_ROWS, _FEW_ROWS = 1024, 16  # of an embedding. A prompt has more, and is decoded at once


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
        located = model_tensors(file, config)
        self.tensors = {name: each.tensor for name, each in located.items()}
        self._stored_as = {name: each.stored for name, each in located.items()}
        self.folder, self.tied, self.borrowed = path, config["tie_word_embeddings"], {}
        self.files = dict.fromkeys(self.tensors, path)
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

    def _how(self, name: str) -> Stored:
        return self._stored_as.get(name, Stored(name))

    def input_order(self, name: str) -> np.ndarray | None:
        """Where each column lies in `pieces`, if not in its place. Quantised blocks can't be rearranged."""
        return self._how(name).inputs

    def pieces(self, name: str, multiple: int = 1) -> Iterator[tuple[int, np.ndarray]]:
        """A matrix's bytes, some rows at a time, each with its first row: a multiple of `multiple`."""
        tensor, order = self.stored(name), self._how(name).rows
        rows, inputs = tensor.shape
        reordered = None if order is None else read_rows(tensor, 0, rows)[order]
        step = max(_PIECE_WEIGHTS // inputs // multiple, 1) * multiple
        for start in range(0, rows, step):
            stop = min(start + step, rows)
            yield start, read_rows(tensor, start, stop) if reordered is None else reordered[start:stop]

    def __getitem__(self, name: str) -> torch.Tensor:
        tensor, how = self.stored(name), self._how(name)
        if len(tensor.shape) == 1 or how.restore:
            whole = decode(tensor, read_rows(tensor, 0, math.prod(tensor.shape[:-1]))).reshape(tensor.shape)
            whole = whole if how.rows is None else whole[how.rows]
            # Restored values were made in float32, and rounding them again would only lose more.
            return torch.tensor(how.restore(whole)) if how.restore else torch.tensor(whole, dtype=self.dtype)
        matrix = torch.empty(tensor.shape, dtype=self.dtype)
        for start, raw in self.pieces(name):
            matrix[start : start + len(raw)] = torch.tensor(decode(tensor, raw))
        return matrix if how.inputs is None else matrix[:, how.inputs]

    def checkpoint(self) -> Iterator[tuple[str, torch.Tensor]]:
        """All tensors, as the model's safetensors release has them. Gemma's has its experts stacked."""
        stacks: dict[str, list[str]] = defaultdict(list)
        for name in self.files:
            if expert := _GEMMA_EXPERT.fullmatch(name):
                stacks[f"{expert[1]}.{'down' if expert[3] == 'down' else 'gate_up'}_proj"].append(name)
            else:
                yield name, self[name].contiguous()
        for stack, names in stacks.items():
            names.sort(key=lambda name: (int(name.split(".")[-3]), name))
            experts = int(names[-1].split(".")[-3]) + 1
            yield stack, torch.cat([self[name] for name in names]).unflatten(0, (experts, -1))

    def height(self, name: str) -> int:
        return self.stored(name).shape[0]

    def row_reader(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        tensor, order = self.stored(name), self._how(name).rows

        def read(rows: np.ndarray) -> np.ndarray:
            places = rows if order is None else order[rows]
            raw = np.concatenate([read_rows(tensor, place, place + 1) for place in places.tolist()])
            floats = decode(tensor, raw)
            if self.dtype == torch.float32:
                return floats
            return torch.from_numpy(floats).to(self.dtype).float().numpy()

        # Decoding a row with cold caches takes a few percent of a small model's pass, and tokens recur.
        kept = lru_cache(_KEPT_ROWS)(lambda row: read(np.array([row])))
        return lambda rows: (
            np.concatenate([*map(kept, rows.tolist())]) if len(rows) <= _FEW_ROWS else read(rows)
        )
