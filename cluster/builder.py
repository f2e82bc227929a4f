"""Checks the settings, and builds the Serve application from them."""

import os
from pathlib import Path
from typing import Any

import ray
from ray import serve
from ray.serve import Application

from cluster.advice import auto_choice
from cluster.console import serve_run
from cluster.console.draining import LAST_EVENTS_S
from cluster.invites import guest_config
from cluster.models import choose_models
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
)
from cluster.settings.loader import load_settings
from cluster.settings.schema import Settings, SettingsError
from deployments.api.access import AccessError
from deployments.api.prompts.builder import ServedModel
from deployments.api.prompts.template import probe_templates
from deployments.api.schemas.completions import Generate
from deployments.ray_serve import ControllerDeployment, GatewayDeployment, PartDeployment, StageDeployment
from inference.engines.vllm.checks import check_version
from inference.models.errors import ModelError
from inference.models.generation_config import sampling_defaults
from inference.models.gguf.file import stem
from inference.models.sources.cache import cached_result
from inference.models.sources.locate import locate
from inference.models.sources.resolve import identity_of
from inference.models.tokenizer import load_tokenizer, suppressed_tokens
from inference.pair import Pair
from inference.spec import StageSpec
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
        settings, pair = check(args)
        if choice := auto_choice(settings, pair):
            print(choice, flush=True)
        if in_terminal:
            settings = serve_run.connect(settings)
        application = application_for(settings, pair)
    except (SettingsError, AccessError, ModelError) as error:
        if in_terminal:
            raise SystemExit(f"Tandem can't start. {error}") from None
        raise
    if in_terminal:
        serve_run.open_http(settings, pair)
    return application


def check(args: dict[str, Any]) -> tuple[Settings, Pair]:
    """Makes every check that needs no Ray. Returns the settings, with the chosen draft, and the models."""
    settings = load_settings(args, os.environ)
    if ray.is_initialized() and (settings.host or settings.port):
        raise SettingsError("Ray is already running here, so set host and port in Serve's http_options.")
    if "vllm" in (settings.draft.engine, settings.verify.engine):
        check_version()
    if settings.host:
        settings.access.check_listening_on(settings.host)
    draft_settings, pair = choose_models(settings)
    _check_chat_template(pair.verify.model)
    return settings.model_copy(update={"draft": draft_settings}), pair


def application_for(settings: Settings, pair: Pair, log_level: str = "INFO") -> Application:
    """Waits for the nodes, places the stages, and binds the deployments to each other.

    Every start calls `check` and then this function, whether it comes from `tandem serve`, `serve run` or
    KubeRay.
    """
    await_nodes(nodes_needed(settings, pair), settings.placement_s)
    check_paths(pair)
    return _ApplicationBuilder(settings, place_pair(settings, pair), log_level).gateway()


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

    def gateway(self) -> Application:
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
            _served(settings, self._pair),
            settings.limits,
            settings.policy,
            settings.access,
            settings.recovery_s,
            settings.drain_s,
            settings.cors_origins,
            settings.log.requests,
            self._log_dir,
        )
        return application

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


def _served(settings: Settings, pair: Pair) -> ServedModel:
    """Returns what the gateway needs to know about the model in order to prepare requests."""
    verify = pair.verify
    assert verify.context
    return ServedModel(
        _served_names(settings, verify),
        verify.width,
        verify.context,
        pair.end_tokens,
        _model_sampling_defaults(verify.model) if settings.sampling_defaults == "model" else (),
        settings.split_reasoning,
        settings.parse_control_tokens,
        suppressed_tokens(verify.label, locate(verify.model, weights=False), verify.width),
        settings.unknown_fields == "ignore",
    )


def _served_names(settings: Settings, verify: StageSpec) -> tuple[str, ...]:
    """Returns the names that a request may give as `model`. A local model also answers to its file's stem."""
    assert settings.verify.model
    names = [settings.verify.model, *settings.aliases]
    path = Path(verify.model)
    if path.is_absolute():
        names.append(stem(path.name))
    return tuple(dict.fromkeys(names))


def _model_sampling_defaults(model: str) -> tuple[tuple[str, float], ...]:
    """Returns the model's own sampling defaults, once they have passed the checks that a request's do."""
    try:
        defaults = Generate.model_validate(sampling_defaults(model)).model_dump(exclude_unset=True)
    except ValueError as error:
        raise ModelError(
            f"The sampling defaults of {model} can't be used: {error} Set sampling_defaults=openai."
        ) from None
    return tuple(defaults.items())


def _check_chat_template(model: str) -> None:
    """Tries the model's chat templates. A success is cached, because loading a tokenizer takes seconds."""

    def probe() -> None:
        probe_templates(load_tokenizer(model, locate(model, weights=False)))

    cached_result("templates", identity_of(model), probe)
