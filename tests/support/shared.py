"""Outside data, which lies beside the checkout and is not part of the project."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def outside_file(name):
    file = ROOT.parent / "shared" / "data" / name
    if not file.exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not part of the project")
    return file
