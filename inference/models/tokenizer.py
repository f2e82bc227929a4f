"""A model's tokenizer and end tokens."""

import hashlib
import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from inference.models.errors import ModelError

logger = logging.getLogger(__name__)
_UNFOLLOWED = ("begin_suppress_tokens", "sequence_bias", "no_repeat_ngram_size", "forced_bos_token_id")
FROM_GGUF = "tokenizer.from-gguf"  # marks a folder whose tokenizer.json is to be taken as it stands
_TOKENIZER_FILES = ("tokenizer.json", "tokenizer.model", "vocab.json", "tekken.json")


def _as_written(folder: Path) -> Any:
    """AutoTokenizer would put its own rules for the model's type first, and takes seconds longer."""
    from transformers import TokenizersBackend

    named = _settings(folder / "tokenizer_config.json")
    template = folder / "chat_template.jinja"
    return TokenizersBackend(
        tokenizer_file=str(folder / "tokenizer.json"),
        bos_token=named.get("bos_token"),
        eos_token=named.get("eos_token"),
        chat_template=template.read_bytes().decode() if template.exists() else None,
    )


def _from_tekken(file: Path) -> Any:
    """AutoTokenizer would leave out BOS and the chat template."""
    from transformers.integrations.mistral.tokenizer import convert_tekken_tokenizer

    tokenizer: Any = convert_tekken_tokenizer(str(file))
    tokenizer.add_bos_token = True
    return tokenizer


def _settings(file: Path) -> dict[str, Any]:
    return dict(json.loads(file.read_bytes())) if file.exists() else {}


def _load(folder: Path) -> Any:
    if (folder / FROM_GGUF).exists():
        return _as_written(folder)
    from transformers import AutoTokenizer, LlamaTokenizer

    if not (folder / "tokenizer.json").exists():
        if (folder / "tekken.json").exists():
            return _from_tekken(folder / "tekken.json")
        is_llama = _settings(folder / "config.json").get("model_type") in ("llama", "mistral")
        if is_llama and (folder / "tokenizer.model").exists():
            # AutoTokenizer would leave out the space that SentencePiece puts before a text.
            adds_bos = _settings(folder / "tokenizer_config.json").get("add_bos_token", True)
            return LlamaTokenizer.from_pretrained(folder, add_bos_token=adds_bos)
    # Mistral's own backend, which is picked wherever it is installed, can't stream.
    return AutoTokenizer.from_pretrained(folder, trust_remote_code=False, mistral_format=False)


def load_tokenizer(name: str, folder: Path) -> Any:
    if not any((folder / file).exists() for file in _TOKENIZER_FILES):
        raise ModelError(f"{name} has no tokenizer files.")
    try:
        return _load(folder)
    except Exception as error:
        raise ModelError(f"The tokenizer of {name} can't be read: {error}") from error


def tokenizer_fingerprint(tokenizer: Any) -> str:
    return hashlib.sha256(json.dumps(sorted(tokenizer.get_vocab().items())).encode()).hexdigest()[:32]


def first_difference(first: Any, second: Any) -> str | None:
    """One tokenizer may add tokens after the other's last; every shared id must mean the same."""
    a, b = ({id_: token for token, id_ in t.get_vocab().items()} for t in (first, second))
    differing = min((id_ for id_ in a.keys() & b.keys() if a[id_] != b[id_]), default=None)
    if differing is None:
        return None
    return f"id {differing} is {a[differing]!r} in one and {b[differing]!r} in the other"


def end_tokens(folder: Path, config: Any, tokenizer: Any) -> tuple[int, ...]:
    declared = [
        getattr(each, "eos_token_id", None)
        for each in (config, getattr(config, "text_config", None), tokenizer)
    ]
    if (file := folder / "generation_config.json").exists():
        declared.append(json.loads(file.read_text()).get("eos_token_id"))
    found = {token for entry in declared for token in (entry if isinstance(entry, list) else [entry])}
    return tuple(sorted(token for token in found if token is not None))


def suppressed_tokens(name: str, folder: Path, width: int) -> tuple[int, ...]:
    """Those that its authors say must never be written. Their other rules of that kind are not followed."""
    generation = _settings(folder / "generation_config.json")
    words = generation.get("bad_words_ids") or []
    unfollowed = [key for key in _UNFOLLOWED if generation.get(key)]
    if unfollowed := unfollowed + ["bad_words_ids"] * any(len(word) > 1 for word in words):
        logger.warning(
            "%s has %s in generation_config.json, which Tandem does not follow.", name, unfollowed[0]
        )
    tokens = {*(generation.get("suppress_tokens") or ()), *(word[0] for word in words if len(word) == 1)}
    return tuple(sorted(token for token in tokens if 0 <= token < width))


@contextmanager
def without_torch() -> Iterator[None]:
    """For a process that needs only a tokenizer. transformers imports torch if it can: 2 s and 200 MB."""
    if "torch" in sys.modules:
        yield
        return
    os.environ.setdefault("TRANSFORMERS_NO_ADVISORY_WARNINGS", "1")
    sys.modules["torch"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["torch"]
