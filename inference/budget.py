"""Works out the memory that a stage's weights take, and how much is left for its KV."""

from inference.engine_choice import device_precision, is_quantised, is_tuned, resolve_device, tuned_precision
from inference.engines.gpu_memory import budget_on_gpu
from inference.engines.memory import default_kv_bytes, node_memory, parameters, usable_memory
from inference.models.errors import ModelError
from inference.models.network.architecture import Architecture
from inference.models.network.network import Network
from inference.models.weights import HEAD, Weights
from inference.spec import StageSpec

_ITEMSIZES = {"float32": 4, "float16": 2, "bfloat16": 2, "int8": 1}
_GIB = 2**30


def memory_for_layers(spec: StageSpec) -> int:
    """Returns the bytes that this machine has for the weights and the KV of the verify model's layers."""
    if resolve_device(spec) == "cpu":
        return int(usable_memory() * spec.node_share)
    import torch

    free_bytes, _ = torch.cuda.mem_get_info()
    return free_bytes // spec.gpu_stages


def head_network(spec: StageSpec) -> Network | None:
    return spec.head.shape.network if spec.head and spec.head.shape else None


def _refuse_weights_beyond_memory(spec: StageSpec, weight_bytes: int) -> None:
    """Raises ModelError if the machine can't hold the weights, before loading them would exhaust it."""
    memory = node_memory()
    if weight_bytes > memory:
        smaller = "a smaller model" if spec.dtype == "int4" else "dtype=int4, or a smaller model"
        raise ModelError(
            f"The weights of {spec.label or spec.model} need {weight_bytes / _GIB:,.1f} GiB, and this "
            f"machine has {memory / _GIB:,.1f} GiB of memory. Take {smaller}. Or split it over several "
            "machines, with verify.pipeline_parallel or --trust-guests."
        )


def kv_budget(spec: StageSpec, shape: Architecture, kv_itemsize: int, weight_bytes: int) -> int:
    """Returns the model's KV budget: the stage's, less the share that its head's KV takes.

    Raises ModelError if the weights don't fit in the machine's memory.
    """
    on_cpu = resolve_device(spec) == "cpu"
    if on_cpu:
        _refuse_weights_beyond_memory(spec, weight_bytes)
    if spec.kv_memory_mb is not None:
        budget = int(spec.kv_memory_mb * 2**20)
    elif on_cpu:
        budget = default_kv_bytes(shape, kv_itemsize, weight_bytes, spec.node_share)
    else:
        budget = budget_on_gpu(spec)
    head = head_network(spec)
    if not head or head.borrowed:
        return budget
    # The head holds KV for as many tokens as the model, so they split the budget by their KV widths.
    own_width = shape.network.kv_width or head.kv_width  # The last part of a split model may have no KV.
    share = own_width / (own_width + head.kv_width)
    return int(share * budget)


def memory_sizes(
    spec: StageSpec, shape: Architecture, weights: Weights, drafting: bool = False
) -> tuple[int, int]:
    """Returns the bytes that a network's weights take on this machine, and those of one element of its KV."""
    if not is_tuned(spec):
        itemsize = _ITEMSIZES[device_precision(spec, shape, weights, resolve_device(spec))]
        return parameters(shape, spec.model_width) * itemsize, itemsize
    if is_quantised(spec, weights):
        from inference.engines.cpu.quantised.engine import packed_bytes, recipe_for

        matrices = shape.network.all_matrices(weights.height(HEAD))
        weight_bytes, kv_type = packed_bytes(weights, matrices, recipe_for(spec.dtype, drafting)), "float16"
    else:
        itemsize = _ITEMSIZES[tuned_precision(spec, weights, drafting)]
        weight_bytes, kv_type = parameters(shape, spec.model_width) * itemsize, "float32"
    return weight_bytes, _ITEMSIZES["int8" if spec.kv_dtype == "int8" else kv_type]
