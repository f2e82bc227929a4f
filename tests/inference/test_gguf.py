"""GGUF files on every engine, against transformers with the weights that the `gguf` package decodes."""

import json
from types import SimpleNamespace

import gguf
import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM

from inference import budget, engine_choice, loading
from inference.engines import memory
from inference.engines.interface import Chunk
from inference.models.errors import ModelError
from inference.models.sources.locate import locate
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.inference.test_engines import TOKENS, assert_matches, load, needs_avx2, ragged_logits
from tests.support.blocks import FAST
from tests.support.gguf_files import VARIANTS, random_gguf
from tests.support.models import BOS, EOS, logits_of, random_model, reference, save

MIXED = ("F16", "IQ2_XS", "BF16", "F32", *FAST[::-1])
LFS_POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:" + b"0" * 64 + b"\nsize 491400064\n"


@pytest.fixture(autouse=True)
def converted(tmp_path, monkeypatch):
    """Returns a temporary folder for conversions. Kernels stay in the user's cache."""
    monkeypatch.setattr("inference.models.sources.resolve.CONVERTED", tmp_path / "converted")
    return tmp_path / "converted"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.gguf"


def check(file, **fields):
    return check_pair(StageSpec("lookup"), StageSpec(str(file), **fields))


def tokenizer_of(file):
    return load_tokenizer("model", locate(str(file), weights=False))


def assert_close(engine, model):
    """Allows for the error of 8-bit activations. A wrong tensor, order or RoPE is off by 0.2 or more."""
    expected = np.array([logits_of(model, tokens) for tokens in TOKENS])
    assert (ragged_logits(engine) - expected).std() < 0.03 * expected.std()


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_matches_transformers_with_no_copy_on_disk(variant, file, converted):
    model = random_gguf(file, types=MIXED, **VARIANTS[variant]())
    assert_matches(load(str(file), "portable", dtype="float32"), model)
    if engine_choice.SUPPORTED:
        assert_matches(load(str(file), "tuned", dtype="float32"), model)
        assert_close(load(str(file), "tuned"), model)
    assert sum(path.stat().st_size for path in converted.rglob("*")) < file.stat().st_size / 20


@pytest.mark.vllm
def test_vllm_reads_a_llama_3_file_with_no_copy_on_disk(file, converted):
    model = random_gguf(file, types=MIXED, **VARIANTS["llama 3"]())
    assert_matches(load(str(file), "vllm"), model)
    assert not list(converted.rglob("*.safetensors"))


@needs_avx2
def test_quantised_logits_are_the_same_bits_in_any_batch_as_a_fork_and_on_any_threads(file):
    random_gguf(file, "qwen2", MIXED)
    engine, table = load(str(file), "tuned"), [0, 1, 2, 3, 4]
    ragged = ragged_logits(engine)
    assert np.array_equal(engine.forward([Chunk(TOKENS[1], 0, table, 150)]), ragged[1])
    single = [engine.forward([Chunk([t], position, table, 1)])[0] for position, t in enumerate(TOKENS[2])]
    assert np.array_equal(single, ragged[2])
    assert np.array_equal(ragged_logits(load(str(file), "tuned", threads=2)), ragged)

    # The true token comes as a fork of a wrong draft, in the next block, and is then moved to its place.
    fork = engine.forward([Chunk([TOKENS[2][29], 1, 2, 3, TOKENS[2][30]], 29, table, 1, [30])])
    engine.move(33, 30)
    after = engine.forward([Chunk([TOKENS[2][31]], 31, table, 1)])
    assert np.array_equal([*fork, *after], ragged[2][30:32])


@needs_avx2
@pytest.mark.parametrize(("types", "dtype"), [(MIXED, "float16"), (["F16"], "auto"), (["BF16"], "auto")])
def test_16_bit_arithmetic_is_that_of_the_expanded_folder(types, dtype, file):
    random_gguf(file, types=types)
    folder = locate(str(file))
    direct, expanded = load(str(file), "tuned", dtype=dtype), load(str(folder), "tuned")
    assert direct.description == expanded.description
    assert np.array_equal(ragged_logits(direct), ragged_logits(expanded))
    assert_matches(direct, reference(folder))


@needs_avx2
def test_kv_takes_16_bits_and_a_type_without_a_kernel_states_its_cost(file):
    random_gguf(file, types=["Q4_K"] * 3 + ["IQ2_XS"])
    quantised, expanded = (load(str(file), "tuned", dtype=dtype) for dtype in ("auto", "float16"))
    assert quantised.capacity.blocks == 2 * expanded.capacity.blocks
    assert "Q4_K + IQ2_XS; no kernel for IQ2_XS" in quantised.description
    assert "a pass reads 1.8× the bytes" in quantised.description


@needs_avx2
def test_keys_beyond_float16_saturate(file):
    random_gguf(file, "qwen2", tensors={"blk.0.attn_k.bias": np.full(128, 1e5, np.float32)})
    assert np.isfinite(ragged_logits(load(str(file), "tuned"))).all()


@pytest.mark.parametrize("named_shard", [1, 3])
def test_shards_load_whole_from_any_of_them(named_shard, file):
    model = random_gguf(file, shard=8)
    shard = file.with_name(f"model-0000{named_shard}-of-00003.gguf")
    assert_matches(load(str(shard), "portable", dtype="float32"), model)
    file.with_name("model-00002-of-00003.gguf").unlink()
    with pytest.raises(ModelError, match=r"model-00002-of-00003\.gguf is missing"):
        check(shard)
    with pytest.raises(ModelError, match="one of 3 shards"):
        check(shard.rename(file))


@pytest.mark.parametrize(("change", "named"), [
    ({"tensors": {"blk.1.ffn_up.weight": None}}, "lacks the tensor blk.1.ffn_up.weight"),
    ({"tensors": {"blk.0.attn_sinks.weight": np.ones(4, np.float32)}}, "the tensor blk.0.attn_sinks"),
    ({"tensors": {"output_norm.weight": np.ones(255, np.float32)}}, r"output_norm.* shape \(255,\)"),
    ({"tensors": {"rope_freqs.weight": np.ones(5, np.float32)}}, r"rope_freqs.weight has the shape \(5,\)"),
    ({"tensors": {"output_norm.weight": np.ones(256, np.int32)}}, "as I32, which can't be decoded"),
    ({"keys": {"general.architecture": "gemma3n"}}, "the architecture gemma3n"),
    ({"keys": {"llama.expert_count": 8}}, "expert_count = 8"),
    ({"keys": {"llama.attention.unheard_of": 2.0}}, "llama.attention.unheard_of = 2.0, which Tandem does"),
    ({"keys": {"llama.rope.dimension_count": 32}}, "dimension_count = 32"),
    ({"keys": {"llama.rope.scaling.type": "longrope"}}, "longrope RoPE scaling"),
    ({"keys": {"llama.feed_forward_length": [512, 256]}}, "not one size"),
    ({"keys": {"llama.block_count": None}}, "lacks the key llama.block_count"),
    ({"keys": {"tokenizer.ggml.pre": "unheard-of"}}, "pre-tokenizer 'unheard-of'"),
    ({"keys": {"tokenizer.ggml.model": "rwkv"}}, "tokenizer of the kind 'rwkv'"),
    ({"keys": {"tokenizer.ggml.merges": ["x y"]}}, "tokenizer of .* can't be built"),
])  # fmt: skip
def test_what_cannot_run_is_refused_by_name_from_the_header_and_leaves_nothing(
    change, named, file, converted
):
    random_gguf(file, **change)
    with pytest.raises(ModelError, match=named):
        check(file)
    assert not [path for path in converted.rglob("*") if path.is_dir() or path.stat().st_size]


@pytest.mark.parametrize("kept", [0, 3, 30, 2000, 100_000, -40])
def test_a_truncated_file_is_called_incomplete(kept, file):
    random_gguf(file)
    check(file)
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(ModelError, match=r"download of .*model\.gguf is incomplete"):
        check(file)


@pytest.mark.parametrize("name", ["model.gguf", "model.safetensors"])
def test_a_git_lfs_pointer_is_called_one(name, tmp_path):
    save(random_model(), tmp_path)
    (tmp_path / name).write_bytes(LFS_POINTER)
    with pytest.raises(ModelError, match=f"{name} is incomplete: it is a Git LFS pointer"):
        check(tmp_path / name if name.endswith("gguf") else tmp_path)


def test_a_damaged_header_is_an_error_or_harmless(file):
    random_gguf(file)
    whole, rng, refused = file.read_bytes(), np.random.default_rng(0), 0
    for position in rng.integers(0, gguf.GGUFReader(file).data_offset, 150):
        file.write_bytes(whole[:position] + rng.bytes(1) + whole[position + 1 :])
        try:
            check(file)
        except ModelError:
            refused += 1
    assert refused > 75


def test_a_folder_of_gguf_files_says_to_name_one(file):
    random_gguf(file)
    with pytest.raises(ModelError, match=r"give the file, such as .*model\.gguf"):
        check(file.parent)


@pytest.mark.parametrize(("keys", "added"), [
    ({}, []),
    ({"tokenizer.ggml.add_bos_token": True}, [BOS]),
    ({"tokenizer.ggml.pre": "llama-bpe"}, [BOS]),
    ({"tokenizer.ggml.pre": "llama-bpe", "tokenizer.ggml.add_bos_token": False}, []),
])  # fmt: skip
def test_bos_opens_a_prompt_and_a_chat_once_if_the_file_wants_it(keys, added, file):
    chat = [{"role": "user", "content": "x"}]
    random_gguf(file, keys=keys | {"tokenizer.chat_template": "{{ messages[0].content }}"})
    assert tokenizer_of(file).encode("x") == [*added, ord("x")]
    assert tokenizer_of(file).apply_chat_template(chat)["input_ids"] == [*added, ord("x")]
    random_gguf(file, keys=keys)
    assert tokenizer_of(file).apply_chat_template(chat)["input_ids"] == [BOS, *b"[user]x"]


def test_end_tokens_are_found_by_key_and_by_spelling_and_only_control_tokens_are_hidden(file):
    random_gguf(file, keys={"tokenizer.ggml.eot_token_id": 5, "tokenizer.ggml.fim_pad_token_id": 7})
    assert check(file).end_tokens == (5, 7, EOS, 258)
    tokenizer = tokenizer_of(file)
    assert (tokens := tokenizer.encode("<think>ab12<|im_end|>")) == [262, 259, ord("1"), ord("2"), 258]
    assert tokenizer.backend_tokenizer.decode(tokens) == "<think>ab12"


def test_other_architectures_are_still_converted_for_vllm(file):
    random_gguf(file, "gemma2", ["Q8_0"], tie_word_embeddings=True)
    expected = AutoModelForCausalLM.from_pretrained(file.parent, gguf_file=file.name, dtype=torch.float32)
    assert (
        json.loads((locate(str(file), weights=False) / "config.json").read_text())["model_type"] == "gemma2"
    )
    found = logits_of(reference(locate(str(file))), TOKENS[0])
    np.testing.assert_allclose(found, logits_of(expected, TOKENS[0]), atol=0.1)


@pytest.mark.parametrize(
    ("node_gb", "share", "tokens"), [(8, 0.5, 3640), (24, 0.5, 15_032), (64, 1, 103_735), (512, 1, 163_840)]
)
def test_the_default_kv_budget_follows_the_model_and_the_node(node_gb, share, tokens, tmp_path, monkeypatch):
    """The model is Qwen3-4B, with 8.0 GB of weights and 288 KiB of KV a token.

    The cases reach the minimum budget, then the node's share twice, and then the cap of four contexts.
    """
    sizes = {
        "model_type": "qwen3", "architectures": None, "hidden_size": 2560, "intermediate_size": 9728,
        "num_hidden_layers": 36, "num_attention_heads": 32, "num_key_value_heads": 8, "head_dim": 128,
        "max_position_embeddings": 40_960, "vocab_size": 151_936,
    }  # fmt: skip
    save(random_model(), tmp_path)
    (tmp_path / "config.json").write_text(json.dumps(sizes))
    (limit := tmp_path / "memory.max").write_text(f"{node_gb * 2**30}\n")
    monkeypatch.setattr(memory, "_memory_limit_files", lambda: [limit])
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2**60))
    spec = check(tmp_path, node_share=share).verify
    weight_bytes = 2 * memory.parameters(spec.shape, spec.width)
    assert weight_bytes == pytest.approx(8.04e9, rel=0.01)
    assert budget.kv_budget(spec, spec.shape, 4, weight_bytes) // (288 * 1024) == pytest.approx(
        tokens, rel=0.01
    )


@needs_avx2
def test_kv_takes_memory_only_as_it_is_used(file):
    import psutil

    random_gguf(file)
    load(str(file), "tuned").forward([Chunk([1], 0, [0], 1)])
    before = psutil.Process().memory_info().rss
    engine = loading.load_engine(check(file).verify)
    engine.forward([Chunk([1], 0, [0], 1)])
    assert engine._caches.keys.nbytes + engine._caches.values.nbytes == 2**30
    assert psutil.Process().memory_info().rss - before < 2**26
