"""Builds a stage from its spec: its engine, device and precision. The tuned path imports no torch."""

import ctypes
import logging
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from inference.cache.disk_cache import DiskCache
from inference.cache.model_runner import ModelRunner
from inference.cache.recurrent import runner_for
from inference.drafter.drafter import Drafter
from inference.engines.cpu.features import SUPPORTED
from inference.engines.cpu.quantised.recipes import INTEGER_TYPES
from inference.engines.gpu_memory import budget_on_gpu
from inference.engines.interface import Engine, Tuned
from inference.engines.memory import default_kv_bytes, node_memory, parameters
from inference.models.distilled import other_weights_note, read_draft_config
from inference.models.errors import ModelError
from inference.models.gguf.weights import GgufWeights
from inference.models.network.architecture import Architecture
from inference.models.network.network import Network
from inference.models.shared_weights import BorrowingWeights
from inference.models.sources.resolve import LOOKUP, open_weights, weights_path
from inference.models.weights import HEAD, Weights
from inference.spec import StageSpec
from inference.verifier.verifier import Verifier

logger = logging.getLogger(__name__)
_ITEMSIZES = {"float32": 4, "float16": 2, "bfloat16": 2, "int8": 1}
_GIB = 2**30
_NVIDIA_DRIVER, _AMD_DRIVER = "libcuda.so.1", Path("/dev/kfd")


def _may_have_a_gpu() -> bool:
    """Asking torch takes seconds and 200 MB, and a light install lacks it."""
    if "torch" in sys.modules:
        return True
    if not find_spec("torch"):
        return False
    try:
        ctypes.CDLL(_NVIDIA_DRIVER)
    except OSError:
        return _AMD_DRIVER.exists()
    return True


def resolve_device(spec: StageSpec) -> str:
    if spec.device == "cpu" or (spec.device == "auto" and not _may_have_a_gpu()):
        return "cpu"
    import torch

    if spec.device == "cuda" and not torch.cuda.is_available():
        raise ModelError(f"device=cuda was set for {spec.model}, but torch finds no CUDA device.")
    return "cuda" if torch.cuda.is_available() else "cpu"


def _head_of(spec: StageSpec) -> Network | None:
    return spec.head.shape.network if spec.head and spec.head.shape else None


def _kv_bytes(spec: StageSpec, shape: Architecture, kv_itemsize: int, weight_bytes: int) -> int:
    """Its budget, less the part that its head's KV takes."""
    own, head = shape.network.kv_width, _head_of(spec)
    share = own / (own + head.kv_width) if head and not head.borrowed else 1
    return int(share * _budget(spec, shape, kv_itemsize, weight_bytes))


def _budget(spec: StageSpec, shape: Architecture, kv_itemsize: int, weight_bytes: int) -> int:
    """Also refuses weights that the machine could not hold, before it would run out of memory on them."""
    on_cpu = resolve_device(spec) == "cpu"
    if on_cpu and weight_bytes > (memory := node_memory()):
        smaller = "a smaller model" if spec.dtype == "int4" else "dtype=int4, or a smaller model"
        raise ModelError(
            f"The weights of {spec.model} need {weight_bytes / _GIB:,.1f} GiB, and this machine has "
            f"{memory / _GIB:,.1f} GiB of memory. Take {smaller}."
        )
    if spec.kv_memory_mb is not None:
        return int(spec.kv_memory_mb * 2**20)
    if not on_cpu:
        return budget_on_gpu(spec)
    return default_kv_bytes(shape, kv_itemsize, weight_bytes, spec.node_share)


def _tuned(spec: StageSpec, shape: Architecture, weights: Weights, drafting: bool) -> Engine:
    from inference.engines.cpu.engine import CpuEngine
    from inference.engines.cpu.quantised import isa
    from inference.engines.cpu.quantised.engine import QuantisedEngine, packed_bytes, recipe_for

    small_kv = spec.kv_dtype == "int8"
    is_quantised = isinstance(weights, GgufWeights) and weights.quantised
    if spec.dtype in INTEGER_TYPES or (spec.dtype == "auto" and is_quantised):
        network = shape.network
        matrices = [*network.matrices(), network.head(weights.height(HEAD))]
        weight_bytes = packed_bytes(weights, matrices, recipe_for(spec.dtype, drafting))
        kv_bytes, unit = _kv_bytes(spec, shape, 1 if small_kv else 2, weight_bytes), isa.available()[0]
        return QuantisedEngine(shape, weights, unit, kv_bytes, spec.threads, drafting, spec.dtype, small_kv)
    precision = spec.dtype if spec.dtype != "auto" else "int8" if drafting else weights.precision
    kv_bytes = _kv_bytes(
        spec, shape, 1 if small_kv else 4, parameters(shape, spec.width) * _ITEMSIZES[precision]
    )
    return CpuEngine(shape, weights, precision, kv_bytes, spec.threads, small_kv)


def _portable(spec: StageSpec, shape: Architecture, weights: Weights, device: str) -> Engine:
    import torch

    from inference.engines.portable.engine import PortableEngine

    torch.set_num_threads(spec.threads)
    # 16-bit arithmetic on a CPU is both slower and less exact.
    automatic = "float32" if device == "cpu" else weights.precision
    if automatic == "float16" and not shape.network.fits_float16:
        automatic = "bfloat16"
    dtype = getattr(torch, automatic if spec.dtype == "auto" else spec.dtype)
    kv_bytes = _kv_bytes(spec, shape, dtype.itemsize, parameters(shape, spec.width) * dtype.itemsize)
    return PortableEngine(shape, weights, device, dtype, kv_bytes)


def refuse_what_needs_the_tuned_path(spec: StageSpec) -> None:
    for setting, is_set in (
        (f"dtype={spec.dtype}", spec.dtype in INTEGER_TYPES),
        (f"kv_dtype={spec.kv_dtype}", spec.kv_dtype != "auto"),
        ("prefix_cache_dir", spec.prefix_cache_dir),
    ):
        if is_set:
            raise ModelError(
                f"{setting} needs the tuned path: engine=torch, and device=cpu on ARM64 or x86 with AVX2."
            )


def load_engine(
    spec: StageSpec, weights: Weights | None = None, *, drafting: bool = False, hidden_states: bool = False
) -> Engine:
    """With `hidden_states` it keeps those of all tokens, even if it has no head to read them."""
    if spec.stamp:
        spec.stamp.check(weights_path(spec.model))
    device = resolve_device(spec)
    if spec.engine == "vllm" or device != "cpu" or not SUPPORTED:
        refuse_what_needs_the_tuned_path(spec)
    if spec.engine == "vllm":
        import torch

        from inference.engines.vllm.engine import VllmEngine

        torch.set_num_threads(spec.threads)
        return VllmEngine(spec, device)
    assert spec.shape and spec.context, "the spec has not been through check_pair"
    shape = replace(spec.shape, context=spec.context)
    weights = weights or open_weights(weights_path(spec.model), shape.tied)
    if spec.dtype == "float32" and isinstance(weights, GgufWeights):
        weights = weights.unrounded()
    if (head := _head_of(spec)) or hidden_states:
        every_row = not (head and head.borrowed)  # a head with KV of its own reads the prompt
        shape = replace(shape, network=shape.network.giving_hidden_states(every_row))
    if device == "cpu" and SUPPORTED:
        return _tuned(spec, shape, weights, drafting)
    return _portable(spec, shape, weights, device)


def load_runner(spec: StageSpec, engine: Engine) -> ModelRunner:
    runner = runner_for(engine, spec.prefix_cache, spec.threads_alone)
    if spec.prefix_cache_dir and spec.prefix_cache and isinstance(engine, Tuned):
        runner.disk_cache = DiskCache(Path(spec.prefix_cache_dir), engine, int(spec.prefix_cache_mb * 2**20))
    return runner


def load_verifier(spec: StageSpec) -> Verifier:
    return Verifier(load_runner(spec, load_engine(spec)))


def load_drafter(spec: StageSpec) -> Drafter:
    if spec.model == LOOKUP:
        return Drafter(None, recall=spec.recall)
    path, weights, vocabulary = weights_path(spec.model), None, None
    if config := read_draft_config(path):
        assert spec.shape
        verifier = weights_path(spec.verifier)
        if note := other_weights_note(config, verifier):
            logger.warning("The draft was %s.", note)
        weights = BorrowingWeights.from_folder(path, open_weights(verifier, spec.shape.tied))
        vocabulary = weights.vocabulary
    runner = load_runner(spec, load_engine(spec, weights, drafting=True))
    return Drafter(runner, spec.width, vocabulary, recall=spec.recall)
