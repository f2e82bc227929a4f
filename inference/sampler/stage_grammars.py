"""Gives a stage a grammar compiler for its model's tokenizer."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from inference.models.distilled import read_draft_config
from inference.models.sources.locate import locate
from inference.models.sources.resolve import LOOKUP
from inference.models.tokenizer import load_tokenizer
from inference.sampler.grammar import Grammars
from inference.spec import StageSpec
from inference.stage import Stage

AnyStage = TypeVar("AnyStage", bound=Stage[Any])


def read_tokenizer_json(model: str) -> str:
    """Returns the text of a model's tokenizer.json."""
    folder = locate(model, weights=False)
    file = folder / "tokenizer.json"
    if file.exists():  # Reading the file directly spares importing transformers.
        return file.read_text("utf-8")
    return str(load_tokenizer(model, folder).backend_tokenizer.to_str())


def tokenizer_json(spec: StageSpec) -> str:
    """Returns the tokenizer.json of the ids that a stage emits.

    A drafter's node need not have the verifier's files, so a drafter reads them only if it must.
    """
    uses_verifiers = (
        spec.model == LOOKUP
        or spec.is_head
        or spec.translation
        or read_draft_config(locate(spec.model, weights=False))
    )
    return read_tokenizer_json(spec.verifier if uses_verifiers else spec.model)


def grammars_of(spec: StageSpec) -> Grammars:
    return Grammars(partial(tokenizer_json, spec), spec.width, spec.end_tokens)


def with_grammars(spec: StageSpec, load: Callable[[], AnyStage]) -> AnyStage:
    """Loads a stage, and enables it to follow grammars."""
    stage = load()
    stage.grammars = stage.grammars or grammars_of(spec)
    return stage
