"""Predicts which kernels this machine's stages will need, so that they compile while the server starts."""

import json

from cluster.settings.schema import Settings, StageSettings
from inference import precompile
from inference.engines.gpu import may_have_a_gpu
from inference.pair import Pair
from inference.precompile import QUANTISED, Group
from inference.spec import StageSpec


def _runs_on_the_cpu(stage: StageSettings) -> bool:
    return stage.device == "cpu" or (stage.device == "auto" and not may_have_a_gpu())


def _engine_group(spec: StageSpec, drafting: bool) -> Group:
    """Returns the likely variant of the engine. Only the weights can settle it, and they may not be here."""
    assert spec.shape
    is_gguf = spec.model.endswith(".gguf") or (not spec.model.startswith("/") and ":" in spec.model)
    if spec.dtype in ("int8", "int4") or (spec.dtype == "auto" and is_gguf):
        weights = QUANTISED
    elif spec.dtype != "auto":
        weights = spec.dtype
    else:
        weights = "int8" if drafting else json.loads(spec.config)["common"].get("dtype") or "float32"
    return Group("engine", weights, spec.kv_dtype == "int8", spec.shape.network.has_rare_steps)


def start_stage_kernels() -> None:
    """Begins to compile the kernels that every server needs."""
    precompile.start([precompile.VERIFIER, precompile.DRAFTER])


def start_engine_kernels(settings: Settings, pair: Pair) -> None:
    """Begins to compile the tuned engine for both models. A wrong guess costs only the time."""
    stages = [(settings.verify, pair.verify), (settings.draft, pair.draft)]
    precompile.start(
        _engine_group(spec, drafting=spec is pair.draft)
        for stage, spec in stages
        if spec.shape and not spec.is_head and stage.engine == "torch" and _runs_on_the_cpu(stage)
    )
