"""Checks the models before Ray starts, and works out what the gateway must know of them."""

from pathlib import Path
from typing import NamedTuple

from cluster.advice import auto_choice
from cluster.models import choose_models
from cluster.settings.schema import Pooling, Settings
from deployments.api.prompts.template import probe_templates
from deployments.api.schemas.completions import Generate
from deployments.api.served_model import ServedModel
from inference.engines.vllm.checks import check_version
from inference.models.errors import ModelError
from inference.models.generation_config import sampling_defaults
from inference.models.gguf.file import stem
from inference.models.sources.cache import cached_result
from inference.models.sources.locate import locate
from inference.models.sources.resolve import identity_of
from inference.models.tokenizer import load_tokenizer, suppressed_tokens
from inference.pair import Pair
from inference.pooling.spec import PoolingSpec, Task, check_pooling_model
from inference.spec import StageSpec


class CheckedModels(NamedTuple):
    settings: Settings  # These name the chosen draft.
    pair: Pair
    served: ServedModel
    pooling: list[PoolingSpec]  # any embedding model, and any reranking model
    choice: str | None  # This tells the user what `--draft auto` has chosen.


def check_models(settings: Settings) -> CheckedModels:
    """Chooses and checks the models. Raises ModelError or SettingsError if they can't run."""
    if "vllm" in (settings.draft.engine, settings.verify.engine):
        check_version()
    sections: dict[Task, Pooling] = {"embedding": settings.embedding, "reranking": settings.reranking}
    pooling = [
        check_pooling_model(task, section.model, section.threads)
        for task, section in sections.items()
        if section.model
    ]
    draft_settings, pair = choose_models(settings)
    _check_chat_template(pair.verify.model)
    settings = settings.model_copy(update={"draft": draft_settings})
    return CheckedModels(settings, pair, _served(settings, pair), pooling, auto_choice(settings, pair))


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
