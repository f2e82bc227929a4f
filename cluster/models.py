"""From the settings' model names to a checked pair, and what start-up has to say about the choice."""

import logging
from dataclasses import replace
from pathlib import Path

from cluster.settings import AUTO, Settings, SettingsError, StageSettings
from deployments.api.limits import Limits
from inference.engines.memory import parameters
from inference.models import ModelError
from inference.models.siblings import candidates
from inference.models.sources import BUILT_IN, LOOKUP, pinned, sampled_digest
from inference.pair import Pair, StageSpec, check_pair_once

logger = logging.getLogger(__name__)
_INT4_BYTES = 5 / 8  # a weight, with its share of scales and of the matrices that get more bits
_FLOAT_BYTES = {"bfloat16": 2, "float16": 2, "float32": 4}
_MB = 2**20


def _spec(stage: StageSettings, limits: Limits) -> StageSpec:
    assert stage.model
    # Replicas do not start in the folder that a relative path was typed in.
    path = Path(stage.model).expanduser()
    name = str(path.absolute()) if path.exists() and stage.model not in BUILT_IN else stage.model
    settings = stage.model_dump(exclude={"model", "threads"})
    if (folder := stage.prefix_cache_dir) and not folder.startswith("~"):  # which is the node's own
        settings["prefix_cache_dir"] = str(Path(folder).absolute())
    return StageSpec(
        **settings, model=pinned(name), label=name, context=limits.context, running=limits.running
    )


def _siblings(verify: StageSpec) -> list[str]:
    return candidates(verify.model, parameters(verify.shape, verify.width) if verify.shape else None)


def _choose_draft(settings: Settings, verify: StageSpec) -> Pair:
    """Puts the choice in the settings."""
    draft, alone = settings.draft, check_pair_once(StageSpec(LOOKUP), verify)
    if "dtype" not in draft.model_fields_set and draft.engine == "torch" and verify.dtype == "int4":
        draft.dtype = "int4"
    for draft.model in _siblings(alone.verify):
        try:
            return check_pair_once(_spec(draft, settings.limits), verify)
        except ModelError as error:
            logger.warning("--draft auto passes over %s: %s", draft.model, error)
    if settings.guests.invite or settings.drafters > 1:
        raise SettingsError(
            "--draft auto found no small model with this tokenizer for other machines to run."
        )
    draft.model, draft.engine = LOOKUP, "torch"
    return check_pair_once(_spec(draft, settings.limits), verify)


def checked_pair(settings: Settings) -> Pair:
    verify = _spec(settings.verify, settings.limits)
    if settings.draft.model == AUTO:
        pair = _choose_draft(settings, verify)
    else:
        pair = check_pair_once(_spec(settings.draft, settings.limits), verify)
    if (path := Path(verify.model)).is_absolute():  # a hub's commit can't change
        return replace(pair, verify=replace(pair.verify, digest=sampled_digest(path)))
    return pair


def draft_advice(settings: Settings, pair: Pair) -> str | None:
    if settings.asked_for_draft == AUTO:
        is_lookup = pair.draft.model == LOOKUP
        return (
            "--draft auto found no small model with this tokenizer" if is_lookup else "chosen by --draft auto"
        )
    if not settings.asked_for_draft and pair.draft.model == LOOKUP and (found := _siblings(pair.verify)):
        return f"--draft auto would take {found[0]}"
    return None


def precision_advice(pair: Pair, engine: str) -> str | None:
    """`engine` is the verifier's own description, which ends with the type of its weights."""
    itemsize, verify = _FLOAT_BYTES.get(engine.rpartition(" ")[2]), pair.verify
    if not (verify.dtype == "auto" and "tuned" in engine and itemsize and verify.shape):
        return None
    saved_mb = parameters(verify.shape, verify.width) * (itemsize - _INT4_BYTES) / _MB
    return f"verify.dtype=int4 would save about {saved_mb:,.0f} MB and be faster, with somewhat other text"
