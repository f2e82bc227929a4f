"""The engine contract, against transformers. `make test-vllm` holds vLLM to the same."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from inference import engine_choice, loading
from inference.cache.model_runner import ModelRunner
from inference.engines.cpu.features import SUPPORTED
from inference.engines.cpu.tile import LANES
from inference.engines.interface import Chunk
from inference.engines.self_check import LARGEST_ERROR, check_engine
from inference.pair import check_pair
from inference.spec import StageSpec
from inference.verifier.verifier import Verifier
from protocol.messages import Sampling, VerifyCall, VerifySequence
from tests.support.models import assert_greedy, logits_of, random_model, reference, save
from tests.support.toys import Rig

needs_avx2 = pytest.mark.skipif(not SUPPORTED, reason="the tuned path needs ARM64, or x86 with AVX2")
PLAIN_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+f16c"}
PATHS = [pytest.param("tuned", marks=needs_avx2), "portable"]
TOKENS = np.random.default_rng(0).integers(0, 256, (3, 150)).tolist()
SHORT = {"max_position_embeddings": 256}
CONFIGS = {
    "llama, biases": ("llama", {"attention_bias": True, "mlp_bias": True, "num_key_value_heads": 4}),
    "llama, tied, one kv head": ("llama", {"tie_word_embeddings": True, "num_key_value_heads": 1}),
    "llama, odd sizes": ("llama", {
        "hidden_size": 70, "num_attention_heads": 7, "num_key_value_heads": 1,
        "intermediate_size": 1601, "vocab_size": 301,
    }),
    "linear": ("llama", {"rope_parameters": {"rope_type": "linear", "factor": 4.0, "rope_theta": 1e4}}),
    "llama3": ("llama", SHORT | {"rope_parameters": {
        "rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0,
        "original_max_position_embeddings": 32, "rope_theta": 5e5,
    }}),
    "mistral, window": ("mistral", {"sliding_window": 20, "head_dim": 48}),
    "mistral, no window": ("mistral", {"sliding_window": None}),
    "qwen2, window": ("qwen2", {"use_sliding_window": True, "sliding_window": 37, "max_window_layers": 1}),
    "qwen2, yarn": ("qwen2", SHORT | {"rope_parameters": {
        "rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64, "rope_theta": 1e6,
    }}),
    "qwen3, tied": ("qwen3", {"head_dim": 40, "tie_word_embeddings": True, "attention_bias": True}),
}  # fmt: skip


def load(folder, path, **fields):
    """Loads a model's engine on a `path`, which is tuned, portable or vllm."""
    fields = {"kv_memory_mb": 8} | fields
    spec = StageSpec(folder, "vllm" if path == "vllm" else "torch", "cpu", **fields)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine_choice, "SUPPORTED", path == "tuned")
        engine = loading.load_engine(check_pair(StageSpec("lookup"), spec).verify)
    assert path in engine.description
    return engine


def ragged_logits(engine):
    """Returns the logits of three sequences, computed in chunks of different sizes on interleaved blocks."""
    tables = [list(range(14 - i, -1, -3)) for i in range(3)]
    done = [0, 0, 0]
    actual = [[], [], []]
    for sizes in ((1, 70, 33), (5, 1, 31), (100, 13, 1), (44, 66, 85)):
        chunks = [Chunk(TOKENS[i][done[i] : done[i] + n], done[i], tables[i], n) for i, n in enumerate(sizes)]
        for i, rows in enumerate(np.split(engine.forward(chunks), np.cumsum(sizes)[:-1])):
            actual[i].append(rows)
            done[i] += sizes[i]
    return np.array([np.concatenate(parts) for parts in actual])


def assert_matches(engine, model):
    np.testing.assert_allclose(
        ragged_logits(engine), [logits_of(model, t) for t in TOKENS], atol=1e-3, rtol=1e-4
    )


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("name", CONFIGS)
def test_each_family_matches_transformers(name, path, tmp_path):
    model = random_model(CONFIGS[name][0], **CONFIGS[name][1])
    assert_matches(load(save(model, tmp_path), path), model)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_16_bit_checkpoints_in_shards_are_computed_in_fp32(dtype, path, tmp_path):
    model = random_model().to(dtype)
    folder = save(model, tmp_path)
    (tmp_path / "model.safetensors").unlink()
    model.save_pretrained(tmp_path, max_shard_size="50KB")
    assert_matches(load(folder, path), reference(folder))


@needs_avx2
@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_logits_are_the_same_bits_in_any_batch_and_on_any_threads(tiny, dtype):
    engine = load(tiny.verify, "tuned", dtype=dtype)
    ragged = ragged_logits(engine)
    assert np.array_equal(engine.forward([Chunk(TOKENS[1], 0, [0, 1, 2, 3, 4], 150)]), ragged[1])
    single = [
        engine.forward([Chunk([t], position, [0, 1, 2, 3, 4], 1)])[0] for position, t in enumerate(TOKENS[2])
    ]
    assert np.array_equal(single, ragged[2])
    assert np.array_equal(ragged_logits(load(tiny.verify, "tuned", dtype=dtype, threads=2)), ragged)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("start", [3, 27, 61])
def test_a_fork_is_computed_as_if_it_stood_alone_and_can_be_kept(path, start, tmp_path):
    """A fork's KV is stored after its position, sometimes in the next block and beyond its window."""
    model = random_model("qwen2", use_sliding_window=True, sliding_window=5, max_window_layers=1)
    engine, tokens, table = load(save(model, tmp_path), path), TOKENS[0][: start + 4], [4, 0, 2]
    forks = [(start + 3, 11), (start + 1, 12), (start + 4, 13), (start + 1, 14)]
    histories = (
        [tokens]
        + [[*tokens[:position], token] for position, token in forks]
        + [[*tokens[: start + 1], 14, 99]]
    )
    engine.forward([Chunk(tokens[:start], 0, table, 0)])
    positions, others = zip(*forks, strict=True)
    actual = list(engine.forward([Chunk([*tokens[start:], *others], start, table, 5, positions)]))
    engine.move(*(table[position // 32] * 32 + position % 32 for position in (start + 7, start + 1)))
    actual += list(engine.forward([Chunk([99], start + 2, table, 1)]))
    np.testing.assert_allclose(actual, [logits_of(model, h)[-1] for h in histories], atol=1e-3)
    if path == "tuned":
        assert np.array_equal(actual, [engine.forward([Chunk(h, 0, [5, 6, 7], 1)])[0] for h in histories])


def test_portable_attention_is_one_fused_call_a_layer_for_like_sequences(tiny, monkeypatch):
    engine = load(tiny.verify, "portable")
    attend = torch.nn.functional.scaled_dot_product_attention
    calls = []
    engine.kv.fill_(torch.nan)
    expected = logits_of(reference(tiny.verify), TOKENS[0][:12])
    monkeypatch.setattr(
        "torch.nn.functional.scaled_dot_product_attention",
        lambda *args, **kwargs: calls.append(1) or attend(*args, **kwargs),
    )
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        logits = engine.forward([Chunk(TOKENS[0][:size], 0, [size], 1) for size in range(1, 13)])
    assert len(calls) == engine.shape.layers
    np.testing.assert_allclose(logits, expected, atol=1e-3)


@needs_avx2
def test_int8_drafts_stay_close_to_their_weights(tiny):
    exact, rough = (ragged_logits(load(tiny.verify, "tuned", dtype=dtype)) for dtype in ("auto", "int8"))
    assert 0.9 < (exact.argmax(-1) == rough.argmax(-1)).mean() < 1


@pytest.mark.slow
@pytest.mark.skipif(LANES == 8, reason="on this CPU the other tests already run the AVX2 kernel")
def test_the_avx2_kernel_too():
    """numba compiles for the CPU that it is told of, so this runs on AVX-512 machines as well."""
    env = os.environ | PLAIN_AVX2
    check = (
        "from inference.engines.cpu.tile import LANES; assert LANES == 8; import pytest; exit(pytest.main())"
    )
    chosen = "(transformers and tuned) or (same_bits and float32) or (fork and tuned)"
    files = [__file__, __file__.replace("test_engines", "test_families")]
    subprocess.run([sys.executable, "-c", check, "-q", *files, "-k", chosen], env=env, check=True)


@pytest.fixture(scope="module", params=[*PATHS, pytest.param("vllm", marks=pytest.mark.vllm)])
def contract(request, tmp_path_factory):
    # vLLM also gets an architecture that the torch engine refuses.
    kind, fields = ("granite", {"logits_scaling": 0.5}) if request.param == "vllm" else ("llama", {})
    model = random_model(
        kind,
        hidden_size=128,
        num_attention_heads=2,
        num_key_value_heads=1,
        intermediate_size=128,
        **SHORT,
        **fields,
    )
    return load(save(model, tmp_path_factory.mktemp("contract")), request.param), model


def test_the_doctors_checks_pass_and_fail_if_blocks_are_mixed_up(contract, monkeypatch):
    engine, forward = contract[0], contract[0].forward
    assert max(check_engine(engine, 256).values()) < 1e-3

    def with_a_wrong_table(chunks):
        return forward(
            [chunk._replace(blocks=[1, *chunk.blocks[1:]]) if chunk.start > 64 else chunk for chunk in chunks]
        )

    monkeypatch.setattr(engine, "forward", with_a_wrong_table)
    assert check_engine(engine, 256)["paged against unpaged"] > LARGEST_ERROR


def test_a_seeded_answer_with_penalties_and_scores_is_the_host_samplers(contract):
    engine = contract[0]
    on_host = SimpleNamespace(capacity=engine.capacity, forward=engine.forward, copy=None, move=engine.move)
    sampling = {"temperature": 0.9, "top_p": 0.95, "seed": 4, "frequency_penalty": 0.2, "logprobs": 2}
    rigs = [
        Rig(loading.load_drafter(StageSpec("lookup")), Verifier(ModelRunner(variant)), length=3)
        for variant in (engine, on_host)
    ]
    ours, expected = (rig.generate([TOKENS[0][:9], TOKENS[1][:40]], 30, **sampling) for rig in rigs)
    scores = [[score.logprob for output in rig.outputs[1] for score in output.scores][:30] for rig in rigs]
    assert ours == expected and scores[0] == pytest.approx(scores[1], abs=1e-3)


def test_ragged_paged_chunks(contract):
    assert_matches(*contract)


def test_only_the_wanted_rows_come_back(contract):
    engine, model = contract
    assert len(engine.forward([Chunk(TOKENS[0][:20], 0, [0], 0)])) == 0
    actual = engine.forward([Chunk(TOKENS[1][:9], 0, [1], 0), Chunk(TOKENS[0][20:30], 20, [0], 2)])
    np.testing.assert_allclose(actual, logits_of(model, TOKENS[0][:30])[-2:], atol=1e-3)


def test_rejected_tokens_leave_no_trace(contract):
    engine, model = contract
    engine.forward([Chunk(TOKENS[0][:30] + TOKENS[1][:8], 0, [3, 1], 1)])
    actual = engine.forward([Chunk(TOKENS[0][30:34], 30, [3, 1], 4)])
    np.testing.assert_allclose(actual, logits_of(model, TOKENS[0][:34])[-4:], atol=1e-3)


def test_a_round_computes_the_draft_and_one_token(contract, monkeypatch):
    engine, sizes = contract[0], []
    verifier = Verifier(ModelRunner(engine))
    compute = verifier.runner.compute
    monkeypatch.setattr(
        verifier.runner,
        "compute",
        lambda steps, *rest: sizes.append(steps[0]["count"]) or compute(steps, *rest),
    )
    known = 50 + len(
        verifier.handle(VerifyCall([VerifySequence(0, 0, TOKENS[0][:50], 50, sampling=Sampling())]))
        .outputs[0]
        .tokens
    )
    for length in (4, 0, 8, 1):
        known += len(
            verifier.handle(VerifyCall([VerifySequence(0, known, [], 1, [7] * length)])).outputs[0].tokens
        )
    assert sizes == [50, 5, 1, 9, 2]


def test_greedy_text_with_drafts_and_a_cached_prefix(contract):
    engine, model = contract
    rig = Rig(loading.load_drafter(StageSpec("lookup")), Verifier(ModelRunner(engine)), length=3)
    for prompts in ([TOKENS[0][:70], TOKENS[1][:5]], [TOKENS[0][:100]]):
        for prompt, output in zip(prompts, rig.generate(prompts, 60), strict=True):
            assert_greedy(model, prompt, output)
    assert rig.total("cached") == (70 if engine.copy else 64)
    assert rig.total("accepted") + rig.total("rejected") > 0
