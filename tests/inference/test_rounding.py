"""`dtype=int8` and `int4`: float checkpoints are quantised on load, and the result is cached on disk."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event

import gguf
import numpy as np
import pytest
from gguf import GGMLQuantizationType as Type
from safetensors.numpy import save_file

from inference.engines.cpu.projections import linear
from inference.engines.cpu.quantised import isa, packing, store
from inference.engines.cpu.quantised.packing import pack
from inference.models.errors import ModelError
from inference.models.sources.cache_index import Use
from inference.models.weights import Weights
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.inference.test_engines import TOKENS, load, needs_avx2, ragged_logits
from tests.support.families import family_model
from tests.support.gguf_files import SIZES
from tests.support.models import logits_of, random_model, save
from tests.support.shared import ROOT

pytestmark = needs_avx2


def as_packed(weights, kind, folder):
    """Returns the weights that the kernel multiplies by, after they are quantised to `kind`."""
    save_file({"w": weights}, folder / "model.safetensors")
    packed = pack(Weights(folder), [["w"]], isa.available()[0], recipe=lambda *_: Type[kind])
    out = np.zeros((weights.shape[1], packed.bias.shape[1]), np.float32)
    linear(np.eye(weights.shape[1], dtype=np.float32), packed, 0, out, False, 1)
    return out.T[: len(weights)]


@pytest.mark.parametrize(
    ("kind", "reference_kind"),
    [("Q4_0", "Q4_0"), ("Q4_K", "Q4_1"), ("Q5_0", "Q5_0"), ("Q5_K", "Q5_1"), ("Q8_0", "Q8_0")],
)
def test_rounding_loses_less_than_the_gguf_packages(kind, reference_kind, tmp_path):
    weights = 0.02 * np.random.default_rng(0).standard_t(6, (70, 512)).astype(np.float32)
    reference = gguf.dequantize(gguf.quantize(weights, Type[reference_kind]), Type[reference_kind])
    assert (as_packed(weights, kind, tmp_path) - weights).std() < (reference - weights).std()


@pytest.mark.parametrize("kind", ["Q4_K", "Q6_K", "Q5_0"])
def test_flat_tiny_and_lopsided_rows_survive(kind, tmp_path):
    weights = np.zeros((5, 256), np.float32)
    weights[1] = 0.5
    weights[2] = 1e-12
    weights[3, 7] = -300
    weights[4] = np.linspace(3, 4, 256)
    errors = np.abs(as_packed(weights, kind, tmp_path) - weights).max(1)
    assert (errors <= 0.04 * np.abs(weights).max(1) + 1e-6).all()


@pytest.mark.parametrize(("dtype", "allowed"), [("int8", 0.05), ("int4", 0.3)])
@pytest.mark.parametrize("name", ["llama", "qwen3_moe", "qwen3_5"])
def test_a_rounded_model_stays_close_to_transformers(name, dtype, allowed, tmp_path):
    model = random_model(**SIZES) if name == "llama" else family_model(name, hidden_size=256)
    for key, parameter in model.named_parameters():  # so that errors are not blown up from layer to layer
        parameter.data *= 0.3 if parameter.ndim > 1 and "embed" not in key else 1
    engine = load(save(model, tmp_path), "tuned", dtype=dtype)
    expected = np.array([logits_of(model, tokens) for tokens in TOKENS])
    assert allowed / 20 < np.median((ragged_logits(engine) - expected).std(-1)) / expected.std() < allowed
    assert engine.description.endswith(dtype)


ROUND = """
import sys
import numpy as np
from gguf import GGMLQuantizationType as Type
from inference.engines.cpu.quantised.rounding import rounded
from inference.models.gguf.blocks import TYPES
weights = np.random.default_rng(0).normal(size=2**20).astype(np.float32)
for kind in (Type.Q4_K, Type.Q5_K, Type.Q6_K, Type.Q5_0, Type.Q8_0):
    encoding = TYPES[kind][0]
    sys.stdout.buffer.write(rounded(weights.reshape(-1, encoding.group), encoding).codes)
"""


def test_the_start_that_compiles_the_kernel_rounds_as_later_starts_do(tmp_path):
    command = [sys.executable, "-c", ROUND]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    first, second = (subprocess.check_output(command, cwd=ROOT, env=environment) for _ in range(2))
    assert np.array_equal(np.frombuffer(first, np.uint8), np.frombuffer(second, np.uint8))


def test_the_other_paths_refuse_int4(tiny):
    with pytest.raises(ModelError, match="dtype=int4 needs the tuned path"):
        load(tiny.verify, "portable", dtype="int4")


@pytest.fixture
def packed_folder(tmp_path, monkeypatch):
    """The folder of the cache of packed weights, which here keeps even the smallest."""
    monkeypatch.setattr(store, "cache_root", lambda: tmp_path)
    monkeypatch.setattr(store, "_LEAST_BYTES", 0)
    return tmp_path / "weights"


def test_rounding_is_redone_only_for_other_weights_or_a_damaged_copy(packed_folder, tmp_path, monkeypatch):
    calls = []
    rounded = packing.rounded
    monkeypatch.setattr(packing, "rounded", lambda *arguments: calls.append(1) or rounded(*arguments))

    def start():
        calls.clear()
        return ragged_logits(load(folder, "tuned", dtype="int4")), bool(calls)

    model = random_model(**SIZES)
    folder = save(model, tmp_path / "model")
    (first, was_rounded) = start()
    (second, was_rounded_again) = start()
    assert np.array_equal(first, second) and was_rounded and not was_rounded_again
    (file,) = (path for path in packed_folder.iterdir() if not path.suffix)
    os.truncate(file, 5000)
    assert np.array_equal(start()[0], first) and calls
    model.lm_head.weight.data *= -1
    save(model, tmp_path / "model")
    assert np.corrcoef(start()[0].ravel(), first.ravel())[0, 1] < -0.9
    assert np.array_equal(start()[0], start()[0]) and not calls


def test_a_second_server_waits_for_the_first_and_a_crash_leaves_nothing_half_done(packed_folder):
    buffers = np.zeros((3, 100), np.uint8)
    fill_once = partial(store.fill_once, Use("model", "weights"), lambda: "source", "layout")
    filling = Event()
    may_end = Event()

    def crash():
        raise MemoryError

    def fill():
        filling.set()
        assert may_end.wait(30)
        buffers[1] = 7

    with pytest.raises(MemoryError):
        fill_once(buffers[:1], crash)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fill_once, buffers[1:2], fill)
        assert filling.wait(30)
        second = pool.submit(fill_once, buffers[2:], crash)
        may_end.set()
        first.result(), second.result()
    assert (buffers[2] == 7).all()


LOAD = """
import pickle, sys
from inference.loading import load_verifier
load_verifier(pickle.load(sys.stdin.buffer)).time_calls(200)
assert not {"torch", "transformers"} & sys.modules.keys()
"""


def test_a_stage_on_the_tuned_path_needs_neither_torch_nor_transformers(tiny):
    spec = check_pair(
        StageSpec("lookup"), StageSpec(tiny.verify, device="cpu", dtype="int8", context=64)
    ).verify
    subprocess.run([sys.executable, "-c", LOAD], input=pickle.dumps(spec), cwd=ROOT, check=True)


LOAD_AND_CACHE = """
import pickle, sys
from inference.engines.cpu.quantised import store
from inference.loading import load_engine
store._LEAST_BYTES = 0
store.cache_root = lambda: store.Path(sys.argv[1])
load_engine(pickle.load(sys.stdin.buffer))
"""


def test_a_later_process_finds_the_rounded_weights(tiny, tmp_path):
    spec = check_pair(StageSpec("lookup"), StageSpec(tiny.verify, device="cpu", dtype="int8")).verify
    written_at = set()
    for hash_seed in "135":
        command = [sys.executable, "-c", LOAD_AND_CACHE, tmp_path]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        subprocess.run(command, input=pickle.dumps(spec), cwd=ROOT, env=environment, check=True)
        written_at |= {
            file.stat().st_mtime_ns for file in (tmp_path / "weights").iterdir() if not file.suffix
        }
    assert len(written_at) == 1
