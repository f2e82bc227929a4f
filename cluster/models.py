"""Chooses the draft model and any draft head from the settings, and checks them against the verifier."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cluster.settings.schema import AUTO, OFF, DraftSettings, Settings, SettingsError, StageSettings
from deployments.api.limits import Limits
from inference.engines.memory import parameters
from inference.models.draft_candidates import candidates
from inference.models.errors import ModelError
from inference.models.heads import mtp
from inference.models.heads.registry import is_head
from inference.models.sources.changes import FileStamp
from inference.models.sources.resolve import BUILT_IN, LOOKUP, MTP, pinned
from inference.pair import Pair, check_pair_once
from inference.spec import StageSpec

logger = logging.getLogger(__name__)


class ChosenModels(NamedTuple):
    draft_settings: DraftSettings  # These name the chosen draft, where the user's may say `auto` or nothing.
    pair: Pair


def choose_models(settings: Settings) -> ChosenModels:
    """Returns the draft to run, and the checked pair. Raises ModelError or SettingsError if it can't run."""
    verify = replace(_stage_spec(settings.verify, settings.limits), trusts_guests=settings.guests.trusted)
    draft_settings = settings.draft

    head = _head_name(settings, verify)
    if head and _head_drafts_alone(settings, head):
        draft_settings = draft_settings.model_copy(update={"model": head})
        if not is_head(_stage_spec(draft_settings, settings.limits).model):
            raise ModelError(f"{head} is no draft head. Set it as draft.model, not verify.head.")
    elif head:
        if settings.policy != "adaptive":
            raise SettingsError(
                "verify.head beside a draft model needs policy=adaptive, which chooses between them."
            )
        verify = replace(verify, head=_stage_spec(StageSettings(model=head), settings.limits))

    if draft_settings.model == AUTO:
        draft_settings, pair = _find_draft(settings, verify)
    else:
        pair = check_pair_once(_stage_spec(draft_settings, settings.limits), verify)
    if pair.draft.is_head:
        _check_head_as_draft(settings, pair.draft)
    return ChosenModels(draft_settings, _with_file_stamp(pair))


def draft_candidates(verify: StageSpec) -> list[str]:
    """Returns the models that `--draft auto` tries for this verifier, in order."""
    size = parameters(verify.shape, verify.width) if verify.shape else None
    return candidates(verify.model, size)


def _stage_spec(stage: StageSettings, limits: Limits) -> StageSpec:
    """Converts a stage's settings. Paths become absolute, because replicas start in another folder."""
    assert stage.model
    path = Path(stage.model).expanduser()
    name = str(path.absolute()) if path.exists() and stage.model not in BUILT_IN else stage.model
    fields = stage.model_dump(exclude={"model", "threads", "head", "reads_prompts"})
    cache_dir = stage.prefix_cache_dir
    if cache_dir and not cache_dir.startswith("~"):  # Each node expands `~` to its own home folder.
        fields["prefix_cache_dir"] = str(Path(cache_dir).absolute())
    return StageSpec(**fields, model=pinned(name), label=name, context=limits.context, running=limits.running)


def _head_name(settings: Settings, verify: StageSpec) -> str | None:
    """Returns the draft head that `verify.head` stands for, if there is one."""
    if settings.verify.head == OFF:
        return None
    if settings.verify.head == AUTO:
        return MTP if _uses_mtp_by_default(settings, verify) else None
    return settings.verify.head


def _uses_mtp_by_default(settings: Settings, verify: StageSpec) -> bool:
    """Returns whether the verifier's own MTP layers should draft, although no setting names them."""
    no_draft_named = settings.requested_draft in (None, AUTO)
    draft_is_for_other_machines = settings.has_extra_drafters and settings.draft.model != MTP
    if not (no_draft_named or draft_is_for_other_machines) or not settings.speculates:
        return False
    if settings.draft.engine != "torch" or verify.engine != "torch" or verify.model in BUILT_IN:
        return False
    try:
        return mtp.has_layers(verify.model)
    except (ModelError, OSError, ValueError, LookupError):
        return False  # If the model itself is at fault, the check of the pair reports that.


def _head_drafts_alone(settings: Settings, head: str) -> bool:
    """Returns whether the head takes the place of the draft model. Otherwise both draft."""
    return settings.requested_draft in (None, AUTO, LOOKUP, head) and not settings.has_extra_drafters


def _find_draft(settings: Settings, verify: StageSpec) -> ChosenModels:
    """Takes the first candidate that fits the verifier, or else `lookup`. This is `--draft auto`."""
    defaults = settings.draft
    if verify.dtype == "int4" and defaults.engine == "torch" and "dtype" not in defaults.model_fields_set:
        defaults = defaults.model_copy(update={"dtype": "int4"})

    def checked(**changes: str) -> ChosenModels:
        draft_settings = defaults.model_copy(update=changes)
        pair = check_pair_once(_stage_spec(draft_settings, settings.limits), verify)
        return ChosenModels(draft_settings, pair)

    # The candidates depend on the verifier's size, which is known only once it has been checked.
    checked_verify = check_pair_once(StageSpec(LOOKUP), replace(verify, head=None)).verify
    for candidate in draft_candidates(checked_verify):
        try:
            return checked(model=candidate)
        except ModelError as error:
            logger.warning("--draft auto passes over %s: %s", candidate, error)
    if settings.needs_a_draft_model:
        raise SettingsError(
            "--draft auto found no model that is small enough for other machines to draft with."
        )
    return checked(model=LOOKUP, engine="torch")


def _check_head_as_draft(settings: Settings, draft: StageSpec) -> None:
    """Refuses the settings that contradict a draft which has turned out to be a head."""
    if settings.verify.head == OFF:
        raise SettingsError(f"verify.head=off, but the draft {draft.label} is a head.")
    if settings.needs_a_draft_model:
        raise SettingsError(
            f"{draft.label} is a head, which only the verifier's machine can run. "
            "Set it as verify.head, and give the other machines a model with --draft."
        )


def _with_file_stamp(pair: Pair) -> Pair:
    """Records the state of a local verifier's files, so that a restarted stage can refuse changed ones."""
    path = Path(pair.verify.model)
    if not path.is_absolute():  # A model from a hub is pinned to a commit, which can't change.
        return pair
    return replace(pair, verify=replace(pair.verify, stamp=FileStamp.of(path)))
