"""Every kind of model name resolves to a local folder in transformers' layout."""

from functools import partial
from pathlib import Path

from inference.models import _ForeignArchitectureError, gguf_file
from inference.models._sources import DEMO_DRAFT as DEMO_DRAFT
from inference.models._sources import LOOKUP as LOOKUP
from inference.models._sources import cache_name, small_files, weights_path
from inference.models.cache import cached


def locate(name: str, *, weights: bool = True) -> Path:
    """Without `weights`, only the configuration and the tokenizer are sure to be there.

    With them, a GGUF file is expanded on disk. The engines need no such copy.
    """
    if weights:
        path = weights_path(name)
        return path if path.is_dir() else cached(cache_name(path), partial(gguf_file.convert, path))
    try:
        return small_files(name)
    except _ForeignArchitectureError:
        path = weights_path(name)
        return cached(f"{cache_name(path)}-foreign", partial(gguf_file._convert_foreign, path, weights=False))
