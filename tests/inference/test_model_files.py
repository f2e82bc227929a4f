"""Files that say more than the usual, come from other converters, or change under a running server."""

import os
from dataclasses import replace

import gguf
import numpy as np
import pytest
import torch
from transformers import AutoConfig, AutoModelForImageTextToText

from cluster.model_checks import check_models
from cluster.settings.loader import load_settings
from inference import budget, loading
from inference.engines.interface import EngineLost
from inference.models.errors import ModelError
from inference.models.sources.changes import FileStamp
from inference.pair import check_pair
from inference.spec import StageSpec
from protocol.messages import Sampling, VerifyCall, VerifySequence
from tests.inference.test_engines import PATHS, assert_matches, load, needs_avx2
from tests.support.families import FAMILIES, family_gguf, family_model
from tests.support.gguf_files import random_gguf
from tests.support.models import random_model, save
from tests.support.stack import stack

each_path = pytest.mark.parametrize("path", PATHS)


def spec_of(model, **fields):
    return check_pair(StageSpec("lookup"), StageSpec(str(model), kv_memory_mb=8, **fields)).verify


def test_suppressed_tokens_are_never_written_as_in_transformers(tmp_path):
    model, prompt = random_model(), torch.tensor([list(b"Once")])

    def generated():
        return model.generate(prompt, max_new_tokens=24, min_new_tokens=24, do_sample=False)[0, 4:].tolist()

    model.generation_config.eos_token_id = None
    model.generation_config.suppress_tokens = free = sorted(set(generated()))
    _, pair, checked, *_ = check_models(
        load_settings({"verify.model": save(model, tmp_path), "verify.device": "cpu"}, {})
    )
    served = {"suppressed": checked.suppressed}
    with stack(
        loading.load_drafter(pair.draft), loading.load_verifier(pair.verify), ends=(), served=served
    ) as api:
        body = {"model": "toy", "prompt": prompt[0].tolist(), "max_tokens": 24, "temperature": 0}
        body |= {"logit_bias": {str(free[0]): 100}}
        text = api.http.post("/v1/completions", json=body).json()["choices"][0]["text"]
    assert text == bytes(token for token in generated() if token < 256).decode(errors="replace")


@each_path
@pytest.mark.parametrize(("kind", "fields"), [
    ("ministral", {"sliding_window": 20, "layer_types": ["sliding_attention", "full_attention"]}),
    ("ministral3", {}),
])  # fmt: skip
def test_ministral(kind, fields, path, tmp_path):
    model = random_model(kind, head_dim=32, **fields)
    assert_matches(load(save(model, tmp_path), path), model)


def test_the_text_model_of_mistral3(tmp_path):
    text = random_model("mistral", head_dim=32, sliding_window=None)
    vision = {"model_type": "pixtral", "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
    config = AutoConfig.for_model(
        "mistral3",
        text_config=text.config.to_dict(),
        vision_config=vision | {"num_attention_heads": 2, "image_size": 32},
        tie_word_embeddings=False,
    )
    whole = AutoModelForImageTextToText.from_config(config)
    whole.model.language_model.load_state_dict(text.model.state_dict())
    whole.lm_head.load_state_dict(text.lm_head.state_dict())
    assert_matches(load(save(whole, tmp_path), "portable"), text)


def test_gemma4_unified(tmp_path, monkeypatch):
    fields = {key: value for key, value in FAMILIES["gemma4"][1].items() if "per_layer" not in key}
    model = random_model("gemma4_unified_text", **fields)
    for name, parameter in model.named_parameters():
        parameter.data *= 0.2 if name.endswith(("q_norm.weight", "embed_tokens.weight")) else 1
    assert_matches(load(save(model, tmp_path), "portable"), model)


@each_path
def test_a_gguf_file_with_fused_qkv(path, tmp_path):
    model = random_gguf(tmp_path / "apart.gguf", "qwen2", ["F32"])
    apart = {tensor.name: tensor.data for tensor in gguf.GGUFReader(tmp_path / "apart.gguf").tensors}
    tensors = {}
    for layer in range(2):
        for kind in ("weight", "bias"):
            parts = [f"blk.{layer}.attn_{part}.{kind}" for part in "qkv"]
            tensors |= dict.fromkeys(parts)
            tensors[f"blk.{layer}.attn_qkv.{kind}"] = np.concatenate([apart[part] for part in parts])
    random_gguf(file := tmp_path / "fused.gguf", "qwen2", ["F32"], tensors=tensors)
    assert_matches(load(str(file), path, dtype="float32"), model)


def test_ollamas_keys_for_gemma_3_are_honoured(tmp_path):
    ropes = {"full_attention": 3e4, "sliding_attention": 500.0}
    rope = {kind: {"rope_type": "default", "rope_theta": base} for kind, base in ropes.items()}
    model = family_model("gemma3", rope_parameters=rope)
    keys = {"rope.freq_base": None, "rope.freq_base_swa": None}
    keys |= {"rope.global.freq_base": 3e4, "rope.local.freq_base": 500.0, "vision.block_count": 1}
    file = family_gguf(tmp_path / "blob", model, keys=keys, tensors={"v.post_ln.weight": np.ones(8, "f4")})
    assert_matches(load(file, "portable", dtype="float32"), model)


def step(verifier, sequence, tokens):
    return verifier.handle(
        VerifyCall([VerifySequence(sequence, 0, tokens, 9, sampling=Sampling(temperature=0, logprobs=0))])
    )


@needs_avx2
@pytest.mark.parametrize("change", ["written over", "cut short", "replaced"])
def test_a_file_that_changes_under_a_stage_never_gives_a_third_text(change, tmp_path):
    folder, file = save(model := random_model(), tmp_path / "served"), tmp_path / "served/model.safetensors"
    expected = step(loading.load_verifier(spec_of(folder)), 0, [5, 6, 7]).outputs
    spec = replace(spec_of(folder), stamp=FileStamp.of(file.parent))
    verifier = loading.load_verifier(spec)
    for parameter in model.parameters():
        parameter.data *= -1
    save(model, tmp_path / "other")
    if change == "replaced":
        os.replace(tmp_path / "other/model.safetensors", file)
        assert step(verifier, 0, [5, 6, 7]).outputs == expected
    else:
        with file.open("r+b") as stream:
            stream.write((tmp_path / "other/model.safetensors").read_bytes())
            stream.truncate(3000 if change == "cut short" else None)
        with pytest.raises(EngineLost, match=r"model\.safetensors has been written to"):
            step(verifier, 0, [5, 6, 7])
    with pytest.raises(ModelError, match="not those that Tandem started with"):
        loading.load_verifier(spec)


@each_path
def test_weights_larger_than_the_memory_are_one_line_with_both_sizes(path, tiny, monkeypatch):
    monkeypatch.setattr(budget, "node_memory", lambda: 2**17)
    monkeypatch.setattr(budget, "_GIB", 2**18)
    with pytest.raises(ModelError, match=r"need 1\.\d GiB, and this machine has 0\.5 GiB"):
        load(tiny.verify, path)


@needs_avx2
def test_a_type_that_is_expanded_counts_at_its_size_in_memory(tmp_path, monkeypatch):
    random_gguf(file := tmp_path / "model.gguf", types=["IQ2_XS"])
    monkeypatch.setattr(budget, "node_memory", lambda: 4 * file.stat().st_size)
    with pytest.raises(ModelError, match="GiB of memory"):
        load(str(file), "tuned")
