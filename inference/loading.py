"""Builds a stage from its spec.

The tuned path needs no torch, so each engine is imported only once it has been chosen.
"""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from inference import precompile
from inference.budget import head_network, kv_budget, memory_sizes
from inference.cache.disk_cache import DiskCache
from inference.cache.model_runner import ModelRunner
from inference.cache.recurrent import runner_for
from inference.drafter.drafter import Drafter
from inference.drafter.translating import TranslatingDrafter
from inference.drafter.vocabularies import Vocabularies
from inference.engine_choice import (
    device_precision,
    is_quantised,
    is_tuned,
    refuse_what_needs_the_tuned_path,
    resolve_device,
    runs_triton,
    tuned_precision,
)
from inference.engines.interface import Engine, Tuned
from inference.models.distilled import other_weights_note, read_draft_config
from inference.models.errors import ModelError
from inference.models.gguf.weights import GgufWeights
from inference.models.network.architecture import Architecture
from inference.models.network.slices import sliced
from inference.models.shared_weights import BorrowingWeights
from inference.models.sources.cache_index import Use, keep
from inference.models.sources.resolve import LOOKUP, open_weights, weights_path
from inference.models.translation import Translation
from inference.models.weights import Weights
from inference.precompile import QUANTISED, Group
from inference.sampler.grammar import read_vocabulary
from inference.sampler.stage_grammars import grammars_of, read_tokenizer_json
from inference.spec import StageSpec
from inference.verifier.verifier import Verifier

logger = logging.getLogger(__name__)


def _tuned_engine(
    spec: StageSpec, shape: Architecture, weights: Weights, kv_bytes: int, drafting: bool
) -> Engine:
    from inference.engines.cpu.engine import CpuEngine
    from inference.engines.cpu.quantised import isa
    from inference.engines.cpu.quantised.engine import QuantisedEngine

    int8_kv = spec.kv_dtype == "int8"
    network = shape.network
    precision = QUANTISED if is_quantised(spec, weights) else tuned_precision(spec, weights, drafting)
    precompile.wait_for(Group("engine", precision, int8_kv, network.has_rare_steps))
    if precision == QUANTISED:
        best_isa = isa.available()[0]
        return QuantisedEngine(
            shape, weights, best_isa, kv_bytes, spec.threads, drafting, spec.dtype, int8_kv
        )
    # AMX rounds differently from every other instruction set, so machines that share a model do not use it.
    is_shared = bool(spec.trusts_guests or network.sent or network.received)
    return CpuEngine(shape, weights, precision, kv_bytes, spec.threads, int8_kv, allow_amx=not is_shared)


def _device_engine(spec: StageSpec, shape: Architecture, weights: Weights, kv_bytes: int) -> Engine:
    import torch

    from inference.engines.portable.engine import PortableEngine

    torch.set_num_threads(spec.threads)
    device = resolve_device(spec)
    dtype = getattr(torch, device_precision(spec, shape, weights, device))
    if runs_triton(device):
        from inference.engines.cuda.engine import CudaEngine

        return CudaEngine(shape, weights, device, dtype, kv_bytes)
    return PortableEngine(shape, weights, device, dtype, kv_bytes)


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
    kv_bytes = kv_budget(spec, shape, kv_itemsize, weight_bytes)
    if is_tuned(spec):
        return _tuned_engine(spec, shape, weights, kv_bytes, drafting)
    return _device_engine(spec, shape, weights, kv_bytes)


def load_runner(spec: StageSpec, engine: Engine) -> ModelRunner:
    """Wraps an engine in a model runner, with the disk cache if the spec asks for one."""
    runner = runner_for(engine, spec.prefix_cache, spec.threads_alone)
    if spec.prefix_cache_dir and spec.prefix_cache and isinstance(engine, Tuned):
        runner.disk_cache = DiskCache(Path(spec.prefix_cache_dir), engine, int(spec.prefix_cache_mb * 2**20))
        folder = runner.disk_cache.folder
        keep(Use(spec.name, "prefix-cache", str(folder)), "", folder)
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
