"""The families of models that the torch engine runs. Each is one file, listed here."""

from collections.abc import Container
from dataclasses import replace
from typing import Any

from inference.models.families import gemma3, gemma4, llama, qwen3_5, qwen3_moe
from inference.models.families.family import UnsupportedError
from inference.models.network.architecture import Architecture
from inference.models.network.network import Network

_FAMILIES = (llama.FAMILY, gemma3.FAMILY, gemma4.FAMILY, qwen3_moe.FAMILY, qwen3_5.FAMILY)
BY_MODEL_TYPE = {name: family for family in _FAMILIES for name in family.model_types}
BY_GGUF_ARCHITECTURE = {name: family for family in _FAMILIES for name in family.gguf_architectures}


def text_architecture(config: Any) -> Architecture:
    """Of a multimodal checkpoint, only the text model runs."""
    if not (family := BY_MODEL_TYPE.get(config.model_type)):
        known = ", ".join(name for name in BY_MODEL_TYPE if not name.endswith("_text"))
        raise UnsupportedError(f"the architecture {config.model_type}, not one of {known}")
    text = config.get_text_config()
    if BY_MODEL_TYPE.get(text.model_type) is not family:
        raise UnsupportedError(f"the text model {text.model_type} within {config.model_type}")
    for head in config.architectures or ():
        if not head.endswith(("ForCausalLM", "ForConditionalGeneration")):
            raise UnsupportedError(f"the head of {head}")
    if quantization := getattr(config, "quantization_config", None):
        raise UnsupportedError(f"{quantization.get('quant_method')} quantization")
    if not getattr(text, "is_causal", True):
        raise UnsupportedError("bidirectional attention")
    shape = family.describe(text)
    return replace(shape, tied=shape.tied or getattr(config, "tie_word_embeddings", False))


def network_of(shape: Architecture, tensors: Container[str] = ()) -> Network:
    """A Llama-like model has norms on its heads if its checkpoint's `tensors` do."""
    return shape.network or llama.network(shape, head_norms=llama.FIRST_HEAD_NORM in tensors)
