import json
import shutil
from pathlib import Path

import pytest
import sentencepiece

from deployments.api.limits import Limits
from deployments.api.prompts.builder import Prompts
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.served_model import ServedModel
from inference.engines.vllm.checks import check_version
from inference.loading import load_drafter, load_verifier
from inference.models.errors import ModelError
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.support.models import assert_greedy, byte_tokenizer, random_model, save
from tests.support.shared import ROOT
from tests.support.toys import Rig


def check(verify, draft="lookup", **fields):
    return check_pair(StageSpec(draft), StageSpec(verify, **fields))


@pytest.mark.parametrize(("change", "engine", "named"), [
    ({"model_type": "gemma2"}, "torch", "gemma2"),
    ({"hidden_act": "gelu"}, "torch", "gelu"),
    ({"rope_parameters": {"rope_type": "dynamic", "factor": 2.0, "rope_theta": 1e4}}, "torch", "dynamic"),
    ({"quantization_config": {"quant_method": "awq"}}, "torch", "awq"),
    ({"architectures": ["LlamaForSequenceClassification"]}, "torch", "SequenceClassification"),
    ({"model_type": "custom", "auto_map": {"AutoConfig": "evil.Config"}}, "torch", "custom code"),
    ({"quantization_config": {"quant_method": "bitsandbytes"}}, "vllm", "bitsandbytes"),
    ({"architectures": ["LlamaForSequenceClassification"]}, "vllm", "SequenceClassification"),
    ({"model_type": "qwen3_next"}, "vllm", "linear_attention"),
    ({"model_type": "t5"}, "vllm", "an encoder"),
    ({"model_type": "mamba"}, "vllm", "state-space"),
])  # fmt: skip
def test_what_cannot_run_exactly_is_refused_by_name(change, engine, named, tmp_path):
    save(random_model(), tmp_path)
    config = tmp_path / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | change))
    with pytest.raises(ModelError, match=named):
        check(str(tmp_path), engine=engine)


def test_pickled_weights_are_not_loaded(tmp_path):
    save(random_model(), tmp_path)
    (tmp_path / "model.safetensors").rename(tmp_path / "pytorch_model.bin")
    with pytest.raises(ModelError, match="Pickled"):
        load_verifier(check(str(tmp_path)).verify)


@pytest.mark.parametrize(
    ("name", "reason"), [("./absent", "does not exist"), ("no/such-model", "hub"), ("lookup", "only draft")]
)
def test_names_that_are_no_verifier(name, reason):
    with pytest.raises(ModelError, match=reason):
        check(name)


def test_a_hub_id_is_found_in_the_hubs_cache(tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--someone--tiny", "0" * 40
    save(model := random_model(), repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert_greedy(model, [1], Rig(None, load_verifier(check("someone/tiny").verify)).generate([[1]], 5)[0])


def test_a_draft_is_translated_only_if_an_id_means_another_token(tmp_path):
    extras = {"cat": ["cat"], "dog": ["dog"], "cat and more": ["cat", "more"]}
    cat, dog, more = (
        save(random_model(), tmp_path / name, byte_tokenizer(extra)) for name, extra in extras.items()
    )
    assert check(cat, dog).draft.translation and not check(cat, more).draft.translation


@pytest.mark.parametrize("widths", [(264, 400), (400, 264)])
def test_one_tokenizer_padded_differently(widths, tmp_path):
    models = [random_model(vocab_size=width) for width in widths]
    pair = check(*(save(model, tmp_path / str(i)) for i, model in enumerate(models)))
    rig = Rig(load_drafter(pair.draft), load_verifier(pair.verify), "fixed-length", length=3)
    assert_greedy(models[0], [1, 2], rig.generate([[1, 2]], 60)[0])
    assert len(rig.generate([[1, 2]], 60, temperature=1.0, logit_bias={widths[0] - 1: 3.0})[0]) == 60
    assert rig.total("rejected") > 100


def test_every_declared_end_token_counts(tmp_path):
    save(random_model(), tmp_path)
    (tmp_path / "generation_config.json").write_text('{"eos_token_id": [2, 9]}')
    assert check(str(tmp_path)).end_tokens == (2, 9, 257)


def test_a_folder_with_tokenizer_model_alone(tmp_path):
    random_model("mistral", vocab_size=400, bos_token_id=1, eos_token_id=2).save_pretrained(tmp_path)
    with (tmp_path / "tokenizer.model").open("wb") as file:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter((ROOT / "LICENSE").read_text().splitlines()), model_writer=file,
            vocab_size=400, model_type="bpe", byte_fallback=True, normalization_rule_name="identity",
            minloglevel=2,
        )  # fmt: skip
    (tmp_path / "tokenizer_config.json").write_text(
        '{"tokenizer_class": "LlamaTokenizer", "add_bos_token": true}'
    )
    text = "the Work of 12 contributors, é"
    original = sentencepiece.SentencePieceProcessor(str(file.name))
    assert check(str(tmp_path)).end_tokens == (2,)
    assert load_tokenizer("model", tmp_path).backend_tokenizer.encode(text).ids == original.encode(
        text, add_bos=True
    )


@pytest.mark.vllm  # only vLLM's environment has mistral_common, and with it a real tekken.json
@pytest.mark.parametrize("converted_too", [False, True])
def test_a_folder_with_tekken_json_beside_mistral_common(converted_too, tmp_path):
    import mistral_common
    from mistral_common.tokens.tokenizers.tekken import Tekkenizer

    random_model("mistral").config.save_pretrained(tmp_path)
    file = shutil.copy(
        Path(mistral_common.__file__).parent / "data/tekken_240718.json", tmp_path / "tekken.json"
    )
    if converted_too:
        load_tokenizer("model", tmp_path).save_pretrained(tmp_path)
    prompts = Prompts(load_tokenizer("model", tmp_path), ServedModel(("model",), 131_072, 99, (2,)), Limits())
    text = "Bonjour, 123 élèves!\n\n"
    original = Tekkenizer.from_file(file)
    assert prompts.requests(Completion(prompt=text), 99)[0].tokens == original.encode(
        text, bos=True, eos=False
    )
    chat = ChatCompletion(messages=[{"role": "user", "content": "Hi"}])
    opening, closing = map(original.get_special_token, ("[INST]", "[/INST]"))
    assert prompts.requests(chat, 99)[0].tokens == [
        original.bos_id,
        opening,
        *original.encode("Hi", False, False),
        closing,
    ]


def test_another_version_of_vllm_is_refused(monkeypatch):
    monkeypatch.setattr("inference.engines.vllm.checks.VERSION", "0.0.1")
    with pytest.raises(ModelError, match="make install-vllm"):
        check_version()
