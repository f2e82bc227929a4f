"""Builds a stage from its spec, choosing the engine, device and precision."""

from dataclasses import replace

import torch

from inference.cpu.tile import SUPPORTED
from inference.drafter import Drafter
from inference.engine import Engine
from inference.models import ModelError
from inference.models.distilled import VOCABULARY, check_made_for, read_draft_config
from inference.models.locate import LOOKUP, locate
from inference.models.weights import EMBEDDING, HEAD, Weights
from inference.pair import StageSpec
from inference.portable import PortableEngine
from inference.runner import Runner
from inference.verifier import Verifier


def resolve_device(spec: StageSpec) -> str:
    if spec.device == "cuda" and not torch.cuda.is_available():
        raise ModelError(f"device=cuda was set for {spec.model}, but torch finds no CUDA device.")
    return "cuda" if spec.device != "cpu" and torch.cuda.is_available() else "cpu"


def load_engine(spec: StageSpec, weights: Weights | None = None, *, drafting: bool = False) -> Engine:
    torch.set_num_threads(spec.threads)
    device, kv_bytes = resolve_device(spec), int(spec.kv_memory_mb * 2**20)
    if spec.engine == "vllm":
        from inference.vllm_engine import VllmEngine

        return VllmEngine(spec, device)
    assert spec.shape and spec.context, "the spec has not been through check_pair"
    shape = replace(spec.shape, context=spec.context)
    weights = weights or Weights(locate(spec.model), shape.tied)
    dtype = weights[EMBEDDING].dtype if spec.dtype == "auto" else getattr(torch, spec.dtype)
    if device == "cpu" and SUPPORTED:
        from inference.cpu.engine import CpuEngine

        dtype = torch.int8 if drafting and spec.dtype == "auto" else dtype
        return CpuEngine(shape, weights, dtype, kv_bytes, spec.threads)
    if dtype == torch.int8:
        raise ModelError("dtype=int8 needs the tuned path: an x86 CPU with AVX2.")
    if device == "cpu" and spec.dtype == "auto":
        dtype = torch.float32  # 16-bit arithmetic on a CPU is both slower and less exact
    return PortableEngine(shape, weights, device, dtype, kv_bytes)


def load_verifier(spec: StageSpec) -> Verifier:
    return Verifier(Runner(load_engine(spec), spec.prefix_cache))


def load_drafter(spec: StageSpec) -> Drafter:
    if spec.model == LOOKUP:
        return Drafter(None)
    folder, weights, vocabulary = locate(spec.model), None, None
    if config := read_draft_config(folder):
        assert spec.shape
        check_made_for(spec.model, config, spec.verifier, locate(spec.verifier))
        weights, lender = Weights(folder), Weights(locate(spec.verifier), spec.shape.tied)
        tokens = weights[VOCABULARY].long()
        weights.borrowed = {EMBEDDING: lender[EMBEDDING], HEAD: lender[HEAD][tokens]}
        vocabulary = tokens.numpy()
    runner = Runner(load_engine(spec, weights, drafting=True), spec.prefix_cache)
    return Drafter(runner, spec.width, vocabulary)
