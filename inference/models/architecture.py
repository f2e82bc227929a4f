"""The decoder family that the torch engine runs, read from a model's configuration."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from inference.models import ModelError

FAMILIES = ("llama", "mistral", "qwen2", "qwen3")
# The others (dynamic, longrope) change with the sequence's length, which would outdate cached keys.
STATIC_ROPES = ("default", "linear", "llama3", "yarn")


@dataclass(frozen=True)
class Architecture:
    hidden: int
    ffn: int
    heads: int
    kv_heads: int
    head_dim: int
    context: int
    norm_eps: float
    windows: tuple[int, ...]  # how far back each layer attends
    frequencies: tuple[float, ...]
    rope_scale: float
    tied: bool

    @property
    def layers(self) -> int:
        return len(self.windows)

    def rotation(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """RoPE's cosines and sines, with the angles rounded to fp32 as transformers does."""
        angles = positions.astype(np.float32)[:, None] * np.array(self.frequencies, np.float32)
        return np.cos(angles) * self.rope_scale, np.sin(angles) * self.rope_scale


def read_config(name: str, folder: Path) -> Any:
    from transformers import AutoConfig

    if not (folder / "config.json").exists():
        if gguf := min(folder.glob("*.gguf"), default=None):
            raise ModelError(f"{name} has no config.json. For a GGUF model give the file, such as {gguf}.")
        raise ModelError(f"{name} has no config.json.")
    try:
        return AutoConfig.from_pretrained(folder, trust_remote_code=False)
    except Exception as error:
        raise ModelError(f"The configuration of {name} can't be read: {error}") from error


def architecture_of(name: str, config: Any) -> Architecture:
    """Refuses, by name, whatever the torch engine would not compute exactly."""
    from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

    def refuse(what: str) -> ModelError:
        return ModelError(f"The torch engine can't run {name} exactly: it uses {what}.")

    if config.model_type not in FAMILIES:
        raise refuse(f"the architecture {config.model_type}, not one of {', '.join(FAMILIES)}")
    if any(not kind.endswith("ForCausalLM") for kind in config.architectures or []):
        raise refuse(f"the head of {config.architectures[0]}")
    if quantization := getattr(config, "quantization_config", None):
        raise refuse(f"{quantization.get('quant_method')} quantization")
    if config.hidden_act not in ("silu", "swish"):
        raise refuse(f"the activation {config.hidden_act}")
    if not getattr(config, "is_causal", True):
        raise refuse("bidirectional attention")
    rope = config.rope_parameters
    same_at_any_length = rope["rope_type"] == "longrope" and rope["short_factor"] == rope["long_factor"]
    if rope["rope_type"] not in STATIC_ROPES and not same_at_any_length:
        raise refuse(f"{rope['rope_type']} RoPE scaling")
    if rope.get("partial_rotary_factor", 1.0) != 1.0:
        raise refuse("partial_rotary_factor")

    head_dim = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    if rope["rope_type"] == "default":
        import torch

        steps = torch.arange(0, head_dim, 2, dtype=torch.float) / head_dim
        frequencies, rope_scale = 1.0 / rope["rope_theta"] ** steps, 1.0
    else:
        frequencies, rope_scale = ROPE_INIT_FUNCTIONS[rope["rope_type"]](config)

    context = config.max_position_embeddings
    sliding = [config.model_type == "mistral"] * config.num_hidden_layers
    if config.model_type.startswith("qwen"):
        sliding = [kind == "sliding_attention" for kind in config.layer_types]
    return Architecture(
        hidden=config.hidden_size,
        ffn=config.intermediate_size,
        heads=config.num_attention_heads,
        kv_heads=config.num_key_value_heads,
        head_dim=head_dim,
        context=context,
        norm_eps=config.rms_norm_eps,
        windows=tuple((slides and config.sliding_window) or context for slides in sliding),
        frequencies=tuple(frequencies.tolist()),
        rope_scale=float(rope_scale),
        tied=config.tie_word_embeddings,
    )
