"""Which nodes the stages go to, and what they may use there."""

import math
import time
from dataclasses import replace
from typing import Any

import ray

from cluster.settings import Settings, SettingsError, StageSettings
from inference.engines.gpu_memory import weight_bytes
from inference.engines.memory import parameters
from inference.models.architecture import read_config
from inference.models.distilled import read_draft_config
from inference.models.sources.locate import LOOKUP, locate
from inference.pair import Pair, StageSpec

TAGS = {"draft": "SBS", "verify": "MBS"}
# Over half, so that a node tagged 1 takes one stage; under one, so that a controller fits too.
STAGE_SHARE, CONTROLLER_SHARE = 0.6, 0.01


def tagged(tag: str) -> list[dict[str, float]]:
    nodes = ray.nodes()
    return [node["Resources"] for node in nodes if node["Alive"] and node["Resources"].get(tag, 0) >= 1]


def await_nodes(lanes: int, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while True:
        found = {tag: sum(int(node[tag]) for node in tagged(tag)) for tag in TAGS.values()}
        if not (short := [tag for tag in found if found[tag] < lanes]):
            return
        if time.monotonic() >= deadline:
            raise SettingsError(
                " ".join(
                    f"The Ray cluster has {found[tag]} of the resource {tag}, and needs {lanes}. Add a node "
                    f"with: ray start --address=HEAD:6379 --resources='{{\"{tag}\": 1}}'"
                    for tag in short
                )
            )
        time.sleep(0.5)


def _stages_on(node: dict[str, float]) -> int:
    return sum(int(node.get(tag, 0)) for tag in TAGS.values())


def _gpus_on(node: dict[str, float], name: str, tensor_parallel: int) -> float:
    """What a stage gets there. Ray never splits a fraction between GPUs, so a share is 1 / a count."""
    gpus, sharers = int(node.get("GPU", 0)), _stages_on(node)
    if tensor_parallel > 1:  # each verifier has whole GPUs, and the drafters share any others
        verifiers = int(node.get("MBS", 0))
        gpus, sharers = gpus - verifiers * tensor_parallel, sharers - verifiers
        if name == "verify":
            return tensor_parallel if gpus >= 0 else 0
    return math.floor(100 / math.ceil(sharers / gpus)) / 100 if gpus > 0 else 0


def _gpus(name: str, settings: StageSettings, spec: StageSpec, tensor_parallel: int) -> float:
    if settings.device == "cpu" or spec.model == LOOKUP:
        return 0
    nodes = tagged(tag := TAGS[name])
    gpus = min(_gpus_on(node, name, tensor_parallel) for node in nodes)
    if settings.device == "auto" and any(node.get("GPU") for node in nodes):
        import torch

        if not torch.backends.cuda.is_built():
            return 0
    if not gpus and spec.tensor_parallel > 1 and any(node.get("GPU") for node in nodes):
        raise SettingsError(
            f"verify.tensor_parallel={tensor_parallel}, but a node tagged {tag} has too few GPUs."
        )
    if not gpus and settings.device == "cuda":
        raise SettingsError(
            f"{name}.device=cuda, but a node tagged {tag} has no GPU that Ray knows of, or none to spare."
        )
    return gpus


def place(
    name: str, settings: StageSettings, spec: StageSpec, tensor_parallel: int = 1
) -> tuple[StageSpec, dict[str, Any]]:
    """The spec with its threads and its share of the node settled, and the replica's Ray options.

    `tensor_parallel` is the verifier's.
    """
    nodes, gpus = tagged(tag := TAGS[name]), _gpus(name, settings, spec, tensor_parallel)
    cpus = min(node.get("CPU", 0) / _stages_on(node) for node in nodes)  # its part of the poorest node
    threads = threads_alone = settings.threads or max(int(cpus), 1)
    if not settings.threads and all(node.get("SBS", 0) == node.get("MBS", 0) for node in nodes):
        threads_alone = max(int(len(TAGS) * cpus), 1)  # its lane's part
    settled = replace(
        spec,
        threads=threads,
        threads_alone=threads_alone,
        device=spec.device if gpus else "cpu",
        node_share=1 / max(map(_stages_on, nodes)),
        gpu_stages=int(1 / gpus) if 0 < gpus < 1 else 1,
    )
    return settled, {"num_cpus": 0, "num_gpus": gpus, "resources": {tag: STAGE_SHARE}}


def _weight_bytes(spec: StageSpec) -> int:
    """What it puts on a GPU."""
    if spec.device == "cpu":
        return 0
    if read_draft_config(folder := locate(spec.model, weights=False)):
        assert spec.shape
        return parameters(spec.shape, 2 * spec.width) * 2  # at most: both embeddings and a head, in 16 bits
    return weight_bytes(read_config(spec.model, folder), spec.dtype)


def _with_weights(draft: StageSpec, verify: StageSpec) -> tuple[StageSpec, StageSpec]:
    """Ray may put any stages together on a GPU. So each allows for the worst neighbours."""
    sizes = [
        _weight_bytes(spec) if spec.kv_memory_mb is None or other.gpu_stages > 1 else 0
        for spec, other in ((draft, verify), (verify, draft))
    ]
    one_lane_a_node = all(node.get(tag, 0) <= 1 for tag in TAGS.values() for node in tagged(tag))

    def sized(spec: StageSpec, own: int, other: int) -> StageSpec:
        neighbour = other if one_lane_a_node else max(own, other)
        return replace(spec, weight_bytes=own, neighbour_bytes=(spec.gpu_stages - 1) * neighbour)

    return sized(draft, *sizes), sized(verify, *sizes[::-1])


def place_pair(settings: Settings, pair: Pair) -> tuple[Pair, dict[str, dict[str, Any]]]:
    """And each stage's Ray options."""
    draft, draft_options = place("draft", settings.draft, pair.draft, pair.verify.tensor_parallel)
    verify, verify_options = place("verify", settings.verify, pair.verify, pair.verify.tensor_parallel)
    draft, verify = _with_weights(draft, verify)
    if draft.model == LOOKUP or settings.policy == "autoregressive" or settings.speculation.length == 0:
        verify = replace(verify, threads=verify.threads_alone)  # no draft model will want its cores
    # How soon an answer comes could tell of other clients' text, just as with a prefix cache.
    draft = replace(draft, recall=draft.prefix_cache and verify.prefix_cache)
    return replace(pair, draft=draft, verify=verify), {"draft": draft_options, "verify": verify_options}
