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
from inference.models.resolved_config import resolved_json
from inference.models.sources.cache import cached_result, digest_of_sources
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
from inference.models.tokenizer import (
    character_tokens,
    end_tokens,
    load_tokenizer,
    share_ids,
    tokenizer_fingerprint,
)
from inference.models.translation import describe_translation
from inference.spec import StageSpec


@dataclass(frozen=True)
class Pair:
    """The completed specs of a lane's two stages."""

    draft: StageSpec
    verify: StageSpec
    end_tokens: tuple[int, ...]


def _with_sizes(spec: StageSpec, config: Any) -> StageSpec:
    """Fills in a spec's architecture, width and context. Refuses a model that its engine can't run."""
    text_config = config.get_text_config()
    if spec.engine == "vllm":
        check_model(spec.model, config)
        heads = getattr(text_config, "num_attention_heads", 0)
        if heads % spec.tensor_parallel:
            raise ModelError(
                f"{spec.model} has {heads} heads, which {spec.tensor_parallel} workers can't share."
            )
        shape = None
        context = getattr(text_config, "max_position_embeddings", None) or spec.context
    else:
        shape = architecture_of(spec.model, config)
        context = shape.context
    if context is None:
        raise ModelError(f"{spec.model} does not state its context length. Set limits.context.")
    context = min(context, spec.context or context)
    return replace(spec, shape=shape, width=text_config.vocab_size, context=context)


def _small_files(spec: StageSpec) -> Path:
    """Returns the folder with a model's configuration and tokenizer.

    It also refuses a local checkpoint that is incomplete, so that no replica fails on it later.
    """
    folder = locate(spec.model, weights=False) if spec.engine == "vllm" else small_files(spec.model)
    if Path(spec.model).expanduser().is_dir() and checkpoint_files(folder):
        open_weights(folder)
    return folder


def _same_tokenizer_files(first: Path, second: Path) -> bool:
    names = ["tokenizer.json", "tokenizer_config.json"]
    same, _, _ = filecmp.cmpfiles(first, second, names, shallow=False)
    return same == names


def _check_distilled(draft: str, config: DraftConfig, verify: StageSpec, tokenizer: Any) -> None:
    """Raises ModelError unless a distilled draft or head was made for this verifier's tokenizer and sizes."""
    assert verify.shape
    check_sizes(weights_path(draft), config, verify.model, verify.shape, verify.width)
    if config.tokenizer_fingerprint == tokenizer_fingerprint(tokenizer):
        return
    # A GGUF file's tokens may have been spelled differently when the draft was made, so the draft is also
    # accepted if the file has the same weights. A file that is still on the hub can't be compared.
    location = find(verify.model, weights=False)
    if isinstance(location, Path) and (location.is_dir() or other_weights_note(config, location)):
        raise ModelError(
            f"The draft {draft} was made for the tokenizer of {config.model}, "
            f"which is not that of {verify.model}."
        )


def _checked_head(head: StageSpec, verify: StageSpec, config: Any, tokenizer: Any) -> StageSpec:
    """Checks a head against its verifier, whose `config` and `tokenizer` these are. Completes its spec."""
    if not is_head(head.model):
        raise ModelError(f"{head.model} is no draft head. Set it as draft.model, not verify.head.")
    if not verify.shape or head.engine != "torch":
        raise ModelError(
            f"{head.model} is a draft head, which needs the torch engine for both stages: "
            "vLLM does not hand over the hidden states that it reads."
        )
    if head.model != MTP and (distilled := trained.config_of(head.model)):
        _check_distilled(head.model, distilled, verify, tokenizer)
    return replace(
        head,
        shape=describe_head(head.model, verify.model, config, verify.shape),
        verifier=verify.model,
        width=verify.width,
        context=verify.context,
        end_tokens=verify.end_tokens,
        characters=character_tokens(tokenizer),
    )


def _checked_draft(
    draft: StageSpec, verify: StageSpec, verify_folder: Path, config: Any, tokenizer: Any
) -> StageSpec:
    """Checks a draft that is not a head against its verifier, and completes its spec."""
    if draft.model == LOOKUP:
        if draft.engine != "torch":
            raise ModelError("draft.engine=vllm needs a model as draft.model, not lookup.")
        return replace(draft, width=verify.width, context=verify.context)

    folder = _small_files(draft)
    if distilled := read_draft_config(folder):
        if draft.engine != "torch":
            raise ModelError(f"{draft.model} is a distilled draft, which needs draft.engine=torch.")
        verifier_shape = architecture_of(verify.model, config)  # under vLLM, the verifier's spec has none
        _check_distilled(draft.model, distilled, replace(verify, shape=verifier_shape), tokenizer)
        shape = distilled.architecture(verifier_shape)
        return replace(draft, shape=shape, width=verify.width, context=verify.context)

    draft_config = read_config(draft.model, folder)
    draft = _with_sizes(draft, draft_config)
    if not _same_tokenizer_files(folder, verify_folder):  # equal files save a second or two of loading
        own_tokenizer = load_tokenizer(draft.model, folder)
        if not share_ids(own_tokenizer, tokenizer):
            own_ends = end_tokens(folder, draft_config, own_tokenizer)
            if not (own_ends and verify.end_tokens):
                raise ModelError(
                    f"{draft.model} and {verify.model} have different tokenizers, so both need an end token."
                )
            assert verify.context
            translation = describe_translation(
                own_tokenizer, draft.width, own_ends, tokenizer, verify.context, verify.end_tokens
            )
            return replace(
                draft, width=verify.width, translation=translation, characters=character_tokens(own_tokenizer)
            )
    return replace(draft, width=min(draft.width, verify.width))


def _verifier_folder(verify: StageSpec) -> Path:
    """Returns the folder of the verifier's small files. Refuses a model that can only draft."""
    if verify.model != LOOKUP and not is_head(verify.model):
        folder = _small_files(verify)
        if not read_draft_config(folder):
            return folder
    raise ModelError(f"{verify.model} can only draft. Set it as draft.model, not verify.model.")


def check_pair(draft: StageSpec, verify: StageSpec) -> Pair:
    """Checks that two models can run together, and fills in what their specs need for loading.

    A draft that is a head also becomes the verifier's `head`. Raises ModelError with a message for the user.
    """
    folder = _verifier_folder(verify)
    config = read_config(verify.model, folder)
    verify = _with_sizes(verify, config)
    tokenizer = load_tokenizer(verify.model, folder)
    ends = end_tokens(folder, config, tokenizer)
    verify = replace(verify, end_tokens=ends, config=resolved_json(config).encode() if verify.shape else b"")
    draft = replace(draft, verifier=verify.model, end_tokens=ends, characters=character_tokens(tokenizer))
    if is_head(draft.model):
        if verify.head:
            raise ModelError(
                f"{draft.model} and {verify.head.model} are both heads, and a verifier takes one."
            )
        head = _checked_head(draft, verify, config, tokenizer)
        return Pair(head, replace(verify, head=head), ends)
    if verify.head:
        verify = replace(verify, head=_checked_head(verify.head, verify, config, tokenizer))
    return Pair(_checked_draft(draft, verify, folder, config, tokenizer), verify, ends)


def check_pair_once(draft: StageSpec, verify: StageSpec) -> Pair:
    """Runs `check_pair`, and caches the result on disk, because transformers takes seconds to import.

    The result is reused while the specs, the models' files and this code stay the same.
    """
    sources = digest_of_sources("models/**/*.py", "pair.py", "spec.py", "engines/vllm/checks.py")
    files = [identity_of(spec.model) for spec in (draft, verify, verify.head) if spec]
    key = repr((draft, verify, files, sources, version("transformers")))
    return cached_result("pairs", key, lambda: check_pair(draft, verify))
