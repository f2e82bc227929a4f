"""The sampling settings that a model's authors recommend."""

import json
from pathlib import Path
from typing import Any

from inference.models.gguf.file import GgufFile
from inference.models.sources.resolve import find

# Each request field, which is also its name in generation_config.json, with its key in a GGUF file.
_GGUF_KEYS = {
    "temperature": "general.sampling.temp",
    "top_p": "general.sampling.top_p",
    "top_k": "general.sampling.top_k",
    "min_p": "general.sampling.min_p",
    "repetition_penalty": "general.sampling.penalty_repeat",
}


def sampling_defaults(model: str) -> dict[str, Any]:
    source = find(model, weights=False)
    if isinstance(source, Path) and source.is_dir():
        file = source / "generation_config.json"
        config = json.loads(file.read_bytes()) if file.exists() else {}
        given = {name: config.get(name) for name in _GGUF_KEYS}
        if config.get("do_sample") is False:
            given["temperature"] = 0.0
    else:
        metadata = (GgufFile(source) if isinstance(source, Path) else source.open()).metadata
        given = {name: metadata.get(key) for name, key in _GGUF_KEYS.items()}
    return {name: value for name, value in given.items() if value is not None}
