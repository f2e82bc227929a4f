"""Decides which nodes the stages go to, and which cores, GPUs and memory they may use there."""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple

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
from inference.pooling.spec import PoolingSpec
from inference.spec import StageSpec
from policies.state.lane import StageName

# A tag is a custom Ray resource. Its amount on a node is the number of such stages that the node takes.
Tag = Literal["SBS", "MBS"]
NodeResources = dict[str, float]
ActorOptions = dict[str, Any]

TAGS: dict[StageName, Tag] = {"draft": "SBS", "verify": "MBS"}
# A stage takes over half of a tag, so that a node tagged 1 gets only one. It leaves room for a controller.
STAGE_SHARE = 0.6
CONTROLLER_SHARE = 0.01
HEAD_NODE_RESOURCE = "node:__internal_head__"
_PATH_CHECK_S = 30
_POLL_S = 0.5
_FLOAT16_BYTES = 2


class PlacedStage(NamedTuple):
    spec: StageSpec  # This has the stage's threads, its device and its share of the node.
    actor_options: ActorOptions


class Placement(NamedTuple):
    pair: Pair
    draft_options: ActorOptions  # These are empty if the draft has no replica of its own.
    verify_options: ActorOptions
    # The parts of a split verifier each use their own node's cores and memory. These specs are by node id.
    verify_by_node: dict[str, StageSpec]


def nodes_tagged(tag: Tag) -> list[NodeResources]:
    """Returns the resources of each live node that has the tag."""
    nodes = ray.nodes()
    return [node["Resources"] for node in nodes if node["Alive"] and node["Resources"].get(tag, 0) >= 1]


def draft_replicas(settings: Settings, pair: Pair) -> int:
    """Returns how many draft replicas a lane has. A head needs none, as it runs in the verifier's."""
    if pair.draft.is_head:
        return 0
    # Beside a head, a model that is meant for guests gets no replica that would take the verifier's cores.
    only_for_guests = settings.guests.invite and settings.drafters == 1
    if pair.verify.head and only_for_guests and all(node.get("MBS") for node in nodes_tagged("SBS")):
        return 0
    return settings.drafters


def drafters_read_prompts(settings: Settings) -> bool:
    """Returns whether the drafters' replicas are also helpers, which run the first layers of prompts."""
    sbs_nodes = nodes_tagged("SBS")
    may_be_elsewhere = not all(node.get("MBS") for node in sbs_nodes) or (
        not sbs_nodes and not settings.await_drafters
    )
    return settings.draft.reads_prompts and settings.verify.pipeline_parallel == 1 and may_be_elsewhere


def node_of_last_part(settings: Settings) -> str | None:
    """Returns the id of the node that a split verifier's last part and its controller must share, if any.

    Every round passes between those two, so apart they would pay for two more round trips. Only the head node
    is named, because no stream can outlive that node anyway.
    """
    if settings.verify.pipeline_parallel == 1 or settings.lanes > 1:
        return None
    heads = (node for node in ray.nodes() if node["Alive"] and HEAD_NODE_RESOURCE in node["Resources"])
    return next((head["NodeID"] for head in heads if head["Resources"].get("MBS") == 1), None)


def pooling_tag() -> Tag:
    """Returns the tag of the node for an embedding or a reranking model. It spares the verifier's node."""
    return "SBS" if nodes_tagged("SBS") else "MBS"


def nodes_needed(settings: Settings, pair: Pair) -> dict[Tag, int]:
    """Returns how much of each tag the Ray cluster must have before Tandem starts."""
    needs_sbs = settings.await_drafters and pair.draft.model != LOOKUP
    drafters = draft_replicas(settings, pair) if needs_sbs else 0
    return {"SBS": settings.lanes * drafters, "MBS": settings.lanes * settings.verify.pipeline_parallel}


def await_nodes(needed: dict[Tag, int], timeout_s: float) -> None:
    """Waits until the cluster has these amounts of the tags. Raises SettingsError if the time runs out."""
    deadline = time.monotonic() + timeout_s
    while True:
        present = {tag: sum(int(node[tag]) for node in nodes_tagged(tag)) for tag in needed}
        lacking = [tag for tag in needed if present[tag] < needed[tag]]
        if not lacking:
            return
        if time.monotonic() >= deadline:
            break
        time.sleep(_POLL_S)

    sentences = [
        f"The Ray cluster has {present[tag]} of the resource {tag}, and needs {needed[tag]}. "
        f"Add a node with: ray start --address=HEAD:6379 --resources='{{\"{tag}\": 1}}'"
        for tag in lacking
    ]
    if lacking == ["SBS"]:
        sentences.append("With await_drafters=false, Tandem does not wait for it.")
    raise SettingsError(" ".join(sentences))


def check_paths(pair: Pair, pooling: list[PoolingSpec]) -> None:
    """Raises SettingsError if a model that is given by its path is missing on a node that may load it."""
    models_by_tag = _models_by_tag(pair)
    models_by_tag[pooling_tag()] += [spec.model for spec in pooling]
    this_node = ray.get_runtime_context().get_node_id()
    path_exists = ray.remote(num_cpus=0)(_path_checker())

    checks = []
    for node in ray.nodes():
        if not node["Alive"] or node["NodeID"] == this_node:
            continue
        tags = [tag for tag in models_by_tag if node["Resources"].get(tag, 0) >= 1]
        paths = {model for tag in tags for model in models_by_tag[tag] if os.path.isabs(model)}
        on_node = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        for path in sorted(paths):
            checks.append((node, path, path_exists.options(scheduling_strategy=on_node).remote(path)))

    for node, path, result in checks:
        with suppress(ray.exceptions.RayError):  # A node that has just died will get no stage either.
            if not ray.get(result, timeout=_PATH_CHECK_S):
                raise SettingsError(
                    f"The node {node['NodeManagerHostname']} ({node['NodeManagerAddress']}) has no {path}. "
                    "Copy it there, give the model by its hub name, or use --invite, which sends it."
                )


def _models_by_tag(pair: Pair) -> dict[Tag, list[str]]:
    """Returns the models whose files a node with each tag reads."""
    on_mbs = [spec.model for spec in (pair.verify, pair.verify.head) if spec]
    on_sbs = []
    if pair.draft.model != LOOKUP and not pair.draft.is_head:
        on_sbs.append(pair.draft.model)
        # A distilled draft reads the verifier's embeddings, and a translated one reads its tokenizer.
        if pair.draft.translation or read_draft_config(locate(pair.draft.model, weights=False)):
            on_sbs.append(pair.verify.model)
    return {"SBS": on_sbs, "MBS": on_mbs}


def _path_checker() -> Callable[[str], bool]:
    """Returns a lambda, which Ray pickles by value, so the worker that runs it imports none of Tandem."""
    return lambda path: os.path.exists(path)


def place_pair(settings: Settings, pair: Pair) -> Placement:
    """Settles the resources of both stages, and returns them with the options of their Ray actors."""
    tensor_parallel = pair.verify.tensor_parallel
    has_draft_replicas = draft_replicas(settings, pair) > 0
    if has_draft_replicas:
        draft, draft_options = place_stage("draft", settings.draft, pair.draft, tensor_parallel)
    else:
        draft = replace(pair.draft, device="cpu")
        draft_options = {}
    verify, verify_options = place_stage("verify", settings.verify, pair.verify, tensor_parallel)
    draft, verify = _with_gpu_weights(draft, verify)

    runs_a_draft_model = has_draft_replicas and draft.model != LOOKUP and settings.speculates
    if not runs_a_draft_model:
        verify = replace(verify, threads=verify.threads_alone)  # The verifier may keep the drafter's cores.

    # Recall goes off with the prefix cache. With either, an answer's speed can reveal other clients' text.
    recall = draft.prefix_cache and verify.prefix_cache
    draft = replace(draft, recall=recall)
    if verify.head:
        verify = replace(verify, head=replace(verify.head, recall=recall))
    verify_by_node = _specs_of_parts(settings, verify, runs_a_draft_model)
    return Placement(replace(pair, draft=draft, verify=verify), draft_options, verify_options, verify_by_node)


def _specs_of_parts(settings: Settings, verify: StageSpec, runs_a_draft_model: bool) -> dict[str, StageSpec]:
    """Returns the spec of a split verifier's part on each node, by the node's id."""
    specs = {}
    for node in ray.nodes() if verify.pipeline_parallel > 1 else ():
        resources = node["Resources"]
        if parts := int(resources.get("MBS", 0)):
            stages = _stages_on(resources) if runs_a_draft_model else parts
            threads = settings.verify.threads or max(int(resources.get("CPU", 0) / stages), 1)
            specs[node["NodeID"]] = replace(verify, threads=threads, node_share=1 / parts)
    return specs


def place_stage(
    name: StageName, settings: StageSettings, spec: StageSpec, tensor_parallel: int = 1
) -> PlacedStage:
    """Gives a stage resources that fit on any node with its tag. `tensor_parallel` is the verifier's."""
    tag = TAGS[name]
    nodes = nodes_tagged(tag)
    if not nodes:
        return _place_drafter_without_sbs(settings, spec)

    gpus = _gpu_share(name, settings, spec, tensor_parallel)
    cpus = min(node.get("CPU", 0) / _stages_on(node) for node in nodes)
    threads = settings.threads or max(int(cpus), 1)
    threads_alone = threads
    lanes_are_on_one_node = all(node.get("SBS", 0) == node.get("MBS", 0) for node in nodes)
    if lanes_are_on_one_node and not settings.threads:
        threads_alone = max(int(len(TAGS) * cpus), 1)  # These are the cores of both stages of its lane.

    placed = replace(
        spec,
        threads=threads,
        threads_alone=threads_alone,
        device=spec.device if gpus else "cpu",
        node_share=1 / max(map(_stages_on, nodes)),
        gpu_stages=int(1 / gpus) if 0 < gpus < 1 else 1,
    )
    return PlacedStage(placed, {"num_cpus": 0, "num_gpus": gpus, "resources": {tag: STAGE_SHARE}})


def _place_drafter_without_sbs(settings: StageSettings, spec: StageSpec) -> PlacedStage:
    """Puts `lookup` beside a verifier. A draft model gets the whole of an SBS node that has yet to join."""
    if spec.model == LOOKUP:
        options = {"num_cpus": 0, "resources": {"MBS": CONTROLLER_SHARE}}
        return PlacedStage(replace(spec, device="cpu"), options)
    on_gpu = settings.device == "cuda"
    # With 0 threads, the stage counts its node's cores when it starts.
    placed = replace(spec, threads=settings.threads or 0, device="cuda" if on_gpu else "cpu", node_share=1)
    return PlacedStage(placed, {"num_cpus": 0, "num_gpus": int(on_gpu), "resources": {"SBS": STAGE_SHARE}})


def _stages_on(node: NodeResources) -> int:
    return sum(int(node.get(tag, 0)) for tag in TAGS.values())


def _gpu_share(name: StageName, settings: StageSettings, spec: StageSpec, tensor_parallel: int) -> float:
    """Returns the stage's `num_gpus`. Raises SettingsError if its settings need more than a node has."""
    if settings.device == "cpu" or spec.model == LOOKUP:
        return 0
    tag = TAGS[name]
    nodes = nodes_tagged(tag)
    gpus = min(_gpu_share_on(node, name, tensor_parallel) for node in nodes)
    some_node_has_a_gpu = any(node.get("GPU") for node in nodes)
    if settings.device == "auto" and some_node_has_a_gpu:
        import torch

        if not torch.backends.cuda.is_built():
            return 0
    if not gpus and spec.tensor_parallel > 1 and some_node_has_a_gpu:
        raise SettingsError(
            f"verify.tensor_parallel={tensor_parallel}, but a node tagged {tag} has too few GPUs."
        )
    if not gpus and settings.device == "cuda":
        raise SettingsError(
            f"{name}.device=cuda, but a node tagged {tag} has no GPU that Ray knows of, or none to spare."
        )
    return gpus


def _gpu_share_on(node: NodeResources, name: StageName, tensor_parallel: int) -> float:
    """Returns how many GPUs, or what fraction of one, a stage gets on this node."""
    shared_gpus = int(node.get("GPU", 0))
    sharing_stages = _stages_on(node)
    if tensor_parallel > 1:  # Each verifier takes whole GPUs, and the drafters share any others.
        verifiers = int(node.get("MBS", 0))
        shared_gpus -= verifiers * tensor_parallel
        sharing_stages -= verifiers
        if name == "verify":
            return tensor_parallel if shared_gpus >= 0 else 0
    if shared_gpus <= 0:
        return 0
    # Ray never splits a fraction between GPUs, so a share is 1 / n for the n stages on the fullest GPU.
    # It is rounded down to hundredths, so that n shares fit.
    stages_per_gpu = math.ceil(sharing_stages / shared_gpus)
    return math.floor(100 / stages_per_gpu) / 100


def _with_gpu_weights(draft: StageSpec, verify: StageSpec) -> tuple[StageSpec, StageSpec]:
    """Tells each stage the size of its own weights and of its neighbours' on a GPU, for its KV budget.

    Ray may put any stages together on a GPU, so a stage allows for the largest neighbours that it may get.
    """
    draft_bytes = _gpu_weight_bytes(draft) if _weights_affect_a_kv_budget(draft, verify) else 0
    verify_bytes = _gpu_weight_bytes(verify) if _weights_affect_a_kv_budget(verify, draft) else 0
    one_lane_per_node = all(node.get(tag, 0) <= 1 for tag in TAGS.values() for node in nodes_tagged(tag))

    def with_sizes(spec: StageSpec, own_bytes: int, other_bytes: int) -> StageSpec:
        largest_neighbour = other_bytes if one_lane_per_node else max(own_bytes, other_bytes)
        neighbours = spec.gpu_stages - 1
        return replace(spec, weight_bytes=own_bytes, neighbour_bytes=neighbours * largest_neighbour)

    return with_sizes(draft, draft_bytes, verify_bytes), with_sizes(verify, verify_bytes, draft_bytes)


def _weights_affect_a_kv_budget(spec: StageSpec, other: StageSpec) -> bool:
    """A stage's weights matter if it works out its own budget, or if the other stage shares a GPU."""
    return spec.kv_memory_mb is None or other.gpu_stages > 1


def _gpu_weight_bytes(spec: StageSpec) -> int:
    """Returns the bytes of weights that a stage puts on a GPU. For a draft or a head it is an upper bound."""
    if spec.device == "cpu":
        return 0
    folder = locate(spec.model, weights=False)
    if read_draft_config(folder):
        assert spec.shape
        # The vocabulary counts twice, so that the bound covers both embeddings and an output layer.
        return parameters(spec.shape, 2 * spec.width) * _FLOAT16_BYTES
    total = weight_bytes(read_config(spec.model, folder), spec.dtype)
    if spec.head and spec.head.shape:
        total += parameters(spec.head.shape, spec.width) * _FLOAT16_BYTES
    return total
