"""The folder where downloads, converted models and compiled kernels are kept."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

# Whatever is made from a model's files goes under this name. Raise the number whenever the same files
# would give a different result, so that no older conversion is used again.
CONVERTED = "converted-2"


def cache_root() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tandem"


def cached(name: str, build: Callable[[Path], None]) -> Path:
    """The folder `name`, built once. It appears whole or not at all, whoever else is building."""
    folder = cache_root() / name
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"):
            if not folder.exists():
                partial = Path(f"{folder}.partial")
                shutil.rmtree(partial, ignore_errors=True)
                partial.mkdir()
                try:
                    build(partial)
                    partial.rename(folder)
                finally:
                    shutil.rmtree(partial, ignore_errors=True)
    return folder
