"""The folder that `tandem distill` writes: a few layers that borrow the verifier's embeddings."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import TypeAdapter, ValidationError

from inference.models.errors import ModelError
from inference.models.network.architecture import Architecture
from inference.models.sources.resolve import open_weights

if TYPE_CHECKING:
    from inference.models.weights import Weights

CONFIG, HEAD_CONFIG = "tandem-draft.json", "tandem-head.json"  # a folder has one of the two
VERSION = 1  # of either
VOCABULARY = "vocabulary"  # the tensor that gives the token of each row of the cut head
_SAMPLED_ROWS = 16  # of each tensor in a fingerprint
_SAMPLED_PARTS = ("self_attn.v_proj", "mlp.down_proj", "linear_attn.in_proj_z", "mlp.experts.0.down_proj")


@dataclass(frozen=True)
class DraftConfig:
    version: int
    model: str  # the verify model's name when the draft was made; for messages only
    model_fingerprint: str
    tokenizer_fingerprint: str
    layers: int
    ffn: int
    rope_theta: float
    window: int  # attention reaches no further than it did in training
    acceptance: float  # on held-out answers
    trained_tokens: int

    def architecture(self, verifier: Architecture) -> Architecture:
        size = verifier.head_dim
        return replace(
            verifier,
            ffn=self.ffn,
            windows=(self.window,) * self.layers,
            rope_scale=1.0,
            frequencies=tuple(self.rope_theta ** (-i / size) for i in range(0, size, 2)),
            network=None,
        )

    def save(self, folder: Path, name: str = CONFIG) -> None:
        (folder / name).write_text(json.dumps(asdict(self), indent=2) + "\n")


def read_draft_config(folder: Path, name: str = CONFIG) -> DraftConfig | None:
    """None if the folder holds another kind of model."""
    if not (file := folder / name).exists():
        return None
    try:
        fields = json.loads(file.read_bytes())
        if isinstance(fields, dict) and (version := fields.get("version")) != VERSION:
            raise ModelError(f"{file} has format version {version}; this release reads {VERSION}.")
        return TypeAdapter(DraftConfig).validate_python(fields)
    except (json.JSONDecodeError, UnicodeError, ValidationError) as error:
        raise ModelError(f"{file} is damaged: {error}") from error


def _sampled(weights: "Weights") -> list[str]:
    """The tensors in a fingerprint, beside the embedding."""
    from inference.models.weights import NORM

    return [NORM, *(name for part in _SAMPLED_PARTS if (name := f"model.layers.0.{part}.weight") in weights)]


def _first_rows(weights: "Weights", name: str) -> np.ndarray:
    if len(weights.stored(name).shape) == 1:
        return weights.floats(name)[:_SAMPLED_ROWS]
    return weights.rows_in("float32", name, 0, min(_SAMPLED_ROWS, weights.height(name)))


def model_fingerprint(folder: Path) -> str:
    """A few rows from both ends and the inside of a model: enough to tell fine-tunes apart.

    `folder` may also be a GGUF file, which has the fingerprint of its expansion.
    """
    from inference.models.weights import EMBEDDING

    weights = open_weights(folder)
    samples = [
        weights.row_reader(EMBEDDING)(np.arange(_SAMPLED_ROWS)),
        *(_first_rows(weights, name) for name in _sampled(weights)),
    ]
    return hashlib.sha256(b"".join(rows.astype(np.float16).tobytes() for rows in samples)).hexdigest()[:32]


def write_excerpt(verifier: Path, tied: bool, folder: Path) -> None:
    """All that a distilled draft reads of its verifier: the embeddings, and the rows of the fingerprint."""
    from safetensors.torch import save_file

    from inference.models.weights import EMBEDDING, HEAD

    weights = open_weights(verifier, tied)
    tensors = {name: weights[name] for name in (EMBEDDING, HEAD) if name in weights}
    tensors |= {name: weights[name][:_SAMPLED_ROWS] for name in _sampled(weights)}
    save_file({name: tensor.clone() for name, tensor in tensors.items()}, folder / "model.safetensors")


def check_sizes(draft: Path, config: DraftConfig, verifier: str, shape: Architecture, width: int) -> None:
    """A draft's layer has the attention sizes of the model that taught it, and some of that one's ids."""
    weights, attention = open_weights(draft), "model.layers.0.self_attn"
    found = [weights.stored(f"{attention}.{part}_proj.weight").shape for part in "qk"]
    wanted = [(heads * shape.head_dim, shape.hidden) for heads in (shape.heads, shape.kv_heads)]
    if found != wanted or weights.ids(VOCABULARY).max() >= width:
        raise ModelError(f"{draft} was made for {config.model}, which has other sizes than {verifier}.")


def other_weights_note(config: DraftConfig, verifier: Path) -> str | None:
    """Such a draft may run, because no draft can change the text."""
    if config.model_fingerprint == model_fingerprint(verifier):
        return None
    return f"distilled from {config.model}, whose weights differ, so fewer of its tokens may be accepted"
