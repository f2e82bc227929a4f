"""Builds a stage from its spec, choosing its engine, device and precision.

The tuned path needs no torch, so each engine is imported only once it has been chosen.
"""

import ctypes
import logging
import sys
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from inference.cache.disk_cache import DiskCache
from inference.cache.model_runner import ModelRunner
from inference.cache.recurrent import runner_for
from inference.drafter.drafter import Drafter
from inference.drafter.translating import TranslatingDrafter
from inference.drafter.vocabularies import Vocabularies
from inference.engines.cpu.features import SUPPORTED
from inference.engines.cpu.quantised.recipes import INTEGER_TYPES
from inference.engines.gpu_memory import budget_on_gpu
from inference.engines.interface import Engine, Tuned
from inference.engines.memory import default_kv_bytes, node_memory, parameters, usable_memory
from inference.models.distilled import other_weights_note, read_draft_config
from inference.models.errors import ModelError
from inference.models.gguf.weights import GgufWeights
from inference.models.network.architecture import Architecture
from inference.models.network.network import Network
from inference.models.network.slices import sliced
from inference.models.shared_weights import BorrowingWeights
from inference.models.sources.resolve import LOOKUP, open_weights, weights_path
from inference.models.translation import Translation
from inference.models.weights import HEAD, Weights
from inference.sampler.grammar import read_vocabulary
from inference.sampler.stage_grammars import grammars_of, read_tokenizer_json
from inference.spec import StageSpec
from inference.verifier.verifier import Verifier

logger = logging.getLogger(__name__)
_ITEMSIZES = {"float32": 4, "float16": 2, "bfloat16": 2, "int8": 1}
_GIB = 2**30
_NVIDIA_DRIVER, _AMD_DRIVER = "libcuda.so.1", Path("/dev/kfd")


def _may_have_a_gpu() -> bool:
    """Returns False if there is surely no GPU to use, so that torch need not be asked.

    Importing torch takes seconds and 200 MB, and a light install lacks it.
    """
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
    """Returns "cpu" or "cuda". Raises ModelError if the spec demands a GPU and there is none."""
    if spec.device == "cpu" or (spec.device == "auto" and not _may_have_a_gpu()):
        return "cpu"
    import torch

    if spec.device == "cuda" and not torch.cuda.is_available():
        raise ModelError(f"device=cuda was set for {spec.model}, but torch finds no CUDA device.")
    return "cuda" if torch.cuda.is_available() else "cpu"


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


def _kv_bytes(spec: StageSpec, shape: Architecture, kv_itemsize: int, weight_bytes: int) -> int:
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


def _is_quantised(spec: StageSpec, weights: Weights) -> bool:
    is_quantised_file = isinstance(weights, GgufWeights) and weights.quantised
    return spec.dtype in INTEGER_TYPES or (spec.dtype == "auto" and is_quantised_file)


def _tuned_precision(spec: StageSpec, weights: Weights, drafting: bool) -> str:
    if spec.dtype != "auto":
        return spec.dtype
    return "int8" if drafting else weights.precision  # rounding a draft can't change the text


def is_tuned(spec: StageSpec) -> bool:
    """Returns whether this machine runs the stage on the tuned CPU path."""
    return spec.engine != "vllm" and resolve_device(spec) == "cpu" and SUPPORTED


def memory_sizes(
    spec: StageSpec, shape: Architecture, weights: Weights, drafting: bool = False
) -> tuple[int, int]:
    """Returns the bytes that a network's weights take on this machine, and those of one element of its KV."""
    if not is_tuned(spec):
        itemsize = _ITEMSIZES[_portable_precision(spec, shape, weights, resolve_device(spec))]
        return parameters(shape, spec.model_width) * itemsize, itemsize
    if _is_quantised(spec, weights):
        from inference.engines.cpu.quantised.engine import packed_bytes, recipe_for

        matrices = shape.network.all_matrices(weights.height(HEAD))
        weight_bytes, kv_type = packed_bytes(weights, matrices, recipe_for(spec.dtype, drafting)), "float16"
    else:
        itemsize = _ITEMSIZES[_tuned_precision(spec, weights, drafting)]
        weight_bytes, kv_type = parameters(shape, spec.model_width) * itemsize, "float32"
    return weight_bytes, _ITEMSIZES["int8" if spec.kv_dtype == "int8" else kv_type]


def _tuned_engine(
    spec: StageSpec, shape: Architecture, weights: Weights, kv_bytes: int, drafting: bool
) -> Engine:
    from inference.engines.cpu.engine import CpuEngine
    from inference.engines.cpu.quantised import isa
    from inference.engines.cpu.quantised.engine import QuantisedEngine

    int8_kv = spec.kv_dtype == "int8"
    if _is_quantised(spec, weights):
        best_isa = isa.available()[0]
        return QuantisedEngine(
            shape, weights, best_isa, kv_bytes, spec.threads, drafting, spec.dtype, int8_kv
        )
    # AMX rounds differently from every other instruction set, so machines that share a model do not use it.
    is_shared = bool(spec.trusts_guests or shape.network.sent or shape.network.received)
    precision = _tuned_precision(spec, weights, drafting)
    return CpuEngine(shape, weights, precision, kv_bytes, spec.threads, int8_kv, allow_amx=not is_shared)


def _portable_precision(spec: StageSpec, shape: Architecture, weights: Weights, device: str) -> str:
    if spec.dtype != "auto":
        return spec.dtype
    if device == "cpu":
        return "float32"  # 16-bit arithmetic on a CPU is both slower and less exact
    if weights.precision == "float16" and not shape.network.fits_float16:
        return "bfloat16"
    return weights.precision


def _portable_engine(spec: StageSpec, shape: Architecture, weights: Weights, kv_bytes: int) -> Engine:
    import torch

    from inference.engines.portable.engine import PortableEngine

    torch.set_num_threads(spec.threads)
    device = resolve_device(spec)
    dtype = getattr(torch, _portable_precision(spec, shape, weights, device))
    return PortableEngine(shape, weights, device, dtype, kv_bytes)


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


def open_model(
    spec: StageSpec, weights: Weights | None = None, hidden_states: bool = False
) -> tuple[Architecture, Weights]:
    """Returns the network and the weights that the torch engine runs. `load_engine` explains the rest."""
    assert spec.shape and spec.context, "the spec has not been through check_pair"
    shape = replace(spec.shape, context=spec.context)
    weights = weights or open_weights(weights_path(spec.model), shape.tied)
    if spec.dtype == "float32" and isinstance(weights, GgufWeights):
        weights = weights.unrounded()
    head = head_network(spec)
    if head or hidden_states:
        # A head with its own KV reads the whole prompt. One that borrows the KV needs only the last token.
        every_row = not (head and head.borrowed)
        shape = replace(shape, network=shape.network.giving_hidden_states(every_row))
    return shape, weights


def load_engine(
    spec: StageSpec,
    weights: Weights | None = None,
    *,
    drafting: bool = False,
    hidden_states: bool = False,
    layers: range | None = None,
) -> Engine:
    """Loads the engine for a spec that `check_pair` has completed.

    `weights` replaces the weights in the model's own files. With `drafting`, the engine may round them for
    speed. With `hidden_states`, it keeps every token's hidden state, even if it has no head to read them.
    With `layers`, it has only those layers.
    """
    if spec.stamp:
        spec.stamp.check(weights_path(spec.model))
    if not is_tuned(spec):
        refuse_what_needs_the_tuned_path(spec)
    if spec.engine == "vllm":
        import torch

        from inference.engines.vllm.engine import VllmEngine

        torch.set_num_threads(spec.threads)
        return VllmEngine(spec, resolve_device(spec))

    shape, weights = open_model(spec, weights, hidden_states)
    if layers:
        shape = replace(shape, network=sliced(shape.network, layers))
    weight_bytes, kv_itemsize = memory_sizes(spec, shape, weights, drafting)
    kv_bytes = _kv_bytes(spec, shape, kv_itemsize, weight_bytes)
    if is_tuned(spec):
        return _tuned_engine(spec, shape, weights, kv_bytes, drafting)
    return _portable_engine(spec, shape, weights, kv_bytes)


def load_runner(spec: StageSpec, engine: Engine) -> ModelRunner:
    """Wraps an engine in a model runner, with the disk cache if the spec asks for one."""
    runner = runner_for(engine, spec.prefix_cache, spec.threads_alone)
    if spec.prefix_cache_dir and spec.prefix_cache and isinstance(engine, Tuned):
        runner.disk_cache = DiskCache(Path(spec.prefix_cache_dir), engine, int(spec.prefix_cache_mb * 2**20))
    return runner


def load_verifier(spec: StageSpec) -> Verifier:
    return Verifier(load_runner(spec, load_engine(spec)))


def _translating_drafter(spec: StageSpec, translation: Translation, runner: ModelRunner) -> Drafter:
    grammars = grammars_of(spec)  # They share the verifier's vocabulary, which is large.
    own_tokenizer = partial(read_tokenizer_json, spec.tokenizer or spec.model)
    try:
        own = read_vocabulary(own_tokenizer, translation.draft_width, translation.draft_end_tokens)
        vocabularies = Vocabularies(grammars.await_vocabulary(), own, translation)
    except ValueError as error:
        raise ModelError(
            f"{spec.label or spec.model} has another tokenizer than the verifier, and Tandem can't translate "
            f"between the two: {error}"
        ) from None
    drafter = TranslatingDrafter(runner, vocabularies, spec.width, spec.recall, spec.characters)
    drafter.grammars = grammars
    return drafter


def load_drafter(spec: StageSpec) -> Drafter:
    """Loads a drafter with an ordinary model, a distilled draft, or no model. `load_head` loads a head."""
    if spec.model == LOOKUP:
        return Drafter(None, recall=spec.recall)
    path = weights_path(spec.model)
    weights = vocabulary = None
    if distilled := read_draft_config(path):
        assert spec.shape
        verifier_path = weights_path(spec.verifier)
        if note := other_weights_note(distilled, verifier_path):
            logger.warning("The draft was %s.", note)
        weights = BorrowingWeights.from_folder(path, open_weights(verifier_path, spec.shape.tied))
        vocabulary = weights.vocabulary
    runner = load_runner(spec, load_engine(spec, weights, drafting=True))
    if spec.translation:
        return _translating_drafter(spec, spec.translation, runner)
    return Drafter(runner, spec.width, vocabulary, recall=spec.recall, characters=spec.characters)
