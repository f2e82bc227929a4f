"""Finds the drafts that this machine could run for a model without downloading anything."""

from pathlib import Path
from typing import NamedTuple

from cluster.advice import has_all_weights
from cluster.models import choose_models, draft_candidates
from cluster.settings.schema import OFF, DraftSettings, Settings
from inference.models.errors import ModelError
from inference.models.sources.resolve import DEFAULT_DRAFT, DEFAULT_MODEL, LOOKUP, find
from inference.pair import Pair

_MAX_MODELS = 3  # Each takes a load and a run.


class Draft(NamedTuple):
    """A draft that has been checked against the verifier."""

    settings: DraftSettings
    pair: Pair

    @property
    def name(self) -> str:
        assert self.settings.model
        return self.settings.model

    @property
    def is_a_model(self) -> bool:
        """Whether it is a model of its own, which another machine could run too."""
        return self.name != LOOKUP and not self.pair.draft.is_head


class OtherDrafts(NamedTuple):
    at_hand: list[Draft]
    to_download: list[str]


def _is_here(name: str) -> bool:
    location = find(name, weights=False)
    return isinstance(location, Path) and has_all_weights(location)


def other_drafts(settings: Settings, pair: Pair, with_models: bool) -> OtherDrafts:
    """Returns the drafts to compare with the one that the settings name. `lookup` is always at hand."""
    names = draft_candidates(pair.verify) if with_models else []
    if with_models and settings.verify.model == DEFAULT_MODEL:
        names.insert(0, DEFAULT_DRAFT)
    is_rounded = settings.verify.dtype == "int4" and "dtype" not in settings.draft.model_fields_set
    without_head = settings.verify.model_copy(update={"head": OFF})

    def checked(name: str) -> Draft:
        changes = {"model": name, "engine": "torch"}
        if is_rounded and name not in (LOOKUP, DEFAULT_DRAFT):  # `--draft auto` rounds its draft too.
            changes["dtype"] = "int4"
        update = {"draft": settings.draft.model_copy(update=changes), "verify": without_head}
        return Draft(*choose_models(settings.model_copy(update=update)))

    others = OtherDrafts([], [])
    for name in (name for name in names if name != settings.draft.model):
        try:
            if not _is_here(name):
                others.to_download.append(name)
            elif len(others.at_hand) < _MAX_MODELS:
                others.at_hand.append(checked(name))
        except ModelError:  # It does not fit this verifier, or the hub does not have it.
            continue
    if settings.draft.model != LOOKUP:
        others.at_hand.append(checked(LOOKUP))
    return others
