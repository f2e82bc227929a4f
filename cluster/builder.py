"""From settings to the Serve application."""

import os
from pathlib import Path
from typing import Any

import ray
from ray import serve
from ray.serve import Application

from cluster.console import serve_run
from cluster.console.draining import LAST_EVENTS_S
from cluster.invites import terms_for
from cluster.models import checked_pair
from cluster.placement import CONTROLLER_SHARE, await_fleet, check_paths, draft_replicas, place_pair
from cluster.settings.loader import load_settings
from cluster.settings.schema import Settings, SettingsError
from deployments.api.access import AccessError
from deployments.api.prompts.builder import Served
from deployments.api.prompts.template import probe_templates
from deployments.api.schemas.completions import Generate
from deployments.ray_serve import ControllerDeployment, GatewayDeployment, StageDeployment
from inference.engines.vllm.checks import check_version
from inference.models.errors import ModelError
from inference.models.generation_config import sampling_defaults
from inference.models.gguf.file import stem
from inference.models.sources.cache import remembered
from inference.models.sources.locate import locate
from inference.models.sources.resolve import identity_of
from inference.models.tokenizer import load_tokenizer, suppressed_tokens
from inference.pair import Pair
from inference.spec import StageSpec
from policies.state.lane import Options
from protocol.messages import MAX_DRAFT_LENGTH

HEAD, _NODE_ID = "node:__internal_head__", "ray.io/node-id"
# Serve counts a deployment that is scaled to nothing as healthy. The controller's search for it scales it up.
_ONCE_IT_CAN_BE_PLACED = {
    "min_replicas": 0,
    "initial_replicas": 0,
    "max_replicas": 1,
    "upscale_delay_s": 0,
    "downscale_delay_s": 10**9,
}


def _names(settings: Settings, verify: StageSpec) -> tuple[str, ...]:
    """What requests may give as `model`. A model given by path also answers to its file's stem."""
    assert settings.verify.model
    path = Path(verify.model)
    short = [stem(path.name)] if path.is_absolute() else []
    return tuple(dict.fromkeys([settings.verify.model, *settings.aliases, *short]))


def _model_defaults(model: str) -> tuple[tuple[str, float], ...]:
    try:
        given = Generate.model_validate(sampling_defaults(model)).model_dump(exclude_unset=True)
    except ValueError as error:
        raise ModelError(
            f"The sampling defaults of {model} can't be used: {error} Set sampling_defaults=openai."
        ) from None
    return tuple(given.items())


def _served(settings: Settings, pair: Pair) -> Served:
    verify = pair.verify
    assert verify.context
    return Served(
        _names(settings, verify),
        verify.width,
        verify.context,
        pair.end_tokens,
        _model_defaults(verify.model) if settings.sampling_defaults == "model" else (),
        settings.split_reasoning,
        settings.parse_control_tokens,
        suppressed_tokens(verify.label, locate(verify.model, weights=False), verify.width),
        settings.unknown_fields == "ignore",
    )


def scheduler_options(settings: Settings) -> Options:
    speculation = settings.speculation
    unlimited = speculation.length is None and "max_length" not in speculation.model_fields_set
    return Options(
        speculation.length,
        max(speculation.max_length, speculation.length or 0),
        settings.window_ms / 1000,
        settings.limits.running,
        settings.recovery_s,
        longest_copy=MAX_DRAFT_LENGTH if unlimited else 0,
        private_seeds=speculation.private_seeds,
        branches=speculation.branches,
    )


def application_for(settings: Settings, pair: Pair, log_level: str = "INFO") -> Application:
    """Every start comes through `check` and then here, whether by `tandem serve`, `serve run` or KubeRay."""
    log_dir = settings.log.dir and str(Path(settings.log.dir).expanduser().absolute())

    def deploy(shell: type, name: str, actor: dict[str, Any], **options: Any) -> Any:
        return serve.deployment(
            shell,
            name=name,
            ray_actor_options=actor,
            health_check_period_s=2,
            health_check_timeout_s=10,
            graceful_shutdown_wait_loop_s=0.2,
            graceful_shutdown_timeout_s=settings.drain_s + LAST_EVENTS_S,
            logging_config={"enable_access_log": False, "log_level": log_level, "logs_dir": log_dir},
            **options,
        )

    await_fleet(settings, pair)
    check_paths(pair)
    pair, actors = place_pair(settings, pair)
    draft, verify, options, limits = pair.draft, pair.verify, scheduler_options(settings), settings.limits
    scaling = {} if settings.await_drafters else {"autoscaling_config": _ONCE_IT_CAN_BE_PLACED}
    controllers = []
    for lane in range(settings.lanes):
        suffix = f"-{lane}" if lane else ""
        names = [f"draft{suffix}", *(f"draft{suffix}_{number}" for number in range(2, settings.drafters + 1))]
        own, *others = [
            deploy(StageDeployment, name, actors["draft"], **scaling).bind("draft", draft)
            for name in names[: draft_replicas(settings, pair)]
        ] or [None]
        verifier = deploy(StageDeployment, f"verify{suffix}", actors["verify"]).bind("verify", verify)
        actor: dict[str, Any] = {"num_cpus": 0, "resources": {"MBS": CONTROLLER_SHARE}}
        guests = terms_for(settings, pair) if settings.guests.invite and not lane else None
        if guests:  # on this node, which has the invite's keys and the draft's files
            actor = {"num_cpus": 0, "label_selector": {_NODE_ID: ray.get_runtime_context().get_node_id()}}
        controller = deploy(ControllerDeployment, f"controller{suffix}", actor, max_ongoing_requests=64)
        controllers.append(
            controller.bind(lane, settings.policy, options, pair, own, verifier, others, guests)
        )

    served = _served(settings, pair)
    # On the head, which no stream outlives anyway.
    actor = {"num_cpus": 0, "resources": {HEAD: 0.001}}
    gateway = deploy(GatewayDeployment, "gateway", actor, max_ongoing_requests=limits.places)
    application: Application = gateway.bind(
        controllers,
        verify,
        served,
        limits,
        settings.policy,
        settings.access,
        settings.recovery_s,
        settings.drain_s,
        settings.cors_origins,
        settings.log.requests,
        log_dir,
    )
    return application


def _check_chat_template(model: str) -> None:
    """A success is remembered, because loading a tokenizer takes seconds."""

    def probe() -> None:
        probe_templates(load_tokenizer(model, locate(model, weights=False)))

    remembered("templates", identity_of(model), probe)


def check(args: dict[str, Any]) -> tuple[Settings, Pair]:
    """All that can be refused before Ray is needed."""
    settings = load_settings(args, os.environ)
    if ray.is_initialized() and (settings.host or settings.port):
        raise SettingsError("Ray is already running here, so set host and port in Serve's http_options.")
    if "vllm" in (settings.draft.engine, settings.verify.engine):
        check_version()
    if settings.host:
        settings.access.check_listening_on(settings.host)
    pair = checked_pair(settings)
    _check_chat_template(pair.verify.model)
    return settings, pair


def build(args: dict[str, Any]) -> Application:
    # Under a Serve config this runs inside a Ray task, and the config sets up HTTP.
    in_terminal = not ray.is_initialized()
    try:
        settings, pair = check(args)
        if in_terminal:
            serve_run.connect(settings)
        application = application_for(settings, pair)
    except (SettingsError, AccessError, ModelError) as error:
        if in_terminal:
            raise SystemExit(f"Tandem can't start. {error}") from None
        raise
    if in_terminal:
        serve_run.open_http(settings, pair)
    return application
