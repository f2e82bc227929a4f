"""What a model family must provide, and helpers that read transformers' configurations."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

from inference.models.gguf.metadata import ConfigDict, MetadataReader
from inference.models.gguf.names import TensorLayout
from inference.models.network.architecture import Architecture
from inference.models.network.network import Network
from inference.models.network.steps import Activation, Rope

# These are transformers' names for the types of attention layer.
SLIDING, FULL = "sliding_attention", "full_attention"

_ACTIVATIONS = {"silu": Activation.SILU, "swish": Activation.SILU, "gelu_pytorch_tanh": Activation.GELU}
# Dynamic RoPE changes with the sequence's length, so cached keys would go stale. LongRoPE changes only once,
# and `_exact_context` ends the context before that.
_STATIC_ROPES = ("default", "linear", "llama3", "yarn", "proportional", "longrope")


class UnsupportedError(Exception):
    """The torch engine can't compute a model exactly. The message completes the sentence "it uses ..."."""


class ResolvedConfig(SimpleNamespace):
    """Stands in for a transformers configuration on a guest. `resolved_config.py` writes and reads it."""

    ropes: dict[str, Rope]  # keyed by layer type, or by "" if all layers have the same RoPE

    def get_text_config(self) -> "ResolvedConfig":
        return self


class Family(NamedTuple):
    """One family of models, in both of the formats that Tandem reads."""

    # These are transformers' names for the family, and for any multimodal model that wraps it.
    model_types: tuple[str, ...]
    # Builds the forward pass from the text model's configuration, or raises UnsupportedError.
    describe: Callable[[Any], Architecture]
    # These are the values of `general.architecture` in the family's GGUF files.
    gguf_architectures: tuple[str, ...]
    # Makes the fields of a transformers configuration from a GGUF file's metadata.
    config_from_gguf: Callable[[MetadataReader], ConfigDict]
    # Returns the layout of each tensor, keyed by its name in a GGUF file without the prefix "blk.N.".
    gguf_tensors: Callable[[ConfigDict], Mapping[str, TensorLayout]]


class AttentionShape(NamedTuple):
    """The sizes and the RoPE of an attention layer."""

    heads: int
    kv_heads: int
    head_dim: int
    rope: Rope | None  # None for a layer with no position embedding

    @property
    def query_width(self) -> int:
        return self.heads * self.head_dim

    @property
    def kv_width(self) -> int:
        return self.kv_heads * self.head_dim


def require_activation(name: str, expected: Activation) -> None:
    """Raises UnsupportedError unless `name` is transformers' name for the `expected` activation."""
    if _ACTIVATIONS.get(name) is not expected:
        raise UnsupportedError(f"the activation {name}")


def head_dim_of(config: Any) -> int:
    return int(getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads)


def layer_types_of(config: Any, *allowed: str) -> list[str]:
    """Returns each layer's type. Raises UnsupportedError for a type that is not `allowed`."""
    if unknown := set(config.layer_types) - set(allowed):
        raise UnsupportedError(f"layers of {min(unknown)}")
    return list(config.layer_types)


def _resolved_rope(config: ResolvedConfig, layer_type: str | None) -> Rope:
    rope = config.ropes[layer_type or ""]
    if 2 * len(rope.frequencies) > head_dim_of(config):  # the kernels would write past the end of the head
        raise UnsupportedError("more RoPE frequencies than a head has room for")
    return rope


def rope_of(config: Any, layer_type: str | None = None, may_be_partial: bool = False) -> Rope:
    """Computes a model's RoPE frequencies as transformers does, but with the same bits on every CPU.

    Give `layer_type` if each type of layer has its own RoPE. Set `may_be_partial` if the family may rotate
    only a part of each head.
    """
    if isinstance(config, ResolvedConfig):
        return _resolved_rope(config, layer_type)
    import torch
    from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

    from inference.models.rounded_powers import RoundedPowers

    parameters = config.rope_parameters[layer_type] if layer_type else config.rope_parameters
    rope_type = parameters["rope_type"]
    rotary_share = parameters.get("partial_rotary_factor", 1.0)
    if rope_type not in _STATIC_ROPES:
        raise UnsupportedError(f"{rope_type} RoPE scaling")
    if rotary_share != 1.0 and not (may_be_partial or rope_type == "proportional"):
        raise UnsupportedError("partial_rotary_factor")
    if rope_type != "default":
        with RoundedPowers():
            frequencies, scale = ROPE_INIT_FUNCTIONS[rope_type](config, layer_type=layer_type)
        return Rope(tuple(frequencies.tolist()), float(scale))
    rotary_dim = int(head_dim_of(config) * rotary_share)
    exponents = torch.arange(0, rotary_dim, 2, dtype=torch.float) / rotary_dim
    with RoundedPowers():
        frequencies = 1.0 / parameters["rope_theta"] ** exponents
    return Rope(tuple(frequencies.tolist()))


def attention_shape_of(config: Any, rope: Rope | None) -> AttentionShape:
    return AttentionShape(config.num_attention_heads, config.num_key_value_heads, head_dim_of(config), rope)


def _exact_context(config: Any) -> int:
    """Returns the model's context. Under LongRoPE, it ends where transformers changes to the long factors."""
    rope = config.rope_parameters
    if rope.get("rope_type") == "longrope" and rope["short_factor"] != rope["long_factor"]:
        return int(rope["original_max_position_embeddings"])
    return int(config.max_position_embeddings)


def build_architecture(config: Any, network: Network, ffn: int) -> Architecture:
    """Joins a finished network with the sizes that its configuration states."""
    return Architecture(
        hidden=config.hidden_size,
        ffn=ffn,
        layers=config.num_hidden_layers,
        heads=config.num_attention_heads,
        kv_heads=config.num_key_value_heads,
        head_dim=head_dim_of(config),
        context=_exact_context(config),
        norm_eps=config.rms_norm_eps,
        tied=config.tie_word_embeddings,
        network=network,
    )
