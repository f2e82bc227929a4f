"""Gemma, mixtures of experts and recurrent layers, against transformers."""

import json
import zlib

import gguf
import numpy as np
import pytest
import torch
from gguf import GGMLQuantizationType as Type
from safetensors.torch import load_file, save_file
from scipy.special import log_softmax
from transformers import AutoConfig

from inference import engine_choice
from inference.cache.recurrent import runner_for
from inference.drafter.drafter import Drafter
from inference.engines.interface import Chunk
from inference.engines.portable.engine import PortableEngine
from inference.engines.portable.experts import through_experts
from inference.engines.profiling import calibrate
from inference.engines.recurrence import Recurrence
from inference.engines.self_check import check_engine
from inference.models.errors import ModelError
from inference.models.sources.locate import locate
from inference.pair import check_pair
from inference.spec import StageSpec
from inference.verifier.verifier import Verifier
from tests.inference.test_engines import PATHS, TOKENS, assert_matches, load, needs_avx2, ragged_logits
from tests.support.blocks import FAST
from tests.support.families import FAMILIES, FULL, RECURRENT, family_gguf, family_model
from tests.support.models import logits_of, reference, save
from tests.support.toys import Rig

VARIANTS = {
    "smollm3": {"use_sliding_window": True, "sliding_window": 9, "no_rope_layers": [0, 1, 1, 0, 1]},
    "phi3": {"sliding_window": 9, "rope_parameters": {"rope_type": "default", "rope_theta": 1e4}},
    "gemma3": {"query_pre_attn_scalar": 50, "final_logit_softcapping": 5.0, "head_dim": 40},
    "qwen3_moe": {
        "norm_topk_prob": False, "sliding_window": 9, "mlp_only_layers": [0], "use_sliding_window": True,
    },
    "qwen3_5": {
        "linear_key_head_dim": 24, "linear_value_head_dim": 40, "linear_num_value_heads": 6,
        "linear_conv_kernel_dim": 3, "layer_types": [RECURRENT, RECURRENT, FULL],
    },
}  # fmt: skip
each_family, each_path = pytest.mark.parametrize("name", FAMILIES), pytest.mark.parametrize("path", PATHS)


def check(model):
    return check_pair(StageSpec("lookup"), StageSpec(str(model)))


def mixed_types(name, inputs):
    fitting = [kind for kind in FAST if inputs % 256 == 0 or gguf.GGML_QUANT_SIZES[Type[kind]][0] == 32]
    return fitting[zlib.crc32(name.encode()) % len(fitting)]


def quantised(name, folder):
    model = family_model(name, hidden_size=256, intermediate_size=256)
    return family_gguf(folder / "model.gguf", model, mixed_types), model


@each_path
@each_family
def test_logits_match_transformers_in_ragged_batches_and_past_every_window(name, path, tmp_path):
    model = family_model(name)
    engine = load(save(model, tmp_path), path)
    assert_matches(engine, model)
    assert max(check_engine(engine, 256).values()) < 1e-3


@each_path
@pytest.mark.parametrize("name", VARIANTS)
def test_logits_match_with_odd_sizes_and_rarer_options(name, path, tmp_path):
    model = family_model(name, **VARIANTS[name])
    assert_matches(load(save(model, tmp_path), path), model)


@each_path
@each_family
def test_logits_match_through_rejected_drafts_and_the_prefix_cache(name, path, tmp_path):
    """Both the draft and the verifier are models of this family."""
    model, draft = family_model(name), family_model(name)
    for parameter in draft.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    drafter = Drafter(runner_for(load(save(draft, tmp_path / "draft"), path)), 264, copy=False)
    rig = Rig(drafter, Verifier(runner_for(load(save(model, tmp_path / "verify"), path))), length=3)
    prompts = [TOKENS[0][:75], TOKENS[1][:5]]
    sampling = {"temperature": 1.0, "seed": 1, "logprobs": 0}
    outputs = rig.generate(prompts, 30, **sampling)
    next_turn = prompts[0] + outputs[0] + [1, 2, 3]
    shared_prefix = prompts[0][:70] + TOKENS[2][:9]
    prompts += [next_turn, shared_prefix]
    outputs += rig.generate(prompts[2:], 12, **sampling)
    for sequence, (prompt, output) in enumerate(zip(prompts, outputs, strict=True)):
        expected = log_softmax(logits_of(model, prompt + output)[len(prompt) - 1 : -1], 1)[
            range(len(output)), output
        ]
        actual = [score.logprob for reply in rig.outputs[sequence] for score in reply.scores]
        np.testing.assert_allclose(actual[: len(output)], expected, atol=1e-3)
    assert rig.total("cached") >= 96 + 64 and rig.total("accepted") and rig.total("rejected")


@each_family
def test_a_quantised_file_matches_transformers(name, tmp_path):
    file, model = quantised(name, tmp_path)
    assert_matches(load(file, "portable", dtype="float32"), model)
    if engine_choice.SUPPORTED:
        assert_matches(load(file, "tuned", dtype="float32"), model)
        expected = np.array([logits_of(model, tokens) for tokens in TOKENS])
        errors = (ragged_logits(load(file, "tuned")) - expected).std(-1) / expected.std()
        # 8-bit activations may tip a close choice of experts, so some rows are further off.
        assert np.median(errors) < 0.06


@each_family
def test_an_expanded_file_is_the_same_model_to_transformers(name, tmp_path, monkeypatch):
    monkeypatch.setattr("inference.models.sources.resolve.CONVERTED", tmp_path / "converted")
    file = family_gguf(tmp_path / "model.gguf", model := family_model(name))
    np.testing.assert_allclose(
        logits_of(reference(locate(file)), TOKENS[0]), logits_of(model, TOKENS[0]), atol=1e-3
    )


@needs_avx2
@each_family
@pytest.mark.parametrize("stored", ["floats", "quantised"])
def test_logits_are_the_same_bits_in_any_batch_after_a_rejected_draft_and_on_any_threads(
    name, stored, tmp_path
):
    source = save(family_model(name), tmp_path) if stored == "floats" else quantised(name, tmp_path)[0]
    engine, table, tokens = load(source, "tuned"), [0, 1, 2, 3, 4], TOKENS[2]
    ragged = ragged_logits(engine)
    assert np.array_equal(engine.forward([Chunk(TOKENS[1], 0, table, 150)]), ragged[1])
    assert np.array_equal(
        [engine.forward([Chunk([token], start, table, 1)])[0] for start, token in enumerate(tokens)],
        ragged[2],
    )
    assert np.array_equal(ragged_logits(load(source, "tuned", threads=2)), ragged)
    for start in range(0, 140, 3):  # each round has two right draft tokens, and then two wrong ones
        recurrence = Recurrence(0, held=max(start - 3, 0), settled=start)
        actual = engine.forward([Chunk([*tokens[start : start + 3], 7, 8], start, table, 5, (), recurrence)])
        assert np.array_equal(actual[:3], ragged[2][start : start + 3])


@pytest.mark.parametrize(("name", "prefix"), [
    ("gemma3", "language_model.model."), ("gemma4, experts", "model.language_model."),
    ("qwen3_5", "model.language_model."), ("qwen3_5_moe", "model.language_model."),
])  # fmt: skip
def test_the_text_model_is_taken_out_of_a_multimodal_checkpoint(name, prefix, tmp_path):
    """As in a published checkpoint, experts are stacked, and there are tensors for images and for MTP."""
    folder = save(model := family_model(name), tmp_path)
    tensors = {key.replace("model.", prefix, 1): value.clone() for key, value in model.state_dict().items()}
    tensors |= {"model.visual.patch_embed.weight": torch.ones(2, 2), "mtp.fc.weight": torch.ones(2, 2)}
    if model.config.tie_word_embeddings:
        del tensors["lm_head.weight"]
    save_file(tensors, tmp_path / "model.safetensors")
    kind = model.config.model_type.removesuffix("_text")
    whole = AutoConfig.for_model(kind, text_config=model.config.to_dict())
    whole.architectures = [type(model).__name__.replace("CausalLM", "ConditionalGeneration")]
    whole.save_pretrained(tmp_path)
    assert_matches(load(folder, "portable"), model)


@pytest.mark.parametrize(("name", "change", "named"), [
    ("gemma3", {"attn_logit_softcapping": 50.0}, "attn_logit_softcapping"),
    ("gemma3", {"use_bidirectional_attention": True}, "bidirectional attention"),
    ("gemma3", {"hidden_activation": "relu"}, "the activation relu"),
    ("gemma3", {"architectures": ["Gemma3TextModel"]}, "the head of Gemma3TextModel"),
    ("gemma4", {"use_bidirectional_attention": "all"}, "bidirectional attention"),
    ("gemma4", {"num_kv_shared_layers": 1}, "shared KV that no layer of full_attention writes"),
    ("qwen3_moe", {"num_experts_per_tok": 7}, "7 of 6 experts"),
    ("qwen3_moe", {"model_type": "qwen2_moe"}, "the architecture qwen2_moe"),
    ("qwen3_5", {"layer_types": [RECURRENT] * 3}, "no layer of attention"),
    ("qwen3_5", {"quantization_config": {"quant_method": "fp8"}}, "fp8 quantization"),
])  # fmt: skip
def test_an_unsupported_model_is_refused_by_name_from_the_config(name, change, named, tmp_path):
    save(family_model(name), tmp_path)
    (tmp_path / "model.safetensors").unlink()
    (file := tmp_path / "config.json").write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(ModelError, match=named):
        check(tmp_path)


@pytest.mark.parametrize(("name", "change", "named"), [
    ("gemma3", {"keys": {"attn_logit_softcapping": 50.0}}, "attn_logit_softcapping = 50"),
    ("gemma3", {"tensors": {"dense_2.weight": np.ones((4, 64), np.float32)}}, "the tensor dense_2.weight"),
    ("gemma4", {"tensors": {"rope_freqs.weight": np.full(32, 2, np.float32)}}, "not proportional"),
    ("gemma4", {"keys": {"attention.head_count_kv": [2]}}, "not a number for each layer"),
    ("qwen3_moe", {"tensors": {"blk.1.ffn_up_exps.weight": None}}, "lacks the tensor blk.1.ffn_up_exps"),
    ("qwen3_moe", {"keys": {"expert_count": 5}}, r"ffn_gate_inp.weight has the shape \(6, 64\)"),
    ("qwen3_5", {"tensors": {"blk.2.ssm_a": None}}, "lacks the tensor blk.2.ssm_a"),
    ("qwen3_5", {"keys": {"ssm.conv_kernel": 3}}, "ssm_conv1d.weight has the shape"),
])  # fmt: skip
def test_an_unsupported_gguf_file_is_refused_by_name_from_the_header(name, change, named, tmp_path):
    with pytest.raises(ModelError, match=named):
        check(family_gguf(tmp_path / "model.gguf", family_model(name), **change))


def test_a_files_blocks_for_multi_token_prediction_are_ignored(tmp_path):
    model, extra = family_model("qwen3_5"), {"blk.3.nextn.enorm.weight": np.ones(64, np.float32)}
    keys = {
        "block_count": 4,
        "nextn_predict_layers": 1,
        "attention.recurrent_layers": [True, False, True, False],
    }
    assert_matches(
        load(family_gguf(tmp_path / "model.gguf", model, keys=keys, tensors=extra), "portable"), model
    )


@each_path
def test_a_tensor_of_another_size_than_the_config_says_is_refused(path, tmp_path):
    save(family_model("qwen3_5"), tmp_path)
    tensors = load_file(file := tmp_path / "model.safetensors")
    name = next(name for name in tensors if name.endswith("0.mlp.down_proj.weight"))
    save_file(tensors | {name: torch.ones(64, 99)}, file)
    with pytest.raises(ModelError, match=r"down_proj has the shape \(64, 99\), and should have \(64, 100\)"):
        load(str(tmp_path), path)


@each_path
def test_states_count_against_the_budget(path, tmp_path):
    folder = save(family_model("qwen3_5"), tmp_path)
    slot = 2 * 4 * (4 * 64 * 64 + 43 * 520)  # two layers in float32: a state for each head, and a tape
    capacity = load(folder, path, kv_memory_mb=4).capacity
    token = 2 * 2 * 32 * 4
    assert capacity.sequences == 2**21 // slot and not capacity.forks
    assert 2**22 - 32 * token < capacity.sequences * slot + capacity.blocks * 32 * token <= 2**22
    with pytest.raises(ModelError, match=r"recurrent state needs 0\.59 MB"):
        load(folder, path, kv_memory_mb=0.5)


@needs_avx2
def test_kv_on_disk_is_not_reused_after_any_change_to_the_pass(tmp_path):
    folder = save(family_model("gemma3"), tmp_path)
    before = load(folder, "tuned").kv_identity
    assert load(folder, "tuned", context=64).kv_identity == before
    config = tmp_path / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"query_pre_attn_scalar": 50}))
    assert load(folder, "tuned").kv_identity != before


def test_calibration_wakes_more_experts_with_more_rows_as_real_drafts_do(tmp_path, monkeypatch):
    folder = save(family_model("qwen3_moe", num_experts=32, num_hidden_layers=1), tmp_path)
    engine = load(folder, "portable")
    decide = PortableEngine.decide
    woken = {}

    def recording_decide(engine, chunks, metadata):
        experts = woken[len(chunks[0].tokens), chunks[0].start] = set()

        def routed(x, chosen, *rest):
            experts.update(chosen.flatten().tolist())
            return through_experts(x, chosen, *rest)

        monkeypatch.setattr("inference.engines.portable.steps.through_experts", routed)
        return decide(engine, chunks, metadata)

    monkeypatch.setattr(PortableEngine, "decide", recording_decide)
    calibrate(engine, seconds=0, width=264)
    two, eight = (len(woken[rows, 0]) for rows in (2, 8))
    assert two <= 4 and eight >= 8
