"""Finds the project's root, and outside data that lies beside the checkout and is not part of it."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def outside_file(name):
    """Returns a file of third-party data, or skips the test. Use it only where our own data will not do."""
    file = ROOT.parent / "shared" / "data" / name
    if not file.exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not part of the project")
    return file
