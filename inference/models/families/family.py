"""What a family must say about itself, and help with reading transformers' configurations."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

from inference.models.gguf.keys import Config, Keys
from inference.models.gguf.names import Stored
from inference.models.network.architecture import STATIC_ROPES, Architecture
from inference.models.network.network import Network
from inference.models.network.steps import Activation, Rope

_ACTIVATIONS = {"silu": Activation.SILU, "swish": Activation.SILU, "gelu_pytorch_tanh": Activation.GELU}


class UnsupportedError(Exception):
    """Its text completes "it uses ..."."""


class ResolvedConfig(SimpleNamespace):
    """Stands for a configuration of transformers', as `settled.py` reads it."""

    ropes: dict[str, Rope]  # by the type of layer, or by "" if all have the same

    def get_text_config(self) -> "ResolvedConfig":
        return self


class Family(NamedTuple):
    model_types: tuple[str, ...]  # transformers' names for it, with those of any multimodal wrapper
    describe: Callable[[Any], Architecture]  # from the configuration of the text model
    gguf_architectures: tuple[str, ...]
    config_from_gguf: Callable[[Keys], Config]
    gguf_tensors: Callable[[Config], Mapping[str, Stored]]  # by their names in a file, less "blk.N."


def activation_named(name: str, *allowed: Activation) -> Activation:
    if (activation := _ACTIVATIONS.get(name)) is None or activation not in allowed:
        raise UnsupportedError(f"the activation {name}")
    return activation


def head_dim_of(config: Any) -> int:
    return int(getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads)


def layer_types(config: Any, *allowed: str) -> list[str]:
    if unknown := set(config.layer_types) - set(allowed):
        raise UnsupportedError(f"layers of {min(unknown)}")
    return list(config.layer_types)


def _settled_rope(config: ResolvedConfig, layer_type: str | None) -> Rope:
    rope = config.ropes[layer_type or ""]
    if 2 * len(rope.frequencies) > head_dim_of(config):  # the kernels would write beyond it
        raise UnsupportedError("more RoPE frequencies than a head has room for")
    return rope


def rope_of(config: Any, layer_type: str | None = None, may_be_partial: bool = False) -> Rope:
    if isinstance(config, ResolvedConfig):
        return _settled_rope(config, layer_type)
    import torch
    from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

    given = config.rope_parameters[layer_type] if layer_type else config.rope_parameters
    kind, turned_share = given["rope_type"], given.get("partial_rotary_factor", 1.0)
    same_at_any_length = kind == "longrope" and given["short_factor"] == given["long_factor"]
    if kind not in STATIC_ROPES and not same_at_any_length:
        raise UnsupportedError(f"{kind} RoPE scaling")
    if turned_share != 1.0 and not (may_be_partial or kind == "proportional"):
        raise UnsupportedError("partial_rotary_factor")
    if kind != "default":
        frequencies, scale = ROPE_INIT_FUNCTIONS[kind](config, layer_type=layer_type)
        return Rope(tuple(frequencies.tolist()), float(scale))
    turned = int(head_dim_of(config) * turned_share)
    frequencies = 1.0 / given["rope_theta"] ** (torch.arange(0, turned, 2, dtype=torch.float) / turned)
    return Rope(tuple(frequencies.tolist()))


def sizes_of(
    config: Any, ffn: int, rope: Rope, window: Callable[[int], int | None], network: Network | None = None
) -> Architecture:
    """`window` gives that of a layer, if it has one."""
    context = config.max_position_embeddings
    return Architecture(
        hidden=config.hidden_size,
        ffn=ffn,
        heads=config.num_attention_heads,
        kv_heads=config.num_key_value_heads,
        head_dim=head_dim_of(config),
        context=context,
        norm_eps=config.rms_norm_eps,
        windows=tuple(window(layer) or context for layer in range(config.num_hidden_layers)),
        frequencies=rope.frequencies,
        rope_scale=rope.scale,
        tied=config.tie_word_embeddings,
        network=network,
    )
