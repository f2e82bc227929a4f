"""Builds a draft head beside its verifier."""

from dataclasses import replace

from inference.drafter.draft_head import HeadDrafter
from inference.engines.cpu.engine import CpuEngine
from inference.engines.cpu.quantised import isa
from inference.engines.cpu.quantised.engine import QuantisedEngine
from inference.engines.cpu.quantised.recipes import INTEGER_TYPES
from inference.engines.interface import Engine
from inference.loading import load_runner, refuse_what_needs_the_tuned_path
from inference.models.errors import ModelError
from inference.models.heads.registry import open_head
from inference.models.network.architecture import Architecture
from inference.models.shared_weights import BorrowingWeights
from inference.models.sources.resolve import open_weights, weights_path
from inference.models.weights import HEAD
from inference.spec import StageSpec
from inference.verifier.verifier import Verifier


def _tuned(spec: StageSpec, shape: Architecture, weights: BorrowingWeights, verifier: CpuEngine) -> Engine:
    """By default it has its verifier's kind of weights, and so can share its output layer. Beside floats, one
    that has nothing to share is rounded to bytes, as a draft model is."""
    dtype, threads, small_kv = spec.dtype, verifier.threads, spec.kv_dtype == "int8"
    if dtype == "auto" and not weights.quantised:
        if not isinstance(verifier, QuantisedEngine):
            precision = verifier.precision if weights.place(HEAD) == verifier.output_place else "int8"
            return CpuEngine(shape, weights, precision, 0, threads, small_kv, verifier)
        dtype = "int4" if verifier.dtype == "int4" else "int8"
    if dtype == "auto" or dtype in INTEGER_TYPES:
        return QuantisedEngine(
            shape, weights, isa.available()[0], 0, threads, True, dtype, small_kv, verifier
        )
    return CpuEngine(shape, weights, dtype, 0, threads, small_kv, verifier)


def _portable(spec: StageSpec, shape: Architecture, weights: BorrowingWeights, verifier: Engine) -> Engine:
    import torch

    from inference.engines.portable.engine import PortableEngine

    assert isinstance(verifier, PortableEngine)
    torch.set_num_threads(spec.threads)
    refuse_what_needs_the_tuned_path(spec)
    if spec.dtype not in ("auto", str(verifier.dtype).removeprefix("torch.")):
        raise ModelError(
            f"On the portable path a head has its verifier's type, so leave out dtype={spec.dtype}."
        )
    return PortableEngine(shape, weights, str(verifier.device), verifier.dtype, 0, verifier)


def load_head(spec: StageSpec, verifier: Verifier) -> HeadDrafter:
    """`spec` is the verifier's. The head has its device and its threads."""
    head, engine = spec.head, verifier.runner.engine
    assert head and head.shape and spec.shape and spec.context, "the spec has not been through check_pair"
    weights = open_head(head.model, spec.model, open_weights(weights_path(spec.model), spec.shape.tied))
    shape, network = replace(head.shape, context=spec.context), head.shape.network
    head = replace(head, threads=spec.threads, threads_alone=spec.threads_alone)
    if lacking := network.tensors(spec.width).keys() - weights.tensors.keys():
        name = min(lacking).removeprefix("model.")
        raise ModelError(f"The head {head.label or head.model} in {weights.folder} lacks the tensor {name}.")
    own = (
        _tuned(head, shape, weights, engine)
        if isinstance(engine, CpuEngine)
        else _portable(head, shape, weights, engine)
    )
    head = replace(head, prefix_cache=head.prefix_cache and not network.borrowed)
    return HeadDrafter(load_runner(head, own), verifier, spec.width, weights.vocabulary, head.recall)
