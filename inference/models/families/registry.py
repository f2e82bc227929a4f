"""Lists the model families that the torch engine runs, and picks the one for a configuration."""

from dataclasses import replace
from typing import Any

from inference.models.families import gemma3, gemma4, granite, llama, olmo, phi3, qwen3_5, qwen3_moe, smollm3
from inference.models.families.family import Family, UnsupportedError
from inference.models.network.architecture import Architecture

_FAMILIES: list[Family] = [
    module.FAMILY for module in (llama, gemma3, gemma4, granite, olmo, phi3, qwen3_moe, qwen3_5, smollm3)
]
BY_MODEL_TYPE = {name: family for family in _FAMILIES for name in family.model_types}
BY_GGUF_ARCHITECTURE = {name: family for family in _FAMILIES for name in family.gguf_architectures}


def text_architecture(config: Any) -> Architecture:
    """Returns the architecture of a checkpoint's text model. Any image or audio encoder is left out."""
    family = BY_MODEL_TYPE.get(config.model_type)
    if not family:
        known = ", ".join(name for name in BY_MODEL_TYPE if not name.endswith("_text"))
        raise UnsupportedError(f"the architecture {config.model_type}, not one of {known}")
    text_config = config.get_text_config()
    if BY_MODEL_TYPE.get(text_config.model_type) is not family:
        raise UnsupportedError(f"the text model {text_config.model_type} within {config.model_type}")
    for model_class in config.architectures or ():
        if not model_class.endswith(("ForCausalLM", "ForConditionalGeneration")):
            raise UnsupportedError(f"the head of {model_class}")
    if quantization := getattr(config, "quantization_config", None):
        raise UnsupportedError(f"{quantization.get('quant_method')} quantization")
    if not getattr(text_config, "is_causal", True):
        raise UnsupportedError("bidirectional attention")
    shape = family.describe(text_config)
    return replace(shape, tied=shape.tied or getattr(config, "tie_word_embeddings", False))
