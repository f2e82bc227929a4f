"""The sampling settings that a model's authors recommend."""

import json
from pathlib import Path
from typing import Any

from inference.models.sources.resolve import find, open_gguf

# Maps each request field to its key in a GGUF file. generation_config.json uses the field's own name.
_GGUF_KEYS = {
    "temperature": "general.sampling.temp",
    "top_p": "general.sampling.top_p",
    "top_k": "general.sampling.top_k",
    "min_p": "general.sampling.min_p",
    "repetition_penalty": "general.sampling.penalty_repeat",
}


def sampling_defaults(model: str) -> dict[str, Any]:
    """Returns the settings that a model's files recommend, keyed by request field."""
    location = find(model, weights=False)
    if isinstance(location, Path) and location.is_dir():
        file = location / "generation_config.json"
        config = json.loads(file.read_bytes()) if file.exists() else {}
        defaults = {name: config.get(name) for name in _GGUF_KEYS}
        if config.get("do_sample") is False:
            defaults["temperature"] = 0.0
    else:
        metadata = open_gguf(location).metadata
        defaults = {name: metadata.get(key) for name, key in _GGUF_KEYS.items()}
    return {name: value for name, value in defaults.items() if value is not None}
