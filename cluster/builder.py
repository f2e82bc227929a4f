"""Builds the Serve application."""

from pathlib import Path
from typing import Any

import ray
from ray import serve
from ray.serve import Application

from cluster.checking import Checking
from cluster.console import serve_run
from cluster.console.draining import LAST_EVENTS_S
from cluster.invites import guest_config
from cluster.model_checks import CheckedModels
from cluster.placement import (
    CONTROLLER_SHARE,
    HEAD_NODE_RESOURCE,
    ActorOptions,
    Placement,
    await_nodes,
    check_paths,
    draft_replicas,
    drafters_read_prompts,
    node_of_last_part,
    nodes_needed,
    place_pair,
    pooling_tag,
)
from cluster.settings.schema import Settings, SettingsError
from deployments.api.access import AccessError
from deployments.api.served_model import ServedModel
from deployments.pooling_deployment import PoolingDeployment
from deployments.ray_serve import ControllerDeployment, GatewayDeployment, PartDeployment, StageDeployment
from inference.models.errors import ModelError
from inference.pooling.spec import PoolingSpec
from policies.state.lane import Options
from protocol.messages import MAX_DRAFT_LENGTH

_NODE_ID_LABEL = "ray.io/node-id"
# With await_drafters=false, a drafter starts with no replica, which Serve counts as healthy. The controller's
# calls to the deployment then scale it up to one, and it never scales down.
_SCALE_UP_ON_DEMAND = {
    "min_replicas": 0,
    "initial_replicas": 0,
    "max_replicas": 1,
    "upscale_delay_s": 0,
    "downscale_delay_s": 10**9,
}


def build(args: dict[str, Any]) -> Application:
    """Returns the application for `serve run cluster.app` or for a Serve config."""
    # Under a Serve config this function runs inside a Ray task, and the config sets up HTTP.
    in_terminal = not ray.is_initialized()
    try:
        checking = Checking(args, starts_ray=in_terminal and not serve_run.ray_address())
        if not in_terminal and (checking.settings.host or checking.settings.port):
            raise SettingsError("Ray is already running here, so set host and port in Serve's http_options.")
        models = checking.result()
        if models.choice:
            print(models.choice, flush=True)
        if in_terminal:
            models = models._replace(settings=serve_run.connect(models.settings))
        application = application_for(models)
    except (SettingsError, AccessError, ModelError) as error:
        if in_terminal:
            raise SystemExit(f"Tandem can't start. {error}") from None
        raise
    if in_terminal:
        serve_run.open_http(models.settings, models.pair)
    return application


def application_for(models: CheckedModels, log_level: str = "INFO") -> Application:
    """Waits for the nodes, places the stages, and binds the deployments to each other.

    Every start calls this function, whether it comes from `tandem serve`, `serve run` or KubeRay.
    """
    settings, pair = models.settings, models.pair
    await_nodes(nodes_needed(settings, pair), settings.placement_s)
    check_paths(pair, models.pooling)
    return _ApplicationBuilder(settings, place_pair(settings, pair), log_level).gateway(
        models.served, models.pooling
    )


def scheduler_options(settings: Settings) -> Options:
    speculation = settings.speculation
    # A draft that copies earlier text may be longer than the default max_length, but not than the user's.
    length_is_limited = speculation.length is not None or "max_length" in speculation.model_fields_set
    return Options(
        length=speculation.length,
        max_length=max(speculation.max_length, speculation.length or 0),
        window_s=settings.window_ms / 1000,
        max_sequences=settings.limits.running,
        recovery_s=settings.recovery_s,
        longest_copy=0 if length_is_limited else MAX_DRAFT_LENGTH,
        private_seeds=speculation.private_seeds,
        branches=speculation.branches,
    )


class _ApplicationBuilder:
    """Binds the gateway to a controller for each lane, and each controller to its stages."""

    def __init__(self, settings: Settings, placement: Placement, log_level: str) -> None:
        self._settings = settings
        self._placement = placement
        self._pair = placement.pair
        self._last_parts_node = node_of_last_part(settings)
        self._log_level = log_level
        self._log_dir = settings.log.dir and str(Path(settings.log.dir).expanduser().absolute())

    def gateway(self, served: ServedModel, pooling: list[PoolingSpec]) -> Application:
        settings = self._settings
        controllers = [self._controller(lane) for lane in range(settings.lanes)]
        # The gateway runs on the head node, because no stream can outlive that node anyway.
        actor_options = {"num_cpus": 0, "resources": {HEAD_NODE_RESOURCE: 0.001}}
        gateway = self._deployment(
            GatewayDeployment, "gateway", actor_options, max_ongoing_requests=settings.limits.places
        )
        application: Application = gateway.bind(
            controllers,
            self._pair.verify,
            served,
            settings.limits,
            settings.policy,
            settings.access,
            settings.recovery_s,
            settings.drain_s,
            settings.cors_origins,
            settings.log.requests,
            self._log_dir,
            [(spec, self._pooling(spec)) for spec in pooling],
        )
        return application

    def _pooling(self, spec: PoolingSpec) -> Any:
        actor_options = {"num_cpus": 0, "resources": {pooling_tag(): CONTROLLER_SHARE}}
        places = self._settings.limits.places
        return self._deployment(
            PoolingDeployment, spec.task, actor_options, max_ongoing_requests=places
        ).bind(spec)

    def _controller(self, lane: int) -> Any:
        settings, pair = self._settings, self._pair
        suffix = f"-{lane}" if lane else ""
        drafters = [self._drafter(suffix, index) for index in range(draft_replicas(settings, pair))]
        first_drafter = drafters[0] if drafters else None
        verifier = self._verifier(suffix, drafters if drafters_read_prompts(settings) else [])

        actor_options: ActorOptions
        if settings.guests.invite and lane == 0:
            # A controller that takes guests runs on this node, which has the invite's keys and the draft.
            guests = guest_config(settings, pair)
            this_node = ray.get_runtime_context().get_node_id()
            actor_options = {"num_cpus": 0, "label_selector": {_NODE_ID_LABEL: this_node}}
        else:
            guests = None
            actor_options = {"num_cpus": 0, "resources": {"MBS": CONTROLLER_SHARE}} | self._with_last_part()

        controller = self._deployment(
            ControllerDeployment, f"controller{suffix}", actor_options, max_ongoing_requests=64
        )
        options = scheduler_options(settings)
        return controller.bind(
            lane, settings.policy, options, pair, first_drafter, verifier, drafters[1:], guests
        )

    def _drafter(self, lane_suffix: str, index: int) -> Any:
        name = f"draft{lane_suffix}" if index == 0 else f"draft{lane_suffix}_{index + 1}"
        scaling = {} if self._settings.await_drafters else {"autoscaling_config": _SCALE_UP_ON_DEMAND}
        drafter = self._deployment(StageDeployment, name, self._placement.draft_options, **scaling)
        return drafter.bind("draft", self._pair.draft)

    def _verifier(self, lane_suffix: str, helpers: list[Any]) -> Any:
        """Returns the verifier. If it is split, it is the last part, and each other part has a deployment."""
        name, spec, by_node = f"verify{lane_suffix}", self._pair.verify, self._placement.verify_by_node
        options = self._placement.verify_options
        part_options = options | self._with_last_part(operator="!")
        parts = [
            self._deployment(PartDeployment, f"{name}_{number}", part_options).bind(spec, by_node)
            for number in range(2, spec.pipeline_parallel + 1)
        ]
        verifier = self._deployment(StageDeployment, name, options | self._with_last_part())
        return verifier.bind("verify", spec, parts or helpers, by_node)

    def _with_last_part(self, operator: str = "") -> ActorOptions:
        """Returns the options that put an actor on the last part's node, or with "!" keep it off."""
        node = self._last_parts_node
        return {"label_selector": {_NODE_ID_LABEL: operator + node}} if node else {}

    def _deployment(self, cls: type, name: str, actor_options: ActorOptions, **options: Any) -> Any:
        """Returns a Serve deployment with the options that all of Tandem's share."""
        return serve.deployment(
            cls,
            name=name,
            ray_actor_options=actor_options,
            health_check_period_s=2,
            health_check_timeout_s=10,
            graceful_shutdown_wait_loop_s=0.2,
            graceful_shutdown_timeout_s=self._settings.drain_s + LAST_EVENTS_S,
            logging_config={
                "enable_access_log": False,
                "log_level": self._log_level,
                "logs_dir": self._log_dir,
            },
            **options,
        )
