"""The folder that `tandem distill` writes: a few Llama layers that share the verifier's embeddings."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter, ValidationError

from inference.models.errors import ModelError
from inference.models.families import llama
from inference.models.families.family import AttentionShape
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.network.network import Network
from inference.models.network.steps import Rope, Value
from inference.models.sources.resolve import open_weights
from inference.models.weights import EMBEDDING, HEAD, NORM, Weights

CONFIG, HEAD_CONFIG = "tandem-draft.json", "tandem-head.json"  # a folder has one of the two
VERSION = 1  # the format version of both files
VOCABULARY = "vocabulary"  # the tensor that lists the token of each row of the pruned output layer
# A model's fingerprint covers this many rows of its embedding, its final norm and these parts of layer 0.
_FINGERPRINT_ROWS = 16
_FINGERPRINT_PARTS = ("self_attn.v_proj", "mlp.down_proj", "linear_attn.in_proj_z", "mlp.experts.0.down_proj")


@dataclass(frozen=True)
class DraftConfig:
    """The contents of a distilled draft's or head's JSON file. All other sizes are the verifier's."""

    version: int
    model: str  # the verifier's name when the draft was made, which only messages use
    model_fingerprint: str
    tokenizer_fingerprint: str
    layers: int
    ffn: int
    rope_theta: float
    window: int  # attention reaches no further back than it did in training
    acceptance: float  # measured on held-out answers
    trained_tokens: int

    def run_layers(self, net: Builder, x: Value, verifier: Architecture) -> Value:
        """Passes `x` through the draft's layers and its final norm.

        These are plain Llama layers whatever the verifier's family, because `Student` trains those.
        """
        head_dim = verifier.head_dim
        rope = Rope(tuple(self.rope_theta ** (-index / head_dim) for index in range(0, head_dim, 2)))
        attention = AttentionShape(verifier.heads, verifier.kv_heads, head_dim, rope)
        for _ in net.layers(self.layers):
            llama.add_attention(net, x, attention, self.window, qk_norm=False)
            llama.add_mlp(net, x, self.ffn)
        return net.norm(x, "norm")

    def with_network(self, verifier: Architecture, network: Network) -> Architecture:
        """Returns the architecture of a draft or a head that has these layers and computes `network`."""
        return replace(verifier, layers=self.layers, ffn=self.ffn, network=network)

    def architecture(self, verifier: Architecture) -> Architecture:
        """Returns the architecture of a distilled draft. `heads/trained.py` builds that of a head."""
        net = Builder(verifier.norm_eps)
        output = self.run_layers(net, net.embed("embed_tokens", verifier.hidden), verifier)
        return self.with_network(verifier, net.finish(output))

    def save(self, folder: Path, name: str = CONFIG) -> None:
        (folder / name).write_text(json.dumps(asdict(self), indent=2) + "\n")


def read_draft_config(folder: Path, name: str = CONFIG) -> DraftConfig | None:
    """Reads a distilled draft's or head's configuration. Returns None for any other kind of model."""
    file = folder / name
    if not file.exists():
        return None
    try:
        fields = json.loads(file.read_bytes())
        if isinstance(fields, dict) and fields.get("version") != VERSION:
            raise ModelError(
                f"{file} has format version {fields.get('version')}; this release reads {VERSION}."
            )
        return TypeAdapter(DraftConfig).validate_python(fields)
    except (json.JSONDecodeError, UnicodeError, ValidationError) as error:
        raise ModelError(f"{file} is damaged: {error}") from error


def _fingerprinted_tensors(weights: Weights) -> list[str]:
    """Returns the names of the tensors that a fingerprint covers, apart from the embedding."""
    candidates = [f"model.layers.0.{part}.weight" for part in _FINGERPRINT_PARTS]
    return [NORM, *(name for name in candidates if name in weights)]


def _first_rows(weights: Weights, name: str) -> np.ndarray:
    if len(weights.stored(name).shape) == 1:
        return weights.floats(name)[:_FINGERPRINT_ROWS]
    return weights.rows_in("float32", name, 0, min(_FINGERPRINT_ROWS, weights.height(name)))


def model_fingerprint(path: Path) -> str:
    """Hashes a few rows from both ends and the inside of a model, which is enough to tell fine-tunes apart.

    `path` is a folder or a GGUF file. A GGUF file has the same fingerprint as the folder it expands to.
    """
    weights = open_weights(path)
    samples = [
        weights.row_reader(EMBEDDING)(np.arange(_FINGERPRINT_ROWS)),
        *(_first_rows(weights, name) for name in _fingerprinted_tensors(weights)),
    ]
    return hashlib.sha256(b"".join(rows.astype(np.float16).tobytes() for rows in samples)).hexdigest()[:32]


def write_excerpt(verifier: Path, tied: bool, folder: Path) -> None:
    """Writes all that a distilled draft reads of its verifier: the embeddings and the fingerprinted rows."""
    from safetensors.torch import save_file

    weights = open_weights(verifier, tied)
    tensors = {name: weights[name] for name in (EMBEDDING, HEAD) if name in weights}
    tensors |= {name: weights[name][:_FINGERPRINT_ROWS] for name in _fingerprinted_tensors(weights)}
    save_file({name: tensor.clone() for name, tensor in tensors.items()}, folder / "model.safetensors")


def check_sizes(draft: Path, config: DraftConfig, verifier: str, shape: Architecture, width: int) -> None:
    """Raises ModelError unless the draft has this verifier's attention sizes, and only ids below `width`."""
    weights = open_weights(draft)
    actual = [
        weights.stored(f"model.layers.0.self_attn.{part}.weight").shape for part in ("q_proj", "k_proj")
    ]
    expected = [(heads * shape.head_dim, shape.hidden) for heads in (shape.heads, shape.kv_heads)]
    if actual != expected or weights.ids(VOCABULARY).max() >= width:
        raise ModelError(f"{draft} was made for {config.model}, which has other sizes than {verifier}.")


def other_weights_note(config: DraftConfig, verifier: Path) -> str | None:
    """Returns a warning if the draft was distilled from other weights than this verifier's, or else None.

    Such a draft may still run, because no draft can change the text.
    """
    if config.model_fingerprint == model_fingerprint(verifier):
        return None
    return f"distilled from {config.model}, whose weights differ, so fewer of its tokens may be accepted"
