"""Which nodes the stages go to, and what they may use there."""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cluster.settings.schema import Settings, SettingsError, StageSettings
from inference.engines.gpu_memory import weight_bytes
from inference.engines.memory import parameters
from inference.models.architecture import read_config
from inference.models.distilled import read_draft_config
from inference.models.sources.locate import locate
from inference.models.sources.resolve import LOOKUP
from inference.pair import Pair
from inference.spec import StageSpec

TAGS = {"draft": "SBS", "verify": "MBS"}
# Over half, so that a node tagged 1 takes one stage; under one, so that a controller fits too.
STAGE_SHARE, CONTROLLER_SHARE = 0.6, 0.01
_PATH_CHECK_S = 30


def tagged(tag: str) -> list[dict[str, float]]:
    nodes = ray.nodes()
    return [node["Resources"] for node in nodes if node["Alive"] and node["Resources"].get(tag, 0) >= 1]


def await_nodes(lanes: int, seconds: float) -> None:
    _await(dict.fromkeys(TAGS.values(), lanes), seconds)


def draft_replicas(settings: Settings, pair: Pair) -> int:
    """Of a lane. Beside a head, the guests' model gets none that would only take the verifier's cores."""
    only_for_guests = settings.guests.invite and settings.drafters == 1
    shares_a_node = all(node.get("MBS") for node in tagged("SBS"))
    return (
        0
        if pair.draft.is_head or (pair.verify.head and only_for_guests and shares_a_node)
        else settings.drafters
    )


def await_fleet(settings: Settings, pair: Pair | None = None) -> None:
    has_replicas = not pair or draft_replicas(settings, pair) > 0
    needs_a_node = settings.await_drafters and settings.draft.model != LOOKUP and has_replicas
    _await(
        {"SBS": settings.lanes * settings.drafters * needs_a_node, "MBS": settings.lanes},
        settings.placement_s,
    )


def _await(needed: dict[str, int], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while True:
        found = {tag: sum(int(node[tag]) for node in tagged(tag)) for tag in TAGS.values()}
        if not (short := [tag for tag in found if found[tag] < needed[tag]]):
            return
        if time.monotonic() >= deadline:
            raise SettingsError(
                " ".join(
                    f"The Ray cluster has {found[tag]} of the resource {tag}, and needs {needed[tag]}. "
                    f"Add a node with: ray start --address=HEAD:6379 --resources='{{\"{tag}\": 1}}'"
                    for tag in short
                )
                + " With await_drafters=false, Tandem does not wait for it." * (short == ["SBS"])
            )
        time.sleep(0.5)


def check_paths(pair: Pair) -> None:
    """A model that is given by its path must be there on each node that may load it."""
    read = {"SBS": [], "MBS": [spec.model for spec in (pair.verify, pair.verify.head) if spec]}
    if pair.draft.model != LOOKUP and not pair.draft.is_head:
        borrows = read_draft_config(locate(pair.draft.model, weights=False))
        read["SBS"] = [pair.draft.model, *[pair.verify.model] * bool(borrows)]
    here, exists, asked = ray.get_runtime_context().get_node_id(), ray.remote(num_cpus=0)(_exists()), []
    for node in ray.nodes():
        paths = {path for tag in read if node["Resources"].get(tag, 0) >= 1 for path in read[tag]}
        if node["Alive"] and node["NodeID"] != here:
            there = exists.options(
                scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            )
            asked += [(node, path, there.remote(path)) for path in sorted(paths) if os.path.isabs(path)]
    for node, path, answer in asked:
        with suppress(ray.exceptions.RayError):  # a node that has just died takes no stage either
            if not ray.get(answer, timeout=_PATH_CHECK_S):
                raise SettingsError(
                    f"The node {node['NodeManagerHostname']} ({node['NodeManagerAddress']}) has no {path}. "
                    "Copy it there, give the model by its hub name, or use --invite, which sends it."
                )


def _exists() -> Callable[[str], bool]:
    """It travels by value, so the worker that runs it need import nothing of ours."""
    return lambda path: os.path.exists(path)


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


def _without_a_node(settings: StageSettings, spec: StageSpec) -> tuple[StageSpec, dict[str, Any]]:
    """For a drafter. `lookup` fits beside a verifier. A model will have the whole of a node that is yet to
    join."""
    if spec.model == LOOKUP:
        return replace(spec, device="cpu"), {"num_cpus": 0, "resources": {"MBS": CONTROLLER_SHARE}}
    on_gpu = settings.device == "cuda"
    settled = replace(spec, threads=settings.threads or 0, device="cuda" if on_gpu else "cpu", node_share=1)
    return settled, {"num_cpus": 0, "num_gpus": int(on_gpu), "resources": {"SBS": STAGE_SHARE}}


def place(
    name: str, settings: StageSettings, spec: StageSpec, tensor_parallel: int = 1
) -> tuple[StageSpec, dict[str, Any]]:
    """The spec with its threads and its share of the node settled, and the replica's Ray options.

    `tensor_parallel` is the verifier's.
    """
    if not (nodes := tagged(tag := TAGS[name])):
        return _without_a_node(settings, spec)
    gpus = _gpus(name, settings, spec, tensor_parallel)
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
    head = parameters(spec.head.shape, spec.width) * 2 if spec.head and spec.head.shape else 0  # at most
    return weight_bytes(read_config(spec.model, folder), spec.dtype) + head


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
    draft_options: dict[str, Any] = {}
    draft = replace(pair.draft, device="cpu")
    if has_replicas := draft_replicas(settings, pair) > 0:
        draft, draft_options = place("draft", settings.draft, pair.draft, pair.verify.tensor_parallel)
    verify, verify_options = place("verify", settings.verify, pair.verify, pair.verify.tensor_parallel)
    draft, verify = _with_weights(draft, verify)
    drafts_nothing = settings.policy == "autoregressive" or settings.speculation.length == 0
    if draft.model == LOOKUP or drafts_nothing or not has_replicas:
        verify = replace(verify, threads=verify.threads_alone)  # no draft model will want its cores
    # How soon an answer comes could tell of other clients' text, just as with a prefix cache.
    draft = replace(draft, recall=draft.prefix_cache and verify.prefix_cache)
    if verify.head:
        verify = replace(verify, head=replace(verify.head, recall=draft.recall))
    return replace(pair, draft=draft, verify=verify), {"draft": draft_options, "verify": verify_options}
