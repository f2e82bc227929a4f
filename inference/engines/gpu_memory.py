"""The KV budget of a stage on a GPU, when it was given none."""

from typing import Any

from inference.models.errors import ModelError
from inference.spec import StageSpec

_GIB = 2**30
_USABLE = 0.9  # of a GPU's memory, as vLLM has it by default
_WORKSPACE_BYTES = 2 * _GIB  # a stage's CUDA context, activations, graphs and logits
_QUANTISED_OVERHEAD = 1.1  # scales and zero points


def _bits(quantisation: dict[str, Any]) -> int:
    """AWQ and GPTQ say it at the top, compressed-tensors for each group of layers, and FP8 not at all."""
    groups = (quantisation.get("config_groups") or {}).values()
    stated = [weights["num_bits"] for group in groups if (weights := group.get("weights"))]
    return int(max(stated, default=quantisation.get("bits", 8)))


def weight_bytes(config: Any, dtype: str) -> int:
    """From the configuration alone: the head has no weights, and a stage does not have its neighbour's."""
    import torch
    from transformers import AutoModel

    text = config.get_text_config()
    with torch.device("meta"):
        model = AutoModel.from_config(text)
    embeddings = model.get_input_embeddings().weight.numel()
    layers = sum(parameter.numel() for parameter in model.parameters()) - embeddings
    itemsize = (getattr(torch, dtype, None) or config.dtype or torch.float16).itemsize
    quantised = getattr(config, "quantization_config", None)
    layer_itemsize = _QUANTISED_OVERHEAD * _bits(quantised) / 8 if quantised else itemsize
    tied = getattr(text, "tie_word_embeddings", False)
    return int(layers * layer_itemsize + embeddings * (1 if tied else 2) * itemsize)


def kv_bytes(spec: StageSpec, free: int, total: int) -> int:
    """For each of its GPUs, before its weights are loaded.

    The stages on a GPU split evenly what their weights leave. That share is reckoned from the total, since
    the others may be loading just now. What is free only caps it, for when other programs hold memory.
    """
    own = spec.weight_bytes / spec.tensor_parallel + _WORKSPACE_BYTES
    others = spec.neighbour_bytes + (spec.gpu_stages - 1) * _WORKSPACE_BYTES
    budget = min((_USABLE * total - own - others) / spec.gpu_stages, free - (1 - _USABLE) * total - own)
    if budget <= 0:
        raise ModelError(
            f"{spec.model} leaves no room for KV: {free / _GIB:.1f} of {total / _GIB:.1f} GiB are free, "
            f"and the GPU's stages need about {(own + others) / _GIB:.1f} for weights and workspace. "
            "Take a quantised model, raise verify.tensor_parallel, or set kv_memory_mb."
        )
    return int(budget)


def budget_on_gpu(spec: StageSpec) -> int:
    import torch

    return kv_bytes(spec, *min(torch.cuda.mem_get_info(index) for index in range(spec.tensor_parallel)))
