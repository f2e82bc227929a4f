"""Writes the small files that transformers would have beside a model's weights."""

import json
from importlib.metadata import version
from pathlib import Path

from inference.models.errors import ModelError
from inference.models.gguf.config import check_tensors, model_config
from inference.models.gguf.file import GgufFile
from inference.models.gguf.tokenizer import save_tokenizer
from inference.models.tensors import decode, read_rows


def write_small_files(file: GgufFile, folder: Path) -> None:
    """Writes the configuration and the tokenizer. Raises ModelError for anything that would fail to load."""
    # Without a version, transformers suspects a large vocabulary of being an early Mistral's, and warns.
    config = model_config(file) | {"transformers_version": version("transformers")}
    check_tensors(file, config)
    # Decoding one row of each type refuses any type that can't be decoded.
    one_of_each_type = {tensor.type: tensor for tensor in file.tensors.values()}
    for tensor in one_of_each_type.values():
        decode(tensor, read_rows(tensor, 0, 1))
    try:
        end_tokens = save_tokenizer(file, folder)
    except (ModelError, OSError):
        raise
    except Exception as error:  # the tokenizers package raises nothing narrower
        raise ModelError(f"The tokenizer of {file.name} can't be built: {error}") from error
    (folder / "config.json").write_text(json.dumps(config, indent=2))
    generation = {"eos_token_id": end_tokens}
    if suppressed := file.metadata.get("tokenizer.ggml.suppress_tokens"):
        generation["suppress_tokens"] = suppressed
    (folder / "generation_config.json").write_text(json.dumps(generation))
