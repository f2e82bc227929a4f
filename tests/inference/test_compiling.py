"""The cache of compiled kernels, tried on copies of the package."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.shared import ROOT

KERNEL = "from inference.kernels.compiling import kernel\n{}\n@kernel\ndef answer():\n    return {}\n"
UNSHARE = ["unshare", "--mount"] if os.geteuid() == 0 else ["unshare", "--mount", "--map-root-user"]
RUN = "from inference.engines.cpu.outer import answer; print(answer(), answer.stats.cache_hits.total())"


def run(folder, cache, value, mounting=""):
    """Runs a kernel whose callee, in another file, returns `value`. Returns its result and its cache hits.

    `mounting` is a shell command to run first, in a private mount namespace.
    """
    package = folder / "inference" / "engines" / "cpu"
    if not package.exists():
        shutil.copytree(
            ROOT / "inference", folder / "inference", ignore=shutil.ignore_patterns("__*__", "*-draft")
        )
        (package / "outer.py").write_text(
            KERNEL.format("from inference.engines.cpu import inner", "inner.answer()")
        )
    (package / "inner.py").write_text(KERNEL.format("", value))
    env = os.environ | {"XDG_CACHE_HOME": str(cache)}
    command = [*UNSHARE, "sh", "-c", f'{mounting} && exec "$@"', "-"] if mounting else []
    command += [sys.executable, "-Bc", RUN]
    return [*map(int, subprocess.check_output(command, cwd=folder, env=env).split())]


def test_installs_share_kernels_until_any_of_their_source_changes(tmp_path):
    assert run(tmp_path / "one", tmp_path, 5) == [5, 0]
    assert run(tmp_path / "two", tmp_path, 5) == [5, 1]
    assert run(tmp_path / "one", tmp_path, 6) == [6, 0]


def test_kernels_run_where_nothing_can_be_kept(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path, tmp_path / "file", 5) == [5, 0]


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
def test_a_file_that_is_cut_short_is_compiled_again_and_mended(kind, tmp_path):
    run(tmp_path, tmp_path, 5)
    for file in tmp_path.rglob(f"*.{kind}"):
        os.truncate(file, 40)
    assert [run(tmp_path, tmp_path, 5) for _ in range(2)] == [[5, 0], [5, 1]]


def test_a_cache_that_can_only_be_read_is_used_and_a_full_one_is_named(tmp_path):
    if subprocess.call([*UNSHARE, "true"]):
        pytest.skip("needs permission to make a mount namespace")
    cache = tmp_path / "cache"
    cache.mkdir()
    full = f"mount -t tmpfs -o size=4k none {cache} && head -c 4096 /dev/zero > {cache}/filler"
    assert run(tmp_path, cache, 5, f"{full} && exec 2>{tmp_path}/errors") == [5, 0]
    assert f"can't be kept in {cache}/tandem/kernels: No space" in (tmp_path / "errors").read_text()
    run(tmp_path, cache, 5)
    assert run(tmp_path, cache, 5, f"mount -o bind,ro {cache} {cache}") == [5, 1]
