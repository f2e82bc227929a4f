"""Checks a draft and a verify model against each other, from their small files alone."""

import filecmp
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from inference.engines.vllm.checks import check_model
from inference.models.architecture import architecture_of, read_config
from inference.models.checkpoint import checkpoint_files
from inference.models.distilled import DraftConfig, check_sizes, other_weights_note, read_draft_config
from inference.models.errors import ModelError
from inference.models.heads import trained
from inference.models.heads.registry import describe_head, is_head
from inference.models.sources.cache import digest_of_sources, remembered
from inference.models.sources.locate import locate
from inference.models.sources.resolve import (
    LOOKUP,
    MTP,
    find,
    identity_of,
    open_weights,
    small_files,
    weights_path,
)
from inference.models.tokenizer import end_tokens, first_difference, load_tokenizer, tokenizer_fingerprint
from inference.spec import StageSpec


@dataclass(frozen=True)
class Pair:
    draft: StageSpec
    verify: StageSpec
    end_tokens: tuple[int, ...]


def _described(spec: StageSpec, config: Any) -> StageSpec:
    text = config.get_text_config()
    shape = None
    if spec.engine == "vllm":
        check_model(spec.model, config)
        if (heads := getattr(text, "num_attention_heads", 0)) % spec.tensor_parallel:
            raise ModelError(
                f"{spec.model} has {heads} heads, which {spec.tensor_parallel} workers can't share."
            )
    else:
        shape = architecture_of(spec.model, config)
    context = shape.context if shape else getattr(text, "max_position_embeddings", None) or spec.context
    if context is None:
        raise ModelError(f"{spec.model} does not state its context length. Set limits.context.")
    return replace(spec, shape=shape, width=text.vocab_size, context=min(context, spec.context or context))


def _small_files(spec: StageSpec) -> Path:
    """Also refuses weights on this machine that are not whole, before a replica would stumble on them."""
    folder = locate(spec.model, weights=False) if spec.engine == "vllm" else small_files(spec.model)
    if Path(spec.model).expanduser().is_dir() and checkpoint_files(folder):
        open_weights(folder)
    return folder


def _same_tokenizer_files(first: Path, second: Path) -> bool:
    names = ["tokenizer.json", "tokenizer_config.json"]
    same, _, _ = filecmp.cmpfiles(first, second, names, shallow=False)
    return same == names


def _check_distilled(draft: str, config: DraftConfig, verify: StageSpec, tokenizer: Any) -> None:
    """It may run beside any verifier that has the same tokenizer and sizes."""
    assert verify.shape
    check_sizes(weights_path(draft), config, verify.model, verify.shape, verify.width)
    if config.tokenizer_fingerprint == tokenizer_fingerprint(tokenizer):
        return
    # A GGUF file's tokens may have been spelled otherwise when the draft was made. Its weights then decide.
    source = find(verify.model, weights=False)
    if isinstance(source, Path) and (source.is_dir() or other_weights_note(config, source)):
        raise ModelError(
            f"The draft {draft} was made for the tokenizer of {config.model}, "
            f"which is not that of {verify.model}."
        )


def _checked_head(head: StageSpec, verify: StageSpec, config: Any, tokenizer: Any) -> StageSpec:
    if not is_head(head.model):
        raise ModelError(f"{head.model} is no draft head. Set it as draft.model, not verify.head.")
    if not verify.shape or head.engine != "torch":
        raise ModelError(
            f"{head.model} is a draft head, which needs the torch engine for both stages: "
            "vLLM does not hand over the hidden states that it reads."
        )
    if head.model != MTP and (distilled := trained.config_of(head.model)):
        _check_distilled(head.model, distilled, verify, tokenizer)
    shape = describe_head(head.model, verify.model, config, verify.shape)
    shared: dict[str, Any] = {name: getattr(verify, name) for name in ("width", "context", "end_tokens")}
    return replace(head, shape=shape, verifier=verify.model, **shared)


def check_pair(draft: StageSpec, verify: StageSpec) -> Pair:
    """A draft that is a head also becomes the verifier's `head`."""
    if verify.model == LOOKUP or is_head(verify.model) or read_draft_config(folder := _small_files(verify)):
        raise ModelError(f"{verify.model} can only draft. Set it as draft.model, not verify.model.")
    config = read_config(verify.model, folder)
    verify, tokenizer = _described(verify, config), load_tokenizer(verify.model, folder)
    ends = end_tokens(folder, config, tokenizer)
    draft, verify = replace(draft, verifier=verify.model, end_tokens=ends), replace(verify, end_tokens=ends)
    if is_head(draft.model):
        if verify.head:
            raise ModelError(
                f"{draft.model} and {verify.head.model} are both heads, and a verifier takes one."
            )
        head = _checked_head(draft, verify, config, tokenizer)
        return Pair(head, replace(verify, head=head), ends)
    if verify.head:
        verify = replace(verify, head=_checked_head(verify.head, verify, config, tokenizer))
    if draft.model == LOOKUP:
        if draft.engine != "torch":
            raise ModelError("draft.engine=vllm needs a model as draft.model, not lookup.")
        return Pair(replace(draft, width=verify.width, context=verify.context), verify, ends)

    draft_folder = _small_files(draft)
    if distilled := read_draft_config(draft_folder):
        if draft.engine != "torch":
            raise ModelError(f"{draft.model} is a distilled draft, which needs draft.engine=torch.")
        verifiers_shape = architecture_of(verify.model, config)
        _check_distilled(draft.model, distilled, replace(verify, shape=verifiers_shape), tokenizer)
        shape = distilled.architecture(verifiers_shape)
        return Pair(replace(draft, shape=shape, width=verify.width, context=verify.context), verify, ends)

    draft = _described(draft, read_config(draft.model, draft_folder))
    alike = _same_tokenizer_files(draft_folder, folder)  # which spares a second or two of loading
    if not alike and (difference := first_difference(load_tokenizer(draft.model, draft_folder), tokenizer)):
        raise ModelError(f"{draft.model} and {verify.model} have different tokenizers: {difference}.")
    return Pair(replace(draft, width=min(draft.width, verify.width)), verify, ends)


def check_pair_once(draft: StageSpec, verify: StageSpec) -> Pair:
    """Remembered while the files and this code stay the same, as transformers takes seconds to import."""
    sources = digest_of_sources("models/**/*.py", "pair.py", "spec.py", "engines/vllm/checks.py")
    code = sources, version("transformers")
    files = [identity_of(spec.model) for spec in (draft, verify, verify.head) if spec]
    key = repr((draft, verify, files, code))
    return remembered("pairs", key, lambda: check_pair(draft, verify))
