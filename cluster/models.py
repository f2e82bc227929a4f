"""From the settings' model names to a checked pair, and what start-up has to say about the choice."""

import logging
from dataclasses import replace
from pathlib import Path

from cluster.settings.schema import AUTO, OFF, Settings, SettingsError, StageSettings
from deployments.api.limits import Limits
from inference.engines.memory import parameters
from inference.models.checkpoint import checkpoint_files
from inference.models.distilled import CONFIG, HEAD_CONFIG, other_weights_note, read_draft_config
from inference.models.draft_candidates import candidates
from inference.models.errors import ModelError
from inference.models.heads import mtp
from inference.models.heads.registry import is_head
from inference.models.sources.changes import FileStamp
from inference.models.sources.resolve import BUILT_IN, LOOKUP, MTP, find, pinned
from inference.pair import Pair, check_pair_once
from inference.spec import StageSpec

logger = logging.getLogger(__name__)
_INT4_BYTES = 5 / 8  # a weight, with its share of scales and of the matrices that get more bits
_FLOAT_BYTES = {"bfloat16": 2, "float16": 2, "float32": 4}
_MB = 2**20


def _spec(stage: StageSettings, limits: Limits) -> StageSpec:
    assert stage.model
    # Replicas do not start in the folder that a relative path was typed in.
    path = Path(stage.model).expanduser()
    name = str(path.absolute()) if path.exists() and stage.model not in BUILT_IN else stage.model
    settings = stage.model_dump(exclude={"model", "threads", "head"})
    if (folder := stage.prefix_cache_dir) and not folder.startswith("~"):  # which is the node's own
        settings["prefix_cache_dir"] = str(Path(folder).absolute())
    return StageSpec(
        **settings, model=pinned(name), label=name, context=limits.context, running=limits.running
    )


def _siblings(verify: StageSpec) -> list[str]:
    return candidates(verify.model, parameters(verify.shape, verify.width) if verify.shape else None)


def _choose_draft(settings: Settings, verify: StageSpec) -> Pair:
    """Puts the choice in the settings."""
    draft, alone = settings.draft, check_pair_once(StageSpec(LOOKUP), replace(verify, head=None))
    if "dtype" not in draft.model_fields_set and draft.engine == "torch" and verify.dtype == "int4":
        draft.dtype = "int4"
    for draft.model in _siblings(alone.verify):
        try:
            return check_pair_once(_spec(draft, settings.limits), verify)
        except ModelError as error:
            logger.warning("--draft auto passes over %s: %s", draft.model, error)
    if settings.has_a_fleet:
        raise SettingsError(
            "--draft auto found no small model with this tokenizer for other machines to run."
        )
    draft.model, draft.engine = LOOKUP, "torch"
    return check_pair_once(_spec(draft, settings.limits), verify)


def _brings_a_head(settings: Settings, verify: StageSpec) -> bool:
    """Whether the verifier's own MTP layers are to draft, though nobody has named them."""
    wanted = settings.asked_for_draft in (None, AUTO) or (
        settings.has_a_fleet and settings.draft.model != MTP
    )
    drafts = settings.policy != "autoregressive" and settings.speculation.length != 0
    if (
        not (wanted and drafts and settings.draft.engine == verify.engine == "torch")
        or verify.model in BUILT_IN
    ):
        return False
    try:
        return mtp.has_layers(verify.model)
    except (ModelError, OSError, ValueError, LookupError):
        return False  # if the model itself is at fault, checking it will say so


def _with_head(settings: Settings, verify: StageSpec) -> StageSpec:
    """`verify.head` goes beside a draft model. With none, it is put in the settings as the draft."""
    name = settings.verify.head
    if name == AUTO:
        name = MTP if _brings_a_head(settings, verify) else OFF
    if name == OFF:
        return verify
    if settings.asked_for_draft in (None, AUTO, LOOKUP, name) and not settings.has_a_fleet:
        settings.draft.model = name
        if not is_head(_spec(settings.draft, settings.limits).model):
            raise ModelError(f"{name} is no draft head. Set it as draft.model, not verify.head.")
        return verify
    if settings.policy != "adaptive":
        raise SettingsError(
            "verify.head beside a draft model needs policy=adaptive, which chooses between them."
        )
    return replace(verify, head=_spec(StageSettings(model=name), settings.limits))


def _check_head(settings: Settings, draft: StageSpec) -> None:
    if settings.verify.head == OFF:
        raise SettingsError(f"verify.head=off, but the draft {draft.label} is a head.")
    if settings.has_a_fleet:
        raise SettingsError(
            f"{draft.label} is a head, which only the verifier's machine can run. "
            "Set it as verify.head, and give the other machines a model with --draft."
        )


def checked_pair(settings: Settings) -> Pair:
    verify = _with_head(settings, _spec(settings.verify, settings.limits))
    if settings.draft.model == AUTO:
        pair = _choose_draft(settings, verify)
    else:
        pair = check_pair_once(_spec(settings.draft, settings.limits), verify)
    if pair.draft.is_head:
        _check_head(settings, pair.draft)
    if (path := Path(verify.model)).is_absolute():  # a hub's commit can't change
        return replace(pair, verify=replace(pair.verify, stamp=FileStamp.of(path)))
    return pair


def draft_advice(settings: Settings, pair: Pair) -> str | None:
    if head := pair.verify.head:
        beside = f"; other drafters run {pair.draft.label}" * (not pair.draft.is_head)
        return f"the head {head.label} runs in the verify stage{beside}"
    if settings.asked_for_draft == AUTO:
        is_lookup = pair.draft.model == LOOKUP
        return (
            "--draft auto found no small model with this tokenizer" if is_lookup else "chosen by --draft auto"
        )
    if not settings.asked_for_draft and pair.draft.model == LOOKUP and (found := _siblings(pair.verify)):
        return f"--draft auto would take {found[0]}"
    return None


def distilled_advice(pair: Pair) -> str | None:
    """Says if the draft or the head was made for other weights, where this machine has the verifier's."""
    verifier = find(pair.verify.model, weights=False)
    if not isinstance(verifier, Path):
        return None
    files = [verifier] if verifier.is_file() else checkpoint_files(verifier)
    if not (files and all(file.exists() for file in files)):
        return None
    for spec in filter(None, (pair.draft, pair.verify.head)):
        folder = None if spec.model in (LOOKUP, MTP) else find(spec.model, weights=False)
        config = isinstance(folder, Path) and read_draft_config(
            folder, HEAD_CONFIG if spec.is_head else CONFIG
        )
        if config and (note := other_weights_note(config, verifier)):
            return note
    return None


def precision_advice(pair: Pair, engine: str) -> str | None:
    """`engine` is the verifier's own description, which ends with the type of its weights."""
    itemsize, verify = _FLOAT_BYTES.get(engine.rpartition(" ")[2]), pair.verify
    if not (verify.dtype == "auto" and "tuned" in engine and itemsize and verify.shape):
        return None
    saved_mb = parameters(verify.shape, verify.width) * (itemsize - _INT4_BYTES) / _MB
    return f"verify.dtype=int4 would save about {saved_mb:,.0f} MB and be faster, with somewhat other text"
