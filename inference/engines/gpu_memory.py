"""The default KV budget of a stage on a GPU."""

from typing import Any

from inference.models.errors import ModelError
from inference.spec import StageSpec

_GIB = 2**30
_USABLE = 0.9  # the share of a GPU's memory to use, like vLLM's default gpu_memory_utilization
_WORKSPACE_BYTES = 2 * _GIB  # a stage's CUDA context, activations, graphs and logits
_QUANTISED_OVERHEAD = 1.1  # scales and zero points


def _bits(quantisation: dict[str, Any]) -> int:
    """Returns the bits of a quantised weight.

    AWQ and GPTQ state them at the top level, and compressed-tensors for each group of layers. FP8 states
    none, and has 8.
    """
    groups = (quantisation.get("config_groups") or {}).values()
    stated = [weights["num_bits"] for group in groups if (weights := group.get("weights"))]
    return int(max(stated, default=quantisation.get("bits", 8)))


def weight_bytes(config: Any, dtype: str) -> int:
    """Estimates the size of a model's weights from its configuration alone.

    The weights may not be at hand: the head node has none, and a stage lacks those of the other stage.
    """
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
    """Returns a stage's KV budget on each of its GPUs. `free` is measured before its weights are loaded.

    The stages on a GPU split evenly what their weights leave. That share is worked out from the total memory,
    because the other stages may be loading just now. The free memory only caps the share, in case other
    programs hold some. Raises ModelError if nothing is left.
    """
    own_bytes = spec.weight_bytes / spec.tensor_parallel + _WORKSPACE_BYTES
    others_bytes = spec.neighbour_bytes + (spec.gpu_stages - 1) * _WORKSPACE_BYTES
    even_share = (_USABLE * total - own_bytes - others_bytes) / spec.gpu_stages
    available = free - (1 - _USABLE) * total - own_bytes
    budget = min(even_share, available)
    if budget <= 0:
        needed = own_bytes + others_bytes
        raise ModelError(
            f"{spec.model} leaves no room for KV: {free / _GIB:.1f} of {total / _GIB:.1f} GiB are free, "
            f"and the GPU's stages need about {needed / _GIB:.1f} for weights and workspace. "
            "Take a quantised model, raise verify.tensor_parallel, or set kv_memory_mb."
        )
    return int(budget)


def budget_on_gpu(spec: StageSpec) -> int:
    """Returns `kv_bytes` for whichever of the stage's GPUs has the least free memory."""
    import torch

    return kv_bytes(spec, *min(torch.cuda.mem_get_info(index) for index in range(spec.tensor_parallel)))
