"""Reads a GGUF file's metadata in the terms of a transformers configuration."""

import re
from typing import Any

import numpy as np

from inference.models.errors import ModelError
from inference.models.gguf.file import GgufFile
from inference.models.tensors import decode, read_rows

ConfigDict = dict[str, Any]  # the fields of a transformers configuration, as in config.json
ROPE_FACTORS = "rope_freqs.weight"
SHORT_ROPE_FACTORS, LONG_ROPE_FACTORS = "rope_factors_short.weight", "rope_factors_long.weight"
ROPE_TENSORS = (
    ROPE_FACTORS,
    SHORT_ROPE_FACTORS,
    LONG_ROPE_FACTORS,
)  # These become part of the configuration.
_DEFAULT_ROPE_BASE = 10_000.0
_LARGEST_SIZE = 2**24  # no real model comes near this, and a damaged size must not allocate a huge array
_YARN_KEYS = {
    "yarn_attn_factor": "attention_factor",
    "yarn_beta_fast": "beta_fast",
    "yarn_beta_slow": "beta_slow",
}
# Each of these keys would change the result, unless it has the value given here or the family has read it.
_NEUTRAL = {
    "attention.causal": True,
    "attention.scale": 0,
    "pooling_type": 0,
    "rope.scaling.alpha": 0,
    "rope.scaling.attn_factor": 1,
    "rope.scaling.yarn_ext_factor": 1,
    "rope.scaling.yarn_log_multiplier": 0,
}

# These keys need not be read. They repeat what tensors or other keys say, or don't affect the text model.
_HARMLESS = re.compile(
    r"vocab_size|feed_forward_length|rope\.(dimension_sections|mrope_\w+|freq_base_swa)|mrope_sections|"
    r"rope\.scaling\.(type|finetuned|original_context_length|yarn_\w+)|attention\.sliding_window_pattern|"
    r"expert_(used_count|feed_forward_length)|(vision|audio|mm)\..*|\w+_token_id|n_deepstack_layers"
)


class MetadataReader:
    """Reads the keys under a file's architecture, such as `llama.block_count`, without that prefix.

    It records which keys were read, so that `refuse_unread` can refuse a file with a feature that we lack.
    """

    def __init__(self, file: GgufFile) -> None:
        self.file = file
        self._prefix = f"{file.architecture}."
        self._read = {"attention.layer_norm_rms_epsilon"}
        # The last blocks may be for multi-token prediction, which the model itself does not need.
        self.layers = self.size("block_count") - self.get("nextn_predict_layers", 0)
        if not 0 < self.layers <= len(file.tensors):
            raise ModelError(
                f"{file.name} has {len(file.tensors)} tensors, which can't make {self.layers} layers."
            )

    def refusal(self, feature: str) -> ModelError:
        return ModelError(f"Tandem can't run {self.file.name} exactly: it uses {feature}.")

    def get(self, key: str, default: Any = None) -> Any:
        self._read.add(key)
        return self.file.metadata.get(self._prefix + key, default)

    def _required(self, key: str) -> Any:
        self._read.add(key)
        return self.file[self._prefix + key]

    def refuse_unread(self) -> None:
        """Refuses a file with a key that nothing has read, since that key might change the forward pass.

        Call this once the configuration has been made.
        """
        for name, value in self.file.metadata.items():
            key = name.removeprefix(self._prefix)
            if key != name and value and key not in self._read and not _HARMLESS.fullmatch(key):
                raise self.refusal(f"{name} = {str(value)[:80]}, which Tandem does not know")

    def expect(self, key: str, value: Any) -> None:
        """Refuses the file if it has the key with any other value."""
        if self.get(key, value) != value:
            raise self.refusal(f"{self._prefix}{key} = {self.get(key)}, where only {value} is run")

    def size(self, key: str, default: int | None = None) -> int:
        """Returns a key that must be one positive integer. It must be present unless it has a `default`."""
        value = self._required(key) if default is None else self.get(key, default)
        if not isinstance(value, int) or value < 1 or (value > _LARGEST_SIZE and "context" not in key):
            raise self.refusal(f"{self._prefix}{key} = {value}, which is not one size")
        return value

    def per_layer(self, key: str) -> list[int]:
        """Returns a key's value for each layer. The file may give a list, or one number for all layers."""
        value = self._required(key)
        values = value[: self.layers] if isinstance(value, list) else [value] * self.layers
        if len(values) < self.layers or not all(isinstance(number, int) for number in values):
            raise self.refusal(f"{self._prefix}{key} = {value}, which is not a number for each layer")
        return values

    @property
    def head_dim(self) -> int:
        return self.size(
            "attention.key_length", self.size("embedding_length") // self.size("attention.head_count")
        )

    def decoder(
        self, model_type: str, model_class: str, kv_heads: int = 0, rotary_dim: int = 0
    ) -> ConfigDict:
        """Returns the fields that all families have.

        Give `kv_heads` if the file has no single number for it, and `rotary_dim` if RoPE rotates only a part
        of each head.
        """
        file = self.file
        heads = self.size("attention.head_count")
        for key, neutral in _NEUTRAL.items():
            if key not in self._read:
                self.expect(key, neutral)
        self.expect("attention.value_length", self.head_dim)
        self.expect("rope.dimension_count", rotary_dim or self.head_dim)
        return {
            "model_type": model_type,
            "architectures": [model_class],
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

    def rope_factors(self, name: str, rotary_dim: int) -> list[float]:
        """Returns a tensor that has a number for each RoPE frequency."""
        if name not in self.file.tensors:
            raise ModelError(f"{self.file.name} lacks the tensor {name}.")
        tensor, shape = self.file.tensors[name], (rotary_dim // 2,)
        if tensor.shape != shape:
            raise ModelError(
                f"In {self.file.name}, {name} has the shape {tensor.shape}, and should have {shape}."
            )
        return list(decode(tensor, read_rows(tensor, 0, 1))[0].tolist())

    def rope_divisors(self, factor: float = 1.0) -> list[float] | None:
        """Returns the divisor of each RoPE frequency, times `factor`, or None if the file has no divisors."""
        if ROPE_FACTORS not in self.file.tensors:
            return None
        divisors = np.array(self.rope_factors(ROPE_FACTORS, self.head_dim), np.float32)
        return list((divisors * np.float32(factor)).tolist())

    def sliding_rope(self) -> ConfigDict:
        """Returns the RoPE parameters of the sliding-window layers, for a family that has separate ones."""
        return {"rope_type": "default", "rope_theta": self.get("rope.freq_base_swa", _DEFAULT_ROPE_BASE)}

    def rope(self) -> ConfigDict:
        """Returns the configuration's `rope_parameters`."""
        rope = {"rope_theta": self.rope_base}
        context = self.size("context_length")
        kind = self.get("rope.scaling.type", "linear")
        factor = self.get("rope.scaling.factor") or self.get("rope.scale_linear") or 1.0
        if kind == "none":
            kind, factor = "linear", 1.0
        if kind not in ("linear", "yarn") or (kind == "yarn" and ROPE_FACTORS in self.file.tensors):
            raise self.refusal(f"{kind} RoPE scaling")

        if divisors := self.rope_divisors(factor):
            # Llama 3's files have divisors. transformers takes such a list only for longrope, which does not
            # depend on the sequence's length when its two lists are equal.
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
            yarn = {name: self.get(f"rope.scaling.{key}") for key, name in _YARN_KEYS.items()}
            rope |= {name: value for name, value in yarn.items() if value is not None}
        return rope
