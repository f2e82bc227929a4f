"""Resolves any kind of model name to a local folder in transformers' layout."""

from functools import partial
from pathlib import Path

from inference.models.errors import ForeignArchitectureError
from inference.models.gguf import expand
from inference.models.sources.resolve import converted, small_files, weights_path


def locate(name: str, *, weights: bool = True) -> Path:
    """Returns a folder that transformers can read.

    Without `weights`, only the configuration and the tokenizer are sure to be there. With `weights`, a GGUF
    file is expanded on disk. The engines read GGUF files directly, and need no such copy.
    """
    if weights:
        path = weights_path(name)
        return path if path.is_dir() else converted(path, "expanded", partial(expand.convert, path))
    try:
        return small_files(name)
    except ForeignArchitectureError:
        path = weights_path(name)
        return converted(path, "foreign", partial(expand.convert_foreign, path, weights=False))
