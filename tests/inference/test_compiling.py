"""The cache of compiled kernels, tried on copies of the package."""

import os
import shutil
import subprocess
import sys

from tests.support.shared import ROOT

KERNEL = "from inference.kernels.compiling import kernel\n{}\n@kernel\ndef answer():\n    return {}\n"
RUN = "from inference.engines.cpu.outer import answer; print(answer(), answer.stats.cache_hits.total())"


def run(folder, cache, value):
    """A kernel's result, which comes from another file, and how often it was found in the cache."""
    package = folder / "inference" / "engines" / "cpu"
    if not package.exists():
        shutil.copytree(
            ROOT / "inference", folder / "inference", ignore=shutil.ignore_patterns("__*__", "demo-*")
        )
        (package / "outer.py").write_text(
            KERNEL.format("from inference.engines.cpu import inner", "inner.answer()")
        )
    (package / "inner.py").write_text(KERNEL.format("", value))
    env = os.environ | {"XDG_CACHE_HOME": str(cache)}
    return [*map(int, subprocess.check_output([sys.executable, "-Bc", RUN], cwd=folder, env=env).split())]


def test_installs_share_kernels_until_any_of_their_source_changes(tmp_path):
    assert run(tmp_path / "one", tmp_path, 5) == [5, 0]
    assert run(tmp_path / "two", tmp_path, 5) == [5, 1]
    assert run(tmp_path / "one", tmp_path, 6) == [6, 0]


def test_kernels_run_where_nothing_can_be_kept(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path, tmp_path / "file", 5) == [5, 0]
