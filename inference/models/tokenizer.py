"""A model's tokenizer and end tokens."""

import hashlib
import json
import logging
import os
import string
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from inference.models.errors import ModelError

logger = logging.getLogger(__name__)
# Tandem does not follow these rules of generation_config.json, and warns if a model has one.
_IGNORED_RULES = ("begin_suppress_tokens", "sequence_bias", "no_repeat_ngram_size", "forced_bos_token_id")
FROM_GGUF = "tokenizer.from-gguf"  # marks a folder whose tokenizer.json must be used exactly as written
_TOKENIZER_FILES = ("tokenizer.json", "tokenizer.model", "vocab.json", "tekken.json")


def _as_written(folder: Path) -> Any:
    """Loads tokenizer.json as it is. AutoTokenizer would apply the model type's rules, and is slower."""
    from transformers import TokenizersBackend

    config = _read_json(folder / "tokenizer_config.json")
    template = folder / "chat_template.jinja"
    return TokenizersBackend(
        tokenizer_file=str(folder / "tokenizer.json"),
        bos_token=config.get("bos_token"),
        eos_token=config.get("eos_token"),
        chat_template=template.read_bytes().decode() if template.exists() else None,
    )


def _from_tekken(file: Path) -> Any:
    """Loads Mistral's tekken.json. AutoTokenizer would leave out BOS and the chat template."""
    from transformers.integrations.mistral.tokenizer import convert_tekken_tokenizer

    tokenizer: Any = convert_tekken_tokenizer(str(file))
    tokenizer.add_bos_token = True
    return tokenizer


def _read_json(file: Path) -> dict[str, Any]:
    return dict(json.loads(file.read_bytes())) if file.exists() else {}


def _load(folder: Path) -> Any:
    if (folder / FROM_GGUF).exists():
        return _as_written(folder)
    from transformers import AutoTokenizer, LlamaTokenizer

    if not (folder / "tokenizer.json").exists():
        if (folder / "tekken.json").exists():
            return _from_tekken(folder / "tekken.json")
        is_llama = _read_json(folder / "config.json").get("model_type") in ("llama", "mistral")
        if is_llama and (folder / "tokenizer.model").exists():
            # AutoTokenizer would leave out the space that SentencePiece puts before a text.
            adds_bos = _read_json(folder / "tokenizer_config.json").get("add_bos_token", True)
            return LlamaTokenizer.from_pretrained(folder, add_bos_token=adds_bos)
    # transformers would pick Mistral's own backend wherever that is installed, and that backend can't stream.
    return AutoTokenizer.from_pretrained(folder, trust_remote_code=False, mistral_format=False)


def load_tokenizer(name: str, folder: Path) -> Any:
    """Returns the transformers tokenizer in `folder`. `name` is used in error messages."""
    if not any((folder / file).exists() for file in _TOKENIZER_FILES):
        raise ModelError(f"{name} has no tokenizer files.")
    try:
        return _load(folder)
    except Exception as error:
        raise ModelError(f"The tokenizer of {name} can't be read: {error}") from error


def tokenizer_fingerprint(tokenizer: Any) -> str:
    return hashlib.sha256(json.dumps(sorted(tokenizer.get_vocab().items())).encode()).hexdigest()[:32]


def share_ids(first: Any, second: Any) -> bool:
    """Returns whether each id that two tokenizers both have means the same token in both."""
    first_tokens = {id_: token for token, id_ in first.get_vocab().items()}
    return all(first_tokens.get(id_, token) == token for token, id_ in second.get_vocab().items())


def character_tokens(tokenizer: Any) -> tuple[int, ...]:
    """Returns the tokens of the single characters that English and code are written in."""
    encoded = tokenizer(list(string.printable + "‘’“”–—…"), add_special_tokens=False)["input_ids"]
    return tuple(sorted({token for tokens in encoded for token in tokens}))


def end_tokens(folder: Path, config: Any, tokenizer: Any) -> tuple[int, ...]:
    """Returns every token that any of a model's files declares as ending an answer."""
    sources = (config, getattr(config, "text_config", None), tokenizer)
    declared = [getattr(source, "eos_token_id", None) for source in sources]
    declared.append(_read_json(folder / "generation_config.json").get("eos_token_id"))
    tokens = {token for entry in declared for token in (entry if isinstance(entry, list) else [entry])}
    return tuple(sorted(token for token in tokens if token is not None))


def suppressed_tokens(name: str, folder: Path, width: int) -> tuple[int, ...]:
    """Returns the tokens that a model's authors say must never be written. Warns of rules that we ignore."""
    generation = _read_json(folder / "generation_config.json")
    words = generation.get("bad_words_ids") or []
    ignored = [rule for rule in _IGNORED_RULES if generation.get(rule)]
    if any(len(word) > 1 for word in words):
        ignored.append("bad_words_ids")
    if ignored:
        logger.warning("%s has %s in generation_config.json, which Tandem does not follow.", name, ignored[0])
    tokens = {*(generation.get("suppress_tokens") or ()), *(word[0] for word in words if len(word) == 1)}
    return tuple(sorted(token for token in tokens if 0 <= token < width))


@contextmanager
def without_torch() -> Iterator[None]:
    """Keeps transformers from importing torch, which saves a tokenizer's process 2 s and 200 MB."""
    if "torch" in sys.modules:
        yield
        return
    os.environ.setdefault("TRANSFORMERS_NO_ADVISORY_WARNINGS", "1")
    sys.modules["torch"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["torch"]
