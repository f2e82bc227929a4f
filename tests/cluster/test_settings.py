import subprocess

import pytest

from cluster import placement
from cluster.cli.serve import parse_settings
from cluster.settings.loader import KEYS, load_settings
from cluster.settings.schema import SettingsError, StageSettings
from inference.spec import StageSpec
from tests.support.ray_nodes import SERVE
from tests.support.shared import ROOT


def test_arguments_beat_variables_beat_the_file(tmp_path):
    (file := tmp_path / "tandem.yaml").write_text(
        "version: 1\nlanes: 2\nwindow_ms: 1\nverify:\n  model: a\ndraft.model: b\nlimits:\n", "utf-16"
    )
    environment = {
        "TANDEM_LANES": "3",
        "TANDEM_VERIFY__MODEL": "c",
        "TANDEM_HEAD_SVC_SERVICE_HOST": "x",
        "TANDEM_PORT": "tcp://x",
    }
    settings = load_settings({"config": str(file), "verify": {"model": "d"}}, environment)
    assert (settings.window_ms, settings.lanes) == (1, 3)
    assert (settings.verify.model, settings.draft.model) == ("d", "b")


@pytest.mark.parametrize(("args", "environment", "message"), [
    ({"verfy.model": "x"}, {}, "'verfy.model'.*Did you mean 'verify.model'"),
    ({"model": "x"}, {}, "Did you mean 'verify.model'"),
    ({"speculation": {"lenght": 3}}, {}, "Did you mean 'speculation.length'"),
    ({}, {"TANDEM_APIKEY": "x"}, "Did you mean 'api_key'"),
    ({"policy": "fast"}, {}, "policy: Input should be 'adaptive'"),
    ({"lanes": "0"}, {}, "lanes"),
    ({"api_key": ""}, {}, "api_key"),
    ({"verify.dtype": "int4", "verify.engine": "vllm"}, {}, "int4 needs verify.engine=torch"),
    ({"policy": "autoregressive", "speculation.length": 3}, {}, "drafts nothing"),
    ({"speculation.length": 5, "speculation.max_length": 4}, {}, "above"),
    ({"config": "absent.yaml"}, {}, "absent.yaml can't be read"),
])  # fmt: skip
def test_a_bad_setting_is_named(args, environment, message):
    with pytest.raises(SettingsError, match=message):
        load_settings(args, environment)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lanes: 1\nlanes: 2", "twice"),
        ("- a", "keys and values"),
        ("a: [", "not valid YAML"),
        ("version: 2", "version"),
    ],
)
def test_a_bad_file_is_named(text, message, tmp_path):
    (file := tmp_path / "tandem.yaml").write_text(text)
    with pytest.raises(SettingsError, match=message):
        load_settings({"config": str(file)}, {})


def from_file(tmp_path, text):
    (file := tmp_path / "tandem.yaml").write_text(text)
    return load_settings({"config": str(file)}, {})


def test_spaces_as_people_type_and_paste_them(tmp_path, caplog):
    text = "aliases: gpt-4o, gpt-4,\npolicy:\u00a0paper\nverify:\n\u00a0\u00a0model: 'a\u00a0b'\n"
    settings = from_file(tmp_path, text)
    assert (settings.aliases, settings.policy) == (["gpt-4o", "gpt-4"], "paper")
    assert (settings.verify.model, caplog.text) == ("a\u00a0b", "")


@pytest.mark.parametrize(("text", "warning"), [
    ("api_key:\n", "sets no key"),
    ("verify: {model: a}\nverify.model: b\n", "both `verify: {model: a}` and `verify.model: b`. The second"),
])  # fmt: skip
def test_a_doubtful_file_gets_a_warning(text, warning, tmp_path, caplog):
    from_file(tmp_path, text)
    assert warning in caplog.text


@pytest.mark.parametrize(("words", "draft", "expected"), [
    ([], None, {}),
    (["a:Q4_0@v1", "port=1"], "b", {"verify.model": "a:Q4_0@v1", "draft.model": "b", "port": "1"}),
    (["runs/lr=1/model", "api_key=a=b/c"], None, {"verify.model": "runs/lr=1/model", "api_key": "a=b/c"}),
    (["verify.model=a"], None, {"verify.model": "a"}),
    (["a", "b"], None, "a draft after --draft"),
    (["a", "verify.model=b"], None, "verify.model is given twice"),
])  # fmt: skip
def test_the_words_of_tandem_serve(words, draft, expected):
    if isinstance(expected, dict):
        assert parse_settings(words, draft) == expected
    else:
        with pytest.raises(ValueError, match=expected):
            parse_settings(words, draft)


def test_serve_run_fails_before_ray_starts():
    result = subprocess.run(
        [SERVE, "run", "cluster.app", "polcy=paper"], capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 1
    assert result.stderr.strip().endswith("Did you mean 'policy'?")
    assert "Traceback" not in result.stderr
    assert "Ray instance" not in result.stderr


def test_the_manual_lists_every_setting():
    manual = (ROOT / "docs" / "settings.md").read_text()
    # The manual writes a setting that both stages have as `*.name`.
    as_shared = {key: key.replace("draft.", "*.").replace("verify.", "*.") for key in KEYS}
    assert [key for key in KEYS if f"`{key}`" not in manual and f"`{as_shared[key]}`" not in manual] == []


@pytest.mark.parametrize(("node", "device", "gpus", "threads"), [
    ({"MBS": 1, "CPU": 8, "GPU": 2}, "auto", 1, 8),
    ({"MBS": 1, "SBS": 1, "CPU": 8, "GPU": 1}, "auto", 0.5, 4),
    ({"MBS": 1, "CPU": 8, "GPU": 1}, "cpu", 0, 8),
    ({"MBS": 1, "SBS": 1, "CPU": 1}, "auto", 0, 1),
])  # fmt: skip
def test_a_stage_asks_for_a_gpu_only_if_it_will_use_one(node, device, gpus, threads, monkeypatch):
    monkeypatch.setattr(placement, "nodes_tagged", lambda tag: [node])
    monkeypatch.setattr("torch.backends.cuda.is_built", lambda: True)
    spec, options = placement.place_stage(
        "verify", StageSettings(device=device), StageSpec("any/model", device=device)
    )
    assert (options["num_gpus"], spec.threads, spec.device == "cpu") == (gpus, threads, not gpus)


@pytest.mark.parametrize(("node", "setting", "threads"), [
    ({"MBS": 1, "SBS": 1, "CPU": 3}, None, (1, 3)),
    ({"MBS": 2, "SBS": 2, "CPU": 8}, None, (2, 4)),
    ({"MBS": 1, "SBS": 1, "CPU": 8}, 3, (3, 3)),
    ({"MBS": 1, "CPU": 8}, None, (8, 8)),
])  # fmt: skip
def test_a_stage_may_borrow_its_lanes_cores_unless_its_threads_are_set(node, setting, threads, monkeypatch):
    monkeypatch.setattr(placement, "nodes_tagged", lambda tag: [node])
    spec, _ = placement.place_stage("verify", StageSettings(threads=setting), StageSpec("any/model"))
    assert (spec.threads, spec.threads_alone) == threads


@pytest.mark.parametrize(("node", "workers", "shares"), [
    ({"MBS": 2, "SBS": 2, "GPU": 3}, 1, (0.5, 0.5)),
    ({"MBS": 2, "SBS": 2, "GPU": 1}, 1, (0.25, 0.25)),
    ({"MBS": 1, "SBS": 1, "GPU": 3}, 2, (1, 2)),
    ({"MBS": 2, "SBS": 2, "GPU": 5}, 2, (0.5, 2)),
    ({"MBS": 1, "SBS": 1, "GPU": 2}, 2, (0, 2)),
    ({"MBS": 1, "SBS": 1, "GPU": 1}, 2, "too few GPUs"),
])  # fmt: skip
def test_shares_of_gpus_pack(node, workers, shares, monkeypatch):
    monkeypatch.setattr(placement, "nodes_tagged", lambda tag: [node])
    monkeypatch.setattr("torch.backends.cuda.is_built", lambda: True)
    specs = {"draft": StageSpec("any/model"), "verify": StageSpec("any/model", tensor_parallel=workers)}

    def gpu_shares():
        stages = [placement.place_stage(name, StageSettings(), spec, workers) for name, spec in specs.items()]
        return tuple(stage.actor_options["num_gpus"] for stage in stages)

    if isinstance(shares, str):
        with pytest.raises(SettingsError, match=shares):
            gpu_shares()
    else:
        assert gpu_shares() == shares


def test_tensor_parallelism_is_the_verifiers_and_needs_vllm():
    assert (
        load_settings({"verify": {"engine": "vllm", "tensor_parallel": "2"}}, {}).verify.tensor_parallel == 2
    )
    for key, named in (
        ("verify.tensor_parallel", "needs verify.engine=vllm"),
        ("draft.tensor_parallel", "Unknown"),
    ):
        with pytest.raises(SettingsError, match=named):
            load_settings({key: 2}, {})


def test_every_choice_is_the_same_in_any_letter_case(tmp_path):
    chosen = {
        "policy": "fixed-length", "verify.engine": "torch", "verify.device": "cpu", "verify.dtype": "int4",
        "verify.kv_dtype": "int8", "verify.head": "off", "draft.model": "lookup", "draft.dtype": "float16",
        "log.requests": "json", "sampling_defaults": "openai", "unknown_fields": "ignore",
    }  # fmt: skip
    (file := tmp_path / "tandem.yaml").write_text(
        "".join(f"{key}: {chosen[key].title()}\n" for key in chosen)
    )
    assert load_settings({"config": str(file)}, {}) == load_settings(chosen, {})
    assert load_settings({"verify.model": "Owner/Repo"}, {}).verify.model == "Owner/Repo"
