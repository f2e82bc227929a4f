"""A checkpoint's tensors, read one at a time so that loading never holds two copies of a model."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from inference.models import ModelError
from inference.models.damage import incomplete, refuse_lfs_pointer
from inference.models.network.steps import Matrix, Vector

EMBEDDING, HEAD, NORM = "model.embed_tokens.weight", "lm_head.weight", "model.norm.weight"
# The four matrix products of a Llama layer, and the projections that are fused into each.
FUSED = (
    ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    ("self_attn.o_proj",),
    ("mlp.gate_proj", "mlp.up_proj"),
    ("mlp.down_proj",),
)
LAYER_NORMS = ("input_layernorm", "post_attention_layernorm")
HEAD_NORMS = ("self_attn.q_norm", "self_attn.k_norm")

# Where a multimodal checkpoint keeps its text model.
_TEXT_MODEL = re.compile(r"^(model\.language_model\.(?:model\.)?|language_model\.model\.)")
_STACKED_EXPERTS = re.compile(r"(.*\bexperts)\.(gate_up|down)_proj")


class _Place(NamedTuple):
    key: str  # in its file
    part: tuple[int, slice] | None = None  # of a stack of experts: which, and which of its rows


def _places(key: str, shape: list[int]) -> dict[str, _Place]:
    """A file's tensor, by the names that a text model with separate experts would have for it."""
    name = _TEXT_MODEL.sub("model.", key).removeprefix("language_model.")
    if not (stacked := _STACKED_EXPERTS.fullmatch(name)):
        return {name: _Place(key)}
    parts = stacked[2].split("_")
    height = shape[1] // len(parts)
    return {
        f"{stacked[1]}.{expert}.{part}_proj.weight": _Place(
            key, (expert, slice(at * height, (at + 1) * height))
        )
        for expert in range(shape[0])
        for at, part in enumerate(parts)
    }


class Weights:
    def __init__(self, folder: Path, tied: bool = False) -> None:
        self.folder, self.tied = folder, tied
        self.borrowed: dict[str, torch.Tensor] = {}  # a distilled draft's share of its verifier
        files = set(folder.glob("model*.safetensors"))
        if (index := folder / "model.safetensors.index.json").exists():
            files = {folder / name for name in json.loads(index.read_text())["weight_map"].values()}
        if not files:
            raise ModelError(f"{folder} has no model.safetensors. Pickled weights aren't loaded.")
        self.files: dict[str, Path] = {}
        self._places: dict[str, _Place] = {}
        for file in files:
            try:
                with safe_open(file, "pt") as tensors:
                    for key in tensors.keys():  # noqa: SIM118
                        places = _places(key, tensors.get_slice(key).get_shape())
                        self._places |= places
                        self.files |= dict.fromkeys(places, file)
            except OSError as error:
                raise ModelError(f"{file} is missing or can't be read: {error}") from error
            except SafetensorError as error:
                with file.open("rb") as stream:
                    refuse_lfs_pointer(file, stream.read(64))
                raise incomplete(file, f"it is cut short or damaged ({error})") from error

    @property
    def dtype(self) -> torch.dtype:
        return self[EMBEDDING].dtype

    def __contains__(self, name: object) -> bool:
        return name in self.files

    def __getitem__(self, name: str) -> torch.Tensor:
        if name in self.borrowed:
            return self.borrowed[name]
        if name == HEAD and self.tied and name not in self:
            name = EMBEDDING
        if name not in self:
            raise ModelError(f"{self.folder} lacks the tensor {name}.")
        key, part = self._places[name]
        with safe_open(self.files[name], "pt") as tensors:
            tensor: torch.Tensor = tensors.get_tensor(key)
        return tensor[part] if part else tensor

    def height(self, name: str) -> int:
        return len(self[name])

    def row_reader(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        """Gives chosen rows of a matrix in float32. The others take no memory."""
        matrix = self[name]  # mapped from its file
        if matrix.dtype == torch.bfloat16:  # which numpy lacks: it is the top half of a float32
            halves = matrix.view(torch.uint16).numpy()
            return lambda rows: (halves[rows].astype(np.uint32) << 16).view(np.float32)
        floats = matrix.numpy()
        return lambda rows: floats[rows].astype(np.float32)

    def projection(self, layer: int, parts: Iterable[str]) -> tuple[torch.Tensor, torch.Tensor | None]:
        """The stacked weights of `parts`, and their biases if they have any."""
        return self._fused([f"model.layers.{layer}.{part}" for part in parts])

    def _fused(self, names: Sequence[str]) -> tuple[torch.Tensor, torch.Tensor | None]:
        parts = [self[f"{name}.weight"] for name in names]
        weight = torch.cat(parts) if len(parts) > 1 else parts[0]
        if f"{names[0]}.bias" not in self:
            return weight, None
        return weight, torch.cat([self[f"{name}.bias"] for name in names])

    def matrix(self, matrix: Matrix) -> tuple[torch.Tensor, torch.Tensor | None]:
        weight, bias = self._fused(matrix.names)
        self._check_size(" + ".join(matrix.names), tuple(weight.shape), (matrix.outputs, matrix.inputs))
        return weight, bias

    def vector(self, vector: Vector) -> torch.Tensor:
        """In float32."""
        values = self[vector.name].float().flatten()
        self._check_size(vector.name, tuple(values.shape), (vector.size,))
        return values + vector.offset

    def _check_size(self, name: str, found: tuple[int, ...], expected: tuple[int, ...]) -> None:
        if found != expected:
            raise ModelError(f"In {self.folder}, {name} has the shape {found}, and should have {expected}.")

    def norms(self, layers: int, parts: tuple[str, str]) -> torch.Tensor | None:
        """Shaped [layer, part, width]; None if the model has no such norms."""
        if parts == HEAD_NORMS and f"model.layers.0.{parts[0]}.weight" not in self:
            return None
        found = [self[f"model.layers.{i}.{part}.weight"] for i in range(layers) for part in parts]
        return torch.stack(found).view(layers, 2, -1)
