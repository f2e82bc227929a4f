"""Checks a draft and a verify model against each other, from their small files alone."""

from dataclasses import dataclass, replace
from typing import Any

from inference.models import ModelError
from inference.models.architecture import Architecture, architecture_of, read_config
from inference.models.distilled import check_made_for, read_draft_config
from inference.models.locate import LOOKUP, locate
from inference.models.tokenizer import end_tokens, first_difference, load_tokenizer, tokenizer_fingerprint


@dataclass(frozen=True)
class StageSpec:
    """All that a stage needs to load its model."""

    model: str
    engine: str = "torch"
    device: str = "auto"
    dtype: str = "auto"
    threads: int = 1
    kv_memory_mb: float = 1024
    prefix_cache: bool = True
    context: int | None = None  # this and the rest are settled by `check_pair`
    width: int = 0  # ids that the stage may emit
    shape: Architecture | None = None
    verifier: str = ""


@dataclass(frozen=True)
class Pair:
    draft: StageSpec
    verify: StageSpec
    end_tokens: tuple[int, ...]


def _described(spec: StageSpec, config: Any) -> StageSpec:
    text = config.get_text_config()
    shape = None
    if spec.engine == "vllm":
        from inference.vllm_engine import check_model

        check_model(spec.model, config)
    else:
        shape = architecture_of(spec.model, config)
    context = getattr(text, "max_position_embeddings", None) or spec.context
    if context is None:
        raise ModelError(f"{spec.model} does not state its context length. Set limits.context.")
    return replace(spec, shape=shape, width=text.vocab_size, context=min(context, spec.context or context))


def check_pair(draft: StageSpec, verify: StageSpec) -> Pair:
    if verify.model == LOOKUP or read_draft_config(folder := locate(verify.model, weights=False)):
        raise ModelError(f"{verify.model} can only draft. Set it as draft.model, not verify.model.")
    config = read_config(verify.model, folder)
    verify, tokenizer = _described(verify, config), load_tokenizer(verify.model, folder)
    ends, draft = end_tokens(folder, config, tokenizer), replace(draft, verifier=verify.model)
    if draft.model == LOOKUP:
        if draft.engine != "torch":
            raise ModelError("draft.engine=vllm needs a model as draft.model, not lookup.")
        return Pair(replace(draft, context=verify.context), verify, ends)

    draft_folder = locate(draft.model, weights=False)
    if distilled := read_draft_config(draft_folder):
        if draft.engine != "torch":
            raise ModelError(f"{draft.model} is a distilled draft, which needs draft.engine=torch.")
        if distilled.tokenizer_fingerprint != tokenizer_fingerprint(tokenizer):
            raise ModelError(
                f"The draft {draft.model} was made for the tokenizer of {distilled.model}, "
                f"which is not that of {verify.model}."
            )
        if any(folder.glob("*.safetensors")):  # otherwise the draft stage checks, once it has them
            check_made_for(draft.model, distilled, verify.model, folder)
        shape = distilled.architecture(architecture_of(verify.model, config))
        return Pair(replace(draft, shape=shape, width=verify.width, context=verify.context), verify, ends)

    draft = _described(draft, read_config(draft.model, draft_folder))
    if difference := first_difference(load_tokenizer(draft.model, draft_folder), tokenizer):
        raise ModelError(f"{draft.model} and {verify.model} have different tokenizers: {difference}.")
    return Pair(replace(draft, width=min(draft.width, verify.width)), verify, ends)
