"""`tandem cache`, and the pruning at each start. Real processes load weights into an empty cache."""

import contextlib
import json
import os
import pickle
import shutil
import subprocess
import sys

import pytest

from inference.models.sources.cache_index import cache_root
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.inference.test_engines import needs_avx2
from tests.support.models import random_model, save
from tests.support.ray_nodes import TANDEM
from tests.support.shared import ROOT

pytestmark = needs_avx2
LOAD = """
import pickle, sys
from inference.engines.cpu.quantised import store
from inference.loading import load_verifier
store._LEAST_BYTES = 0
load_verifier(pickle.load(sys.stdin.buffer))
print("loaded", flush=True)
sys.stdin.read()
"""


def spec_of(model, dtype="int8", **fields):
    return check_pair(StageSpec("lookup"), StageSpec(str(model), device="cpu", dtype=dtype, **fields)).verify


class Cache:
    def __init__(self, folder):
        self.root = folder / "tandem"
        self.environment = os.environ | {"XDG_CACHE_HOME": str(folder)}

    @contextlib.contextmanager
    def serving(self, model, **fields):
        """Keeps a process with the model loaded until the block ends."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(
            [sys.executable, "-c", LOAD], cwd=ROOT, env=self.environment, **pipes
        ) as process:
            process.stdin.write(pickle.dumps(spec_of(model, **fields)))
            process.stdin.flush()
            assert process.stdout.readline() == b"loaded\n"
            yield

    def load(self, model, **fields):
        with self.serving(model, **fields):
            pass

    def command(self, *words, status=0):
        ended = subprocess.run(
            [TANDEM, "cache", *words], env=self.environment, capture_output=True, text=True
        )
        assert ended.returncode == status, ended.stderr
        return ended.stdout + ended.stderr

    def listed(self):
        return {(entry["model"], entry["purpose"]): entry for entry in json.loads(self.command("--json"))}

    def weights(self):
        return {file.name: file.stat().st_mtime_ns for file in self.root.glob("weights/*") if not file.suffix}


@pytest.fixture
def cache(tmp_path, tiny):
    """An empty cache, but for the kernels."""
    from inference.kernels.cache_keys import ENGINE_KERNELS
    from inference.loading import load_engine

    load_engine(spec_of(tiny.verify))
    cache = Cache(tmp_path / "cache")
    shutil.copytree(cache_root() / ENGINE_KERNELS, cache.root / ENGINE_KERNELS)
    return cache


def test_weights_go_by_content_and_old_ones_are_pruned_once_no_server_uses_them(cache, tmp_path):
    model = random_model()
    folder = save(model, tmp_path / "model")
    cache.load(folder)
    original = cache.weights()
    copy = shutil.copytree(folder, tmp_path / "copy", copy_function=shutil.copy)
    (copy / "README.md").write_text("Another commit.")
    cache.load(copy)
    assert cache.weights() == original and len(original) == 1
    cache.command("remove", str(copy))
    assert cache.weights() == original and (str(copy), "weights") not in cache.listed()

    cache.load(folder, dtype="int4")
    with cache.serving(folder):
        model.lm_head.weight.data *= -1
        save(model, tmp_path / "model")
        cache.load(folder)
        cache.command("prune")
        # The old int4 copy has gone, although nothing has taken its place.
        assert len(cache.weights()) == 2 and original.items() < cache.weights().items()
        assert "In use, so kept" in cache.command("remove", folder, status=1)
    cache.command("prune")
    assert len(cache.weights()) == 1 and original.keys().isdisjoint(cache.weights())


def test_it_lists_by_model_and_purpose_and_removes_only_what_is_named(cache, tiny, tmp_path):
    cache.load(tiny.draft)
    with cache.serving(tiny.verify, prefix_cache_dir=str(tmp_path / "kv")):
        listed = cache.listed()
    assert [listed[model, "weights"]["in_use"] for model in (tiny.verify, tiny.draft)] == [True, False]
    (file,) = listed[tiny.draft, "weights"]["paths"]
    assert listed[tiny.draft, "weights"]["bytes"] == os.path.getsize(file)
    assert {(tiny.verify, "prefix-cache"), ("", "kernels"), ("", "results")} < listed.keys()
    assert "neither a model nor a purpose" in cache.command("remove", tiny.draft, "typo", status=2)
    assert "in all" in cache.command() and cache.listed().keys() == listed.keys()

    (tmp_path / "kv/mine.txt").touch()
    cache.command("remove", tiny.verify, "prefix-cache")
    assert os.listdir(tmp_path / "kv") == ["mine.txt"] and len(cache.weights()) == 2
    cache.command("remove", "weights", "kernels", "results")
    assert cache.listed() == {} and os.listdir(tiny.verify)


def test_an_earlier_releases_leavings_are_pruned_but_not_what_is_still_good(cache, tiny):
    stale = ["packed/0123", "weights/0123.partial", "kernels/0123/run.nbc", "pairs/0123", "results/pairs/old"]
    good = [
        "guest/files/0123",
        "converted-2/gguf-0123/config.json",
        "results/pairs/new",
        "someone-elses/file",
    ]
    for name in stale + good:
        (cache.root / name).parent.mkdir(parents=True, exist_ok=True)
        (cache.root / name).write_text("x")
    os.utime(cache.root / "results/pairs/old", (0, 0))
    cache.load(tiny.verify)
    kernels = sorted(cache.root.glob("kernels/*/*.compiled"))
    (cache.root / "index/damaged.json").write_text("{")
    cache.command("prune")
    assert [name for name in stale + good if (cache.root / name).exists()] == good
    assert sorted(cache.root.glob("kernels/*/*.compiled")) == kernels != []
