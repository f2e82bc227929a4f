"""Chooses a stage's device, its path of the torch engine, and its precision."""

from importlib.util import find_spec

from inference.engines.cpu.features import SUPPORTED
from inference.engines.cpu.quantised.recipes import INTEGER_TYPES
from inference.engines.gpu import may_have_a_gpu
from inference.models.errors import ModelError
from inference.models.gguf.weights import GgufWeights
from inference.models.network.architecture import Architecture
from inference.models.weights import Weights
from inference.spec import StageSpec

_AMPERE = (8, 0)  # the first compute capability whose tensor cores Triton uses


def resolve_device(spec: StageSpec) -> str:
    """Returns "cpu" or "cuda". Raises ModelError if the spec demands a GPU and there is none."""
    if spec.device == "cpu" or (spec.device == "auto" and not may_have_a_gpu()):
        return "cpu"
    import torch

    if spec.device == "cuda" and not torch.cuda.is_available():
        raise ModelError(f"device=cuda was set for {spec.model}, but torch finds no CUDA device.")
    return "cuda" if torch.cuda.is_available() else "cpu"


def is_quantised(spec: StageSpec, weights: Weights) -> bool:
    is_quantised_file = isinstance(weights, GgufWeights) and weights.quantised
    return spec.dtype in INTEGER_TYPES or (spec.dtype == "auto" and is_quantised_file)


def tuned_precision(spec: StageSpec, weights: Weights, drafting: bool) -> str:
    if spec.dtype != "auto":
        return spec.dtype
    return "int8" if drafting else weights.precision  # rounding a draft can't change the text


def is_tuned(spec: StageSpec) -> bool:
    """Returns whether this machine runs the stage on the tuned CPU path."""
    return spec.engine != "vllm" and resolve_device(spec) == "cpu" and SUPPORTED


def runs_triton(device: str) -> bool:
    """Returns whether the CUDA path serves this device. On any other, the portable path does."""
    import torch

    is_nvidia = device == "cuda" and torch.version.cuda is not None
    return is_nvidia and torch.cuda.get_device_capability() >= _AMPERE and find_spec("triton") is not None


def device_precision(spec: StageSpec, shape: Architecture, weights: Weights, device: str) -> str:
    if spec.dtype != "auto":
        return spec.dtype
    if device == "cpu":
        return "float32"  # 16-bit arithmetic on a CPU is both slower and less exact
    if weights.precision == "float16" and not shape.network.fits_float16:
        return "bfloat16"
    return weights.precision


def refuse_what_needs_the_tuned_path(spec: StageSpec) -> None:
    """Raises ModelError if the spec has a setting that only the tuned CPU path supports."""
    for setting, is_set in (
        (f"dtype={spec.dtype}", spec.dtype in INTEGER_TYPES),
        (f"kv_dtype={spec.kv_dtype}", spec.kv_dtype != "auto"),
        ("prefix_cache_dir", spec.prefix_cache_dir),
        ("guests.trusted", spec.trusts_guests),
    ):
        if is_set:
            raise ModelError(
                f"{setting} needs the tuned path: engine=torch, and device=cpu on ARM64 or x86 with AVX2."
            )
