"""The kinds of model that the vllm engine runs, against transformers, and the batch that its workers get."""

import numpy as np
import pytest
import torch
from transformers import AutoConfig, AutoModelForImageTextToText

from inference.cache.recurrent import runner_for
from inference.drafter.drafter import Drafter
from inference.engines.batch import Batch
from inference.engines.interface import Chunk
from inference.engines.vllm.checks import float_type
from inference.engines.vllm.v1_runner import fill_requests
from inference.models.errors import ModelError
from protocol.messages import DraftCall, DraftSequence, Sampling
from tests.inference.test_engines import TOKENS, assert_matches, load, ragged_logits
from tests.support.families import family_gguf, family_model
from tests.support.models import WIDTH, assert_greedy, logits_of, random_model, save
from tests.support.quantised_checkpoints import METHODS, save_quantised

SIZES = {
    "hidden_size": 128, "num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 64,
    "intermediate_size": 128, "max_position_embeddings": 256,
}  # fmt: skip
KINDS = {
    "a window in every layer": ("mistral", {"sliding_window": 37}),
    "a window in some": (
        "gemma3_text",
        {"sliding_window": 37, "layer_types": ["sliding_attention", "full_attention"]},
    ),
    "experts": ("qwen3_moe", {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 64}),
}


@pytest.fixture
def vllm():
    """Resets vLLM's process groups, which it makes for the first model that a process loads."""
    from vllm.distributed import cleanup_dist_env_and_memory

    cleanup_dist_env_and_memory()


def test_gemma_never_gets_float16():
    gemma, llama = (AutoConfig.for_model(kind) for kind in ("gemma3_text", "llama"))
    assert [float_type(gemma, stored) for stored in ("float16", "float32")] == ["bfloat16", "float32"]
    assert float_type(llama, "float16") == "float16"


def test_short_chunks_come_first_and_those_with_no_context_last():
    chunks = [Chunk([1], 0, [4], 1), Chunk([2, 3, 4], 31, [7, 5], 2), Chunk([5], 3, [6], 0)]
    batch = Batch.of(chunks).compact()
    buffers = tuple(np.zeros(size, np.int32) for size in ((3, 40), 3, (3, 2), 3))
    counts, row_indices, logits_indices = fill_requests(
        batch.steps, batch.rows.tokens, batch.tables, 32, buffers
    )
    assert (counts.tolist(), row_indices.tolist(), logits_indices.tolist()) == (
        [1, 3, 1],
        [4, 1, 2, 3, 0],
        [4, 2, 3],
    )
    tokens, *rest = buffers
    assert [buffer.tolist() for buffer in rest] == [[3, 31, 0], [[7, 0], [8, 6], [5, 0]], [1, 2, 1]]
    assert (tokens[0, 3], tokens[1, 31:34].tolist(), tokens[2, 0]) == (5, [2, 3, 4], 1)


@pytest.mark.vllm
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_matches_transformers(name, tmp_path, vllm):
    model = random_model(KINDS[name][0], **SIZES | KINDS[name][1])
    assert_matches(load(save(model, tmp_path), "vllm"), model)


@pytest.mark.vllm
def test_the_text_side_of_a_multimodal_checkpoint(tmp_path, vllm):
    """This uses Idefics 3, because most such families import torchvision, which the CPU build lacks."""
    text = random_model(**SIZES)
    vision = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    parts = {"text_config": text.config.to_dict(), "vision_config": vision}
    config = AutoConfig.for_model("idefics3", **parts, image_token_id=263, pad_token_id=None)
    whole = AutoModelForImageTextToText.from_config(config)
    whole.model.text_model.load_state_dict(text.model.state_dict())
    whole.lm_head.load_state_dict(text.lm_head.state_dict())
    assert_matches(load(save(whole, tmp_path), "vllm"), text)


@pytest.mark.vllm
def test_a_small_budget_caps_the_context(tmp_path):
    model = random_model(**SIZES | {"max_position_embeddings": 8192})
    engine = load(save(model, tmp_path), "vllm", kv_memory_mb=2)  # a token takes 2 KiB
    assert 900 < engine.capacity.context < 1024
    assert_matches(engine, model)


@pytest.mark.vllm
@pytest.mark.skipif(not torch.cpu._is_avx512_supported(), reason="vLLM has no AVX2 kernels for these")
@pytest.mark.parametrize("method", METHODS)
def test_a_quantised_checkpoint_is_as_close_as_its_16_bit_arithmetic_allows(method, tmp_path, vllm):
    model = random_model(**SIZES)
    for name, tensor in model.state_dict().items():
        tensor *= 0.4 if "_proj" in name else 1  # or rounding would grow from layer to layer
    engine = load(save_quantised(model, method, tmp_path), "vllm")
    expected = np.array([logits_of(model, tokens) for tokens in TOKENS])
    assert (ragged_logits(engine) - expected).std() < 0.03 * expected.std()


@pytest.mark.vllm
@pytest.mark.parametrize("name", ["gemma3", "qwen3_moe"])
def test_a_gguf_file_of_another_family(name, tmp_path, vllm):
    model = family_model(name, **SIZES, query_pre_attn_scalar=SIZES["head_dim"])
    assert_matches(load(family_gguf(tmp_path / "model.gguf", model), "vllm"), model)


@pytest.mark.vllm
@pytest.mark.parametrize(("method", "needed"), [("awq", "AVX-512"), ("fp8", "AMX")])
def test_a_quantised_checkpoint_is_refused_on_a_cpu_with_no_kernels(method, needed, tmp_path, monkeypatch):
    monkeypatch.setattr("torch.cpu._is_avx512_supported", lambda: False)
    monkeypatch.setattr("torch.cpu._is_amx_tile_supported", lambda: False)
    folder = save(random_model(**SIZES, quantization_config={"quant_method": method, "bits": 4}), tmp_path)
    with pytest.raises(ModelError, match=f"{method} weights.*{needed}"):
        load(folder, "vllm")


@pytest.mark.vllm
def test_a_chained_draft_is_the_models_own_greedy_text(tmp_path, vllm):
    model = random_model(**SIZES)
    drafter = Drafter(runner_for(load(save(model, tmp_path), "vllm")), WIDTH, copy=False)
    prompts = [TOKENS[0][:40], TOKENS[1][:3], TOKENS[1][:30]]
    scheduled = [
        DraftSequence(i, 0, prompt, len(prompt), 6 - 2 * i, 0, Sampling()) for i, prompt in enumerate(prompts)
    ]
    reply = drafter.handle(DraftCall(scheduled))
    assert drafter.runner.engine.capacity.chained
    assert [size.outputs for size in reply.passes] == [3, 3, 2, 2, 1, 1]
    for item, output in zip(scheduled, reply.outputs, strict=True):
        assert len(output.tokens) == item.length
        assert_greedy(model, item.tokens, output.tokens)
