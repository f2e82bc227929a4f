"""Reads a GGUF file's metadata in the terms of a transformers configuration."""

import re
from typing import Any

import numpy as np

from inference.models.errors import ModelError
from inference.models.gguf.file import GgufFile
from inference.models.tensors import decode, read_rows

Config = dict[str, Any]
ROPE_FACTORS = "rope_freqs.weight"
_DEFAULT_ROPE_BASE = 10_000.0
_LARGEST_SIZE = 2**24  # no model comes near it, and a damaged one must not become an array
_YARN_KEYS = {
    "yarn_attn_factor": "attention_factor",
    "yarn_beta_fast": "beta_fast",
    "yarn_beta_slow": "beta_slow",
}
# Keys that would change the result, with the one value at which they don't.
_NEUTRAL = {
    "attention.causal": True,
    "attention.scale": 0,
    "pooling_type": 0,
    "rope.scaling.alpha": 0,
    "rope.scaling.attn_factor": 1,
    "rope.scaling.yarn_ext_factor": 1,
    "rope.scaling.yarn_log_multiplier": 0,
}

# Keys that need not be read: they repeat what tensors or other keys say, or are of no text model's pass.
_HARMLESS = re.compile(
    r"vocab_size|feed_forward_length|rope\.(dimension_sections|mrope_\w+|freq_base_swa)|mrope_sections|"
    r"rope\.scaling\.(type|finetuned|original_context_length|yarn_\w+)|attention\.sliding_window_pattern|"
    r"expert_(used_count|feed_forward_length)|(vision|audio|mm)\..*|\w+_token_id|n_deepstack_layers"
)


class Keys:
    """Those under the architecture's name. Whatever a configuration could not express is refused."""

    def __init__(self, file: GgufFile) -> None:
        self.file, self._prefix = file, f"{file.architecture}."
        self._read = {"attention.layer_norm_rms_epsilon"}
        # Blocks for multi-token prediction follow the model's own, which does not need them.
        self.layers = self.size("block_count") - self.get("nextn_predict_layers", 0)
        if not 0 < self.layers <= len(file.tensors):
            raise ModelError(
                f"{file.name} has {len(file.tensors)} tensors, which can't make {self.layers} layers."
            )

    def refusal(self, what: str) -> ModelError:
        return ModelError(f"Tandem can't run {self.file.name} exactly: it uses {what}.")

    def get(self, key: str, default: Any = None) -> Any:
        self._read.add(key)
        return self.file.metadata.get(self._prefix + key, default)

    def _required(self, key: str) -> Any:
        self._read.add(key)
        return self.file[self._prefix + key]

    def refuse_unread(self) -> None:
        """Call once the configuration is made. A key that nothing has asked for may change the pass."""
        for name, value in self.file.metadata.items():
            key = name.removeprefix(self._prefix)
            if key != name and value and key not in self._read and not _HARMLESS.fullmatch(key):
                raise self.refusal(f"{name} = {str(value)[:80]}, which Tandem does not know")

    def expect(self, key: str, value: Any) -> None:
        """Or none."""
        if self.get(key, value) != value:
            raise self.refusal(f"{self._prefix}{key} = {self.get(key)}, where only {value} is run")

    def size(self, key: str, default: int | None = None) -> int:
        value = self._required(key) if default is None else self.get(key, default)
        if not isinstance(value, int) or value < 1 or (value > _LARGEST_SIZE and "context" not in key):
            raise self.refusal(f"{self._prefix}{key} = {value}, which is not one size")
        return value

    def each_layer(self, key: str) -> list[int]:
        value = self._required(key)
        values = value[: self.layers] if isinstance(value, list) else [value] * self.layers
        if len(values) < self.layers or not all(isinstance(each, int) for each in values):
            raise self.refusal(f"{self._prefix}{key} = {value}, which is not a number for each layer")
        return values

    def experts(self) -> tuple[int, int, int]:
        """How many there are, how many a token takes, and the width of one."""
        return (
            self.size("expert_count"),
            self.size("expert_used_count"),
            self.size("expert_feed_forward_length"),
        )

    @property
    def head_dim(self) -> int:
        return self.size(
            "attention.key_length", self.size("embedding_length") // self.size("attention.head_count")
        )

    def decoder(self, model_type: str, head: str, kv_heads: int = 0, turned: int = 0) -> Config:
        """What all families have. `turned` is how much of a head RoPE turns, if not all."""
        file, heads = self.file, self.size("attention.head_count")
        for key, neutral in _NEUTRAL.items():
            self.expect(key, neutral)
        self.expect("attention.value_length", self.head_dim)
        self.expect("rope.dimension_count", turned or self.head_dim)
        return {
            "model_type": model_type,
            "architectures": [head],
            "vocab_size": len(file["tokenizer.ggml.tokens"]),
            "hidden_size": self.size("embedding_length"),
            "num_hidden_layers": self.layers,
            "num_attention_heads": heads,
            "num_key_value_heads": kv_heads or self.size("attention.head_count_kv", heads),
            "head_dim": self.head_dim,
            "max_position_embeddings": self.size("context_length"),
            "rms_norm_eps": file[f"{self._prefix}attention.layer_norm_rms_epsilon"],
            "tie_word_embeddings": "output.weight" not in file.tensors,
            "bos_token_id": file.metadata.get("tokenizer.ggml.bos_token_id"),
            "eos_token_id": file.metadata.get("tokenizer.ggml.eos_token_id"),
        }

    @property
    def rope_base(self) -> Any:
        return self.get("rope.freq_base", _DEFAULT_ROPE_BASE)

    def rope_divisors(self, factor: float = 1.0) -> list[float] | None:
        """One for each frequency, if the file has them."""
        if not (tensor := self.file.tensors.get(ROPE_FACTORS)):
            return None
        if tensor.shape != (shape := (self.head_dim // 2,)):
            raise ModelError(
                f"In {self.file.name}, {tensor.name} has the shape {tensor.shape}, and should have {shape}."
            )
        return list((decode(tensor, read_rows(tensor, 0, 1))[0] * np.float32(factor)).tolist())

    def sliding_rope(self) -> Config:
        """Of layers with a window, where those have their own."""
        return {"rope_type": "default", "rope_theta": self.get("rope.freq_base_swa", _DEFAULT_ROPE_BASE)}

    def rope(self) -> Config:
        rope, context = {"rope_theta": self.rope_base}, self.size("context_length")
        kind = self.get("rope.scaling.type", "linear")
        factor = self.get("rope.scaling.factor") or self.get("rope.scale_linear") or 1.0
        if kind == "none":
            kind, factor = "linear", 1.0
        if kind not in ("linear", "yarn") or (kind == "yarn" and ROPE_FACTORS in self.file.tensors):
            raise self.refusal(f"{kind} RoPE scaling")

        if divisors := self.rope_divisors(factor):
            # Llama 3's files have these. transformers has such lists only in longrope, which is static when
            # its two lists are one.
            rope |= {"short_factor": divisors, "long_factor": divisors}
            return rope | {
                "rope_type": "longrope",
                "factor": 1.0,
                "original_max_position_embeddings": context,
            }
        if factor == 1:
            return rope | {"rope_type": "default"}
        rope |= {"rope_type": kind, "factor": factor}
        if kind == "yarn":
            rope["original_max_position_embeddings"] = self.size(
                "rope.scaling.original_context_length", context
            )
            given = {name: self.get(f"rope.scaling.{key}") for key, name in _YARN_KEYS.items()}
            rope |= {name: value for name, value in given.items() if value is not None}
        return rope
