"""Outside data, which lies beside the checkout and is not part of the project."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def outside_file(name):
    file = ROOT.parent / "shared" / "data" / name
    if not file.exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not part of the project")
    return file


def real_model(name):
    """A published GGUF file."""
    folder = Path(os.environ.get("REAL_MODELS", "~/.cache/tandem-real-models")).expanduser()
    if not (folder / name).exists():
        pytest.skip(f"needs {name} in {folder}, or in the folder that REAL_MODELS names")
    return folder / name
