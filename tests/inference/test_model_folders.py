"""Folders as people leave them. Each is served as transformers would load it, or refused by name."""

import json
import os
import shutil
from dataclasses import replace

import pytest
from safetensors.torch import load_file, save_file

from inference.models.errors import ModelError, WeightsChanged
from inference.models.sources.changes import FileStamp
from inference.sampler.grammar import Grammars
from inference.text import Detokenizer, decode, token_bytes
from tests.inference.test_engines import assert_matches, load
from tests.inference.test_model_files import spec_of
from tests.support.models import byte_tokenizer, random_model, reference, save

INDEX = "model.safetensors.index.json"
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 128}


@pytest.fixture
def folder(tmp_path):
    save(random_model(), tmp_path / "model")
    return tmp_path / "model"


def stale_model():
    model = random_model()
    for parameter in model.parameters():
        parameter.data *= -1
    return model


def add_stale_shards(folder):
    stale_model().save_pretrained(stale := folder.with_name("stale"), max_shard_size="200KB")
    for file in stale.glob("model*"):
        shutil.copy(file, folder)


def edit_json(file, change):
    content = json.loads(file.read_text())
    change(content)
    file.write_text(json.dumps(content))


def assert_served_as_in_transformers(folder):
    assert_matches(load(str(folder), "portable"), reference(folder))


@pytest.mark.parametrize("name", ["model_old.safetensors", "model.fp16.safetensors", "model-a.safetensors"])
def test_other_weights_beside_model_safetensors_are_left_alone(name, folder):
    save_file(stale_model().state_dict(), folder / name)
    assert_served_as_in_transformers(folder)


def test_the_file_that_the_configuration_names_is_served(folder):
    save_file(stale_model().state_dict(), folder / "tuned.safetensors", {"format": "pt"})
    edit_json(folder / "config.json", lambda config: config.update(transformers_weights="tuned.safetensors"))
    assert_served_as_in_transformers(folder)


def test_the_configuration_decides_whether_queries_and_keys_are_normalised(tmp_path):
    save(random_model("qwen3", head_dim=16), tmp_path / "qwen3")
    save(random_model("llama", head_dim=16), tmp_path / "llama")
    qwen3, llama = (tmp_path / name / "model.safetensors" for name in ("qwen3", "llama"))
    qwen3_tensors, llama_tensors = qwen3.read_bytes(), llama.read_bytes()
    qwen3.write_bytes(llama_tensors)
    llama.write_bytes(qwen3_tensors)
    assert_served_as_in_transformers(llama.parent)
    with pytest.raises(ModelError, match=r"lacks the tensor model\.layers\.0\.self_attn\.q_norm"):
        load(str(qwen3.parent), "portable")


def test_a_new_file_beside_old_shards_is_refused_until_they_are_gone(folder):
    add_stale_shards(folder)
    with pytest.raises(ModelError, match=rf"both model\.safetensors and {INDEX}, with model-00001"):
        spec_of(folder)
    for shard in folder.glob("model-*"):
        shard.unlink()
    assert_served_as_in_transformers(folder)


@pytest.mark.parametrize("name", ["a-patch.safetensors", "patch.safetensors"])
def test_the_index_says_which_copy_of_a_tensor_counts(name, folder):
    (folder / "model.safetensors").unlink()
    add_stale_shards(folder)
    model = stale_model()
    model.lm_head.weight.data *= -1
    save_file({"lm_head.weight": model.lm_head.weight.data}, folder / name)
    moved = "model.norm.weight"  # so that the head's old shard is still in the index
    old_shard = folder / json.loads((folder / INDEX).read_text())["weight_map"]["lm_head.weight"]
    save_file(load_file(old_shard) | {moved: model.state_dict()[moved]}, old_shard)
    edit_json(
        folder / INDEX,
        lambda index: index["weight_map"].update({"lm_head.weight": name, moved: old_shard.name}),
    )
    assert_matches(load(str(folder), "portable"), model)


def test_two_files_that_nothing_chooses_between_are_refused(folder):
    (folder / "model.safetensors").rename(folder / "model_new.safetensors")
    save_file(stale_model().state_dict(), folder / "model_old.safetensors")
    with pytest.raises(ModelError, match=r"in model_new\.safetensors and a copy in model_old\.safetensors"):
        spec_of(folder)


@pytest.mark.parametrize("place", ["model", "alone"])
def test_an_adapter_is_refused_with_the_way_to_merge_it(place, folder):
    from peft import LoraConfig, get_peft_model

    adapted = get_peft_model(random_model(), LoraConfig(target_modules=["q_proj"], init_lora_weights=False))
    adapted.save_pretrained(folder.with_name(place))
    with pytest.raises(ModelError, match=r"adapter_config\.json.*merge_and_unload"):
        spec_of(folder.with_name(place))
    merged = adapted.merge_and_unload()
    assert_matches(load(save(merged, folder.with_name("merged")), "portable"), merged)


def test_rope_scaling_beside_rope_parameters_never_loses_theta(tmp_path):
    rope = {"rope_type": "default", "rope_theta": 1e6}
    save(random_model(rope_parameters=rope, max_position_embeddings=128), tmp_path)
    edit_json(tmp_path / "config.json", lambda config: config.update(rope_scaling=YARN))
    with pytest.raises(ModelError, match="both rope_parameters and rope_scaling, which loses its rope_theta"):
        spec_of(tmp_path)
    edit_json(tmp_path / "config.json", lambda c: c["rope_parameters"].update(c.pop("rope_scaling")))
    assert spec_of(tmp_path).context == 512
    assert_served_as_in_transformers(tmp_path)


def test_added_tokens_are_their_own_text():
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["Zürich", "São Paulo", "日本語", "Ã©Ã©"])
    text = "in Zürich, São Paulo, 日本語 and Ã©Ã© ✓"
    tokens, detokenizer = tokenizer.encode(text, add_special_tokens=False), Detokenizer(tokenizer)
    assert tokenizer.convert_tokens_to_ids("Zürich") in tokens
    assert "".join(map(detokenizer.add, tokens)) == Detokenizer(tokenizer).extend(tokens) == text
    assert b"".join(token_bytes(tokenizer, token) for token in tokens).decode() == text
    assert decode(tokenizer, [256, *tokens], skip_special=False) == f"<s>{text}"
    vocabulary = Grammars(tokenizer.backend_tokenizer.to_str, len(tokenizer), [257]).await_vocabulary()
    assert vocabulary.decode_bytes(tokens).decode() == text


@pytest.mark.parametrize("name", ["tokenizer.json", "chat_template.jinja", "generation_config.json"])
def test_a_small_file_that_has_changed_is_noticed_on_any_node(name, folder):
    stamp = FileStamp.of(folder)
    (folder / "README.md").write_text("This decides no text.")
    stamp.check(folder)
    with (folder / name).open("a") as file:
        file.write(" ")
    with pytest.raises(WeightsChanged):
        replace(stamp, start="on another node").check(folder)


def test_a_change_between_the_samples_is_noticed_by_its_time_on_the_same_node(folder):
    stamp, weights = FileStamp.of(folder), folder / "model.safetensors"
    with weights.open("r+b") as file:
        file.seek(weights.stat().st_size // 512 * 300 + 256)
        file.write(b"changed")
    os.utime(weights, ns=(0, weights.stat().st_mtime_ns + 1))
    assert FileStamp.of(folder).digest == stamp.digest
    with pytest.raises(WeightsChanged, match="not those that Tandem started with"):
        stamp.check(folder)
