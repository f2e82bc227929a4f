"""Builds a draft head beside its verifier."""

from dataclasses import replace
from typing import cast

from inference.drafter.draft_head import HeadDrafter
from inference.engine_choice import refuse_what_needs_the_tuned_path
from inference.engines.cpu.engine import CpuEngine
from inference.engines.cpu.quantised import isa
from inference.engines.cpu.quantised.engine import QuantisedEngine
from inference.engines.cpu.quantised.recipes import INTEGER_TYPES
from inference.engines.interface import Engine
from inference.layers.pipeline import PipelineEngine
from inference.loading import load_runner
from inference.models.errors import ModelError
from inference.models.heads.registry import open_head
from inference.models.network.architecture import Architecture
from inference.models.network.slices import beside_last_part
from inference.models.shared_weights import BorrowingWeights
from inference.models.sources.resolve import open_weights, weights_path
from inference.models.weights import HEAD
from inference.spec import StageSpec
from inference.verifier.verifier import Verifier

_NO_KV_BUDGET = 0  # a head's KV has the capacity of its verifier's, so it needs no budget of its own


def _tuned_engine(
    spec: StageSpec, shape: Architecture, weights: BorrowingWeights, verifier: CpuEngine
) -> Engine:
    """Builds a head's engine on the tuned path.

    By default the head gets its verifier's type of weights, so that it can share the verifier's output layer.
    If the verifier has floats and the head has another output layer, the head is rounded to int8, as a draft
    model is.
    """
    dtype = spec.dtype
    int8_kv = spec.kv_dtype == "int8"
    if dtype == "auto" and not weights.quantised:
        if not isinstance(verifier, QuantisedEngine):
            shares_output_layer = weights.place(HEAD) == verifier.output_place
            precision = verifier.precision if shares_output_layer else "int8"
            return CpuEngine(shape, weights, precision, _NO_KV_BUDGET, verifier.threads, int8_kv, verifier)
        dtype = "int4" if verifier.dtype == "int4" else "int8"
    if dtype == "auto" or dtype in INTEGER_TYPES:
        best_isa = isa.available()[0]
        return QuantisedEngine(
            shape, weights, best_isa, _NO_KV_BUDGET, verifier.threads, True, dtype, int8_kv, verifier
        )
    return CpuEngine(shape, weights, dtype, _NO_KV_BUDGET, verifier.threads, int8_kv, verifier)


def _device_engine(
    spec: StageSpec, shape: Architecture, weights: BorrowingWeights, verifier: Engine
) -> Engine:
    import torch

    from inference.engines.portable.engine import PortableEngine

    assert isinstance(verifier, PortableEngine)
    torch.set_num_threads(spec.threads)
    refuse_what_needs_the_tuned_path(spec)
    if spec.dtype not in ("auto", str(verifier.dtype).removeprefix("torch.")):
        raise ModelError(
            f"Off the tuned path a head has its verifier's type, so leave out dtype={spec.dtype}."
        )
    return type(verifier)(shape, weights, str(verifier.device), verifier.dtype, _NO_KV_BUDGET, verifier)


def load_head(spec: StageSpec, verifier: Verifier) -> HeadDrafter:
    """Loads the head that a verifier's `spec` names. The head uses the verifier's device and threads."""
    assert spec.head and spec.head.shape, "the spec has not been through check_pair"
    assert spec.shape and spec.context, "the spec has not been through check_pair"
    shape = replace(spec.head.shape, context=spec.context)
    head = replace(spec.head, threads=spec.threads, threads_alone=spec.threads_alone)
    weights = open_head(head.model, spec.model, open_weights(weights_path(spec.model), spec.shape.tied))
    if lacking := shape.network.tensors(spec.width).keys() - weights.tensors.keys():
        name = min(lacking).removeprefix("model.")
        raise ModelError(f"The head {head.label or head.model} in {weights.folder} lacks the tensor {name}.")

    verifier_engine = verifier.runner.engine
    if isinstance(verifier_engine, PipelineEngine):
        verifier_engine = verifier_engine.last_part
        last_layers = cast(CpuEngine, verifier_engine).shape.network  # A portable engine has `shape` too.
        shape = replace(shape, network=beside_last_part(shape.network, last_layers))
    if isinstance(verifier_engine, CpuEngine):
        engine = _tuned_engine(head, shape, weights, verifier_engine)
    else:
        engine = _device_engine(head, shape, weights, verifier_engine)
    if shape.network.borrowed:  # such a head has no KV of its own to cache
        head = replace(head, prefix_cache=False)
    return HeadDrafter(
        load_runner(head, engine), verifier, spec.width, weights.vocabulary, head.recall, head.characters
    )
