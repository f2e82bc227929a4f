"""Attention over several segments, 8-bit KV, and the prefix cache on disk."""

import os
import stat

import numpy as np
import pytest

from inference import loading
from inference.engines.cpu.attention import SEGMENT
from inference.engines.interface import Chunk
from inference.models.errors import ModelError
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.inference.test_engines import load, needs_avx2
from tests.support.families import family_model
from tests.support.models import logits_of, random_model, save
from tests.support.toys import Rig

pytestmark = needs_avx2
TEXT = np.random.default_rng(0).integers(0, 256, 2 * SEGMENT + 100).tolist()
BLOCK_TABLE = list(range(60, 0, -1))
each_kv = pytest.mark.parametrize("kv_dtype", ["auto", "int8"])


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A model whose second layer has a window longer than a segment, and not a multiple of a block."""
    model = random_model(
        "qwen2", head_dim=48, use_sliding_window=True, sliding_window=SEGMENT + 50, max_window_layers=1
    )
    model.folder = save(model, tmp_path_factory.mktemp("long"))
    return model


@each_kv
def test_the_bits_are_the_same_in_any_batch_and_on_any_threads_and_near_transformers(model, kv_dtype):
    engine = load(model.folder, "tuned", kv_dtype=kv_dtype)
    whole = engine.forward([Chunk(TEXT, 0, BLOCK_TABLE, len(TEXT))])
    expected = logits_of(model, TEXT)
    if kv_dtype == "auto":
        np.testing.assert_allclose(whole, expected, atol=1e-3)
    else:
        assert 1e-3 < (whole - expected).std() / expected.std() < 0.03
    for engine.threads in (1, 2, 5):
        for start, rows in ((SEGMENT - 3, 7), (SEGMENT + 45, 9), (2 * SEGMENT - 40, 130), (len(TEXT) - 1, 1)):
            chunks = [Chunk([1, 2], 0, [0], 0), Chunk(TEXT[start : start + rows], start, BLOCK_TABLE, rows)]
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr("inference.engines.cpu.engine._MIN_PARALLEL_WORK", 0)
                assert np.array_equal(engine.forward(chunks), whole[start : start + rows])


@each_kv
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("start", [SEGMENT - 2, SEGMENT - 1, 2 * SEGMENT - 3])
def test_a_fork_whose_key_lies_in_the_next_segment_can_be_kept(model, kv_dtype, threads, start, monkeypatch):
    monkeypatch.setattr("inference.engines.cpu.engine._MIN_PARALLEL_WORK", 0)
    engine = load(model.folder, "tuned", kv_dtype=kv_dtype, threads=threads)
    block_table = list(range(40))
    expected = engine.forward([Chunk(TEXT[: start + 3], 0, block_table, 2)])
    fork = engine.forward(
        [Chunk([TEXT[start], 1, 2, 3, TEXT[start + 1]], start, block_table, 1, [start + 1])]
    )
    engine.move(start + 4, start + 1)
    assert np.array_equal(
        [*fork, *engine.forward([Chunk([TEXT[start + 2]], start + 2, block_table, 1)])], expected
    )


def test_8_bit_kv_holds_over_three_times_the_tokens_and_needs_the_tuned_path(model):
    small, usual = (load(model.folder, "tuned", kv_dtype=kv_dtype) for kv_dtype in ("int8", "auto"))
    assert small.capacity.blocks > 3 * usual.capacity.blocks
    with pytest.raises(ModelError, match="kv_dtype=int8 needs the tuned path"):
        load(model.folder, "portable", kv_dtype="int8")


def answer_after_start(folder, cache, prompt=TEXT[:300], salt=b"", **fields):
    """Starts a verifier and answers a prompt. Returns its log-probabilities and its cached token count."""
    spec = StageSpec(folder, device="cpu", kv_memory_mb=8, prefix_cache_dir=str(cache), **fields)
    verifier = loading.load_verifier(check_pair(StageSpec("lookup"), spec).verify)
    rig = Rig(None, verifier, "autoregressive")
    rig.generate([prompt], 8, logprobs=0, cache_salt=salt)
    verifier.runner.disk_cache.flush()
    return [score.logprob for output in rig.outputs[0] for score in output.scores], rig.total("cached")


def files_in(cache):
    return sorted((cache / "tandem-kv").iterdir(), key=lambda file: file.stat().st_mtime_ns)


@pytest.mark.parametrize(("kind", "kv_dtype"), [("qwen2", "auto"), ("qwen2", "int8"), ("qwen3_5", "auto")])
def test_the_prefix_cache_outlives_a_restart_and_changes_no_bit(kind, kv_dtype, model, tmp_path):
    folder = model.folder if kind == "qwen2" else save(family_model(kind), tmp_path / "model")
    (first, cold), (second, warm) = (
        answer_after_start(folder, tmp_path, kv_dtype=kv_dtype) for _ in range(2)
    )
    assert (second, cold, warm) == (first, 0, 288)
    modes = {stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "tandem-kv", *files_in(tmp_path))}
    assert modes == {0o700, 0o600}


def test_the_disk_cache_is_keyed_by_the_weights_the_arithmetic_and_the_salt(tmp_path):
    model = random_model()
    folder = save(model, tmp_path / "model")
    answer_after_start(folder, tmp_path)
    assert (
        answer_after_start(folder, tmp_path, salt=b"x" * 16)[1]
        == answer_after_start(folder, tmp_path, dtype="float16")[1]
        == 0
    )
    assert answer_after_start(folder, tmp_path, context=4000)[1] == 288
    save(model, tmp_path / "model")
    assert answer_after_start(folder, tmp_path)[1] == 0


@pytest.mark.parametrize("damage", ["flipped", "cut", "swapped", "a later version"])
def test_a_damaged_file_is_only_a_miss_and_is_written_again(damage, model, tmp_path):
    expected, _ = answer_after_start(model.folder, tmp_path)
    other, file = files_in(tmp_path)[-5:-3]  # the first block was the last to be used
    content = bytearray((other if damage == "swapped" else file).read_bytes())
    if damage == "flipped":
        content[999] ^= 1
    elif damage == "a later version":
        content[8] ^= 1
    elif damage == "cut":
        del content[100:]
    file.write_bytes(content)
    assert [answer_after_start(model.folder, tmp_path) for _ in range(2)] == [(expected, 96), (expected, 288)]


def test_the_disk_cache_keeps_to_its_size_and_gives_up_the_ends_of_texts_first(model, tmp_path):
    sample = tmp_path / "sample"
    answer_after_start(model.folder, sample)
    room = 12.5 * files_in(sample)[0].stat().st_size  # a block's padding depends on the CPU
    limit = {"prefix_cache_mb": room / 2**20}
    (tmp_path / "tandem-kv").mkdir()
    (tmp_path / "tandem-kv" / "notes.txt").write_text("not ours")
    answer_after_start(model.folder, tmp_path, **limit)
    answer_after_start(model.folder, tmp_path, TEXT[400:600], **limit)
    assert sum(map(os.path.getsize, files_in(tmp_path))) < room
    assert answer_after_start(model.folder, tmp_path, **limit)[1] == 192
    assert (tmp_path / "tandem-kv" / "notes.txt").exists()


def test_a_folder_that_the_user_does_not_own_is_refused(model, tmp_path):
    (tmp_path / "tandem-kv").symlink_to(tmp_path)
    with pytest.raises(ModelError, match="not a folder of this user's own"):
        answer_after_start(model.folder, tmp_path)
