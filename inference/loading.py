"""Builds a stage from its spec, choosing the engine, device and precision."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from inference.cache.recurrent import runner_for
from inference.drafter import Drafter
from inference.engines.cpu.tile import SUPPORTED
from inference.engines.gpu_memory import budget_on_gpu
from inference.engines.interface import Engine
from inference.engines.memory import default_kv_bytes, parameters
from inference.engines.portable.engine import PortableEngine
from inference.models import ModelError
from inference.models.distilled import VOCABULARY, check_made_for, read_draft_config
from inference.models.families import network_of
from inference.models.gguf.weights import GgufWeights
from inference.models.network.architecture import Architecture
from inference.models.sources import open_weights, weights_path
from inference.models.sources.locate import LOOKUP
from inference.models.weights import EMBEDDING, HEAD, Weights
from inference.pair import StageSpec
from inference.verifier import Verifier


def resolve_device(spec: StageSpec) -> str:
    if spec.device == "cuda" and not torch.cuda.is_available():
        raise ModelError(f"device=cuda was set for {spec.model}, but torch finds no CUDA device.")
    return "cuda" if spec.device != "cpu" and torch.cuda.is_available() else "cpu"


def _kv_bytes(spec: StageSpec, shape: Architecture, kv_dtype: torch.dtype, weight_bytes: int) -> int:
    if spec.kv_memory_mb is not None:
        return int(spec.kv_memory_mb * 2**20)
    if resolve_device(spec) != "cpu":
        return budget_on_gpu(spec)
    return default_kv_bytes(shape, kv_dtype.itemsize, weight_bytes, spec.node_share)


def _tuned(spec: StageSpec, shape: Architecture, weights: Weights, drafting: bool) -> Engine:
    from inference.engines.cpu.engine import CpuEngine
    from inference.engines.cpu.quantised import isa
    from inference.engines.cpu.quantised.engine import QuantisedEngine

    if spec.dtype == "auto" and isinstance(weights, GgufWeights) and weights.quantised:
        kv_bytes = _kv_bytes(spec, shape, torch.float16, sum(t.nbytes for t in weights.tensors.values()))
        return QuantisedEngine(shape, weights, isa.available()[0], kv_bytes, spec.threads, drafting)
    automatic = torch.int8 if drafting else weights.dtype
    dtype = automatic if spec.dtype == "auto" else getattr(torch, spec.dtype)
    kv_bytes = _kv_bytes(spec, shape, torch.float32, parameters(shape, spec.width) * dtype.itemsize)
    return CpuEngine(shape, weights, dtype, kv_bytes, spec.threads)


def _portable(spec: StageSpec, shape: Architecture, weights: Weights, device: str) -> Engine:
    # 16-bit arithmetic on a CPU is both slower and less exact.
    automatic = torch.float32 if device == "cpu" else weights.dtype
    if automatic == torch.float16 and not network_of(shape).fits_float16:
        automatic = torch.bfloat16
    dtype = automatic if spec.dtype == "auto" else getattr(torch, spec.dtype)
    if dtype == torch.int8:
        raise ModelError("dtype=int8 needs the tuned path: an x86 CPU with AVX2.")
    kv_bytes = _kv_bytes(spec, shape, dtype, parameters(shape, spec.width) * dtype.itemsize)
    return PortableEngine(shape, weights, device, dtype, kv_bytes)


def load_engine(spec: StageSpec, weights: Weights | None = None, *, drafting: bool = False) -> Engine:
    torch.set_num_threads(spec.threads)
    device = resolve_device(spec)
    if spec.engine == "vllm":
        from inference.engines.vllm.engine import VllmEngine

        return VllmEngine(spec, device)
    assert spec.shape and spec.context, "the spec has not been through check_pair"
    shape = replace(spec.shape, context=spec.context)
    weights = weights or open_weights(weights_path(spec.model), shape.tied)
    if spec.dtype == "float32" and isinstance(weights, GgufWeights):
        weights = weights.unrounded()
    if device == "cpu" and SUPPORTED:
        return _tuned(spec, shape, weights, drafting)
    return _portable(spec, shape, weights, device)


def load_verifier(spec: StageSpec) -> Verifier:
    return Verifier(runner_for(load_engine(spec), spec.prefix_cache, spec.threads_alone))


class _DistilledWeights(Weights):
    """Its own layers, with the verifier's embeddings and some rows of its head."""

    def __init__(self, folder: Path, lender: Weights) -> None:
        super().__init__(folder)
        self._lender = lender
        self.vocabulary = self[VOCABULARY].long().numpy()
        self.borrowed = {HEAD: torch.from_numpy(lender.row_reader(HEAD)(self.vocabulary)).to(lender.dtype)}

    @property
    def dtype(self) -> torch.dtype:
        return self._lender.dtype

    def __getitem__(self, name: str) -> torch.Tensor:
        return self._lender[name] if name == EMBEDDING else super().__getitem__(name)

    def row_reader(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        return self._lender.row_reader(name) if name == EMBEDDING else super().row_reader(name)


def load_drafter(spec: StageSpec) -> Drafter:
    if spec.model == LOOKUP:
        return Drafter(None, recall=spec.recall)
    path, weights, vocabulary = weights_path(spec.model), None, None
    if config := read_draft_config(path):
        assert spec.shape
        verifier = weights_path(spec.verifier)
        check_made_for(spec.model, config, spec.verifier, verifier)
        weights = _DistilledWeights(path, open_weights(verifier, spec.shape.tied))
        vocabulary = weights.vocabulary
    runner = runner_for(load_engine(spec, weights, drafting=True), spec.prefix_cache, spec.threads_alone)
    return Drafter(runner, spec.width, vocabulary, recall=spec.recall)
