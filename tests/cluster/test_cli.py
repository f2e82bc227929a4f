import io
import json
import re
import sys

import httpx
import numpy as np
import pytest

from cluster.cli.app import main
from cluster.cli.distill import distill
from cluster.cli.settings_help import COMMON_SETTINGS
from cluster.settings.loader import KEYS
from policies.costs.machines import PartMachine
from protocol.prompts import read_prompts
from tests.deployments.test_access import toy_server
from tests.support.models import WIDTH
from tests.support.profiles import cpu_server, helper, with_helpers, with_parts
from tests.support.stack import stack
from tests.support.toys import chaotic, toy_stages


@pytest.fixture
def tandem(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tasks.csv").write_text("input_tokens,output_tokens\n500,40\n20,90\n300,10\n")

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["tandem", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert ended.value.code == code, printed.err
        return printed.err if code else json.loads(printed.out) if "--json" in line else printed.out

    return run


def test_plan(tandem):
    answer = tandem(
        "plan tasks.csv --draft llama-1.1b --verify llama-7b --acceptance 0.8 --max-output 2048"
        " --policy no-batching --json"
    )
    assert answer["batches"] == [[0], [1], [2]]
    assert answer["bandwidth_shares"] == pytest.approx([500 / 820, 20 / 820, 300 / 820])
    assert "drives no radio" in tandem("plan tasks.csv")


def test_simulate(tandem, tmp_path):
    fast, plain = (
        tandem(f"simulate tasks.csv --draft llama-68m --policy {p} --json")
        for p in ("adaptive", "autoregressive")
    )
    assert fast["latency_s"]["p50"] < fast["inference_s"] < plain["inference_s"]
    assert "2 tasks, by --max-output 30" in tandem("simulate tasks.csv --max-output 30 --timeline run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def layers_of(summary):
    return [(machine["first_layer"], machine["end_layer"]) for machine in summary["machines"]]


def test_simulate_takes_helpers_from_options_and_from_a_profile(tandem, tmp_path):
    (tmp_path / "long.csv").write_text("input_tokens,output_tokens\n2000,8\n")
    (tmp_path / "alone.json").write_text(cpu_server().model_dump_json())
    (tmp_path / "helped.json").write_text(with_helpers(helper()).model_dump_json())
    alone = tandem("simulate long.csv --profile alone.json --json")
    added = tandem("simulate long.csv --profile alone.json --add-helper 1:5 --json")
    assert added["server_alone"]["inference_s"] == alone["inference_s"] > 1.7 * added["inference_s"]
    assert tandem("simulate long.csv --profile helped.json --json") == added
    assert tandem("simulate long.csv --profile helped.json --no-helpers --json") == alone
    replaced = tandem("simulate long.csv --profile helped.json --no-helpers --add-helper 1:5:1 --json")
    assert layers_of(replaced) == [(0, 0)]
    printed = tandem("simulate long.csv --profile helped.json --timeline run.png")
    assert (
        re.search(r"helper-1 +0 to 1\d .* 1\.\d\d×", printed)
        and "the server alone: first token 1." in printed
    )
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_takes_a_split_from_options_and_from_a_profile(tandem, tmp_path):
    (tmp_path / "split.json").write_text(with_parts(PartMachine(0.5, 0.005), PartMachine()).model_dump_json())
    layers = {
        "": [(0, 8), (8, 24)],
        "--pipeline-parallel 1": [],
        "--pipeline-parallel 3": [(0, 8), (8, 16), (16, 24)],
        "--add-part 0.5:5": [(0, 6), (6, 12), (12, 24)],
        "--pipeline-parallel 1 --add-part 2:5": [(0, 16), (16, 24)],
    }
    for options, expected in layers.items():
        assert layers_of(tandem(f"simulate tasks.csv --profile split.json {options} --json")) == expected


@pytest.mark.parametrize(("line", "message"), [
    ("plan absent.csv", "absent.csv can't be read"),
    ("plan tasks.csv --acceptance 1.5", "--acceptance"),
    ("plan tasks.csv --policy adaptive", "tandem simulate"),
    ("simulate --draft gpt", "llama-68m"),
    ("simulate tasks.csv --rate 3", "generated load"),
    ("simulate --add-drafter fast", "SPEED:MS"),
    ("simulate --drafters 2 --policy paper", "Only adaptive"),
    ("simulate --add-helper 1:5:0", "--add-helper takes SPEED:MS or SPEED:MS:MBIT"),
    ("simulate --add-part 0:5", "--add-part takes SPEED:MS"),
    ("simulate --add-helper 1:5 --pipeline-parallel 2", "A split model has no helpers"),
    ("simulate --verify llama-68m --pipeline-parallel 3", "2 layers, which is too few for 3 parts"),
    ("join tandem1-abcd", "cut short"),
    ("join", "TANDEM_INVITE"),
    ("chat 127.0.0.1:9", "Nothing answers at http://127.0.0.1:9"),
    ("simulate --profile tasks.csv", "not a cost profile"),
    ("distill no-such-model --out draft --prompts tasks.csv", "line 1: not JSON"),
])  # fmt: skip
def test_bad_input_is_explained(tandem, line, message):
    assert message in tandem(line, code=2)


def test_version(tandem):
    assert re.fullmatch(r"tandem \d+\.\d+\.\d+\n", tandem("--version"))


def test_chat_keeps_the_history_shows_the_speed_and_survives_a_refusal(tandem, monkeypatch, capsys):
    def letters(history):
        return 99 * np.eye(WIDTH)[ord("a") + sum(history) % 26]

    with stack(*toy_stages(letters, letters, WIDTH), api_key="k") as api:
        assert "--api-key" in tandem(f"chat {api.url}", code=2)
        monkeypatch.setattr(sys, "stdin", io.StringIO(f"one\n{'long' * 9000}\ntwo\\\nlines\n/new\none\n"))
        monkeypatch.setattr(sys, "argv", ["tandem", "chat", api.url, "--api-key=k", "--max-tokens=5"])
        with pytest.raises(SystemExit):
            main()
        printed = capsys.readouterr()
        first = api.chat("one", max_tokens=5).choices[0].message.content
        turns = [("user", "one"), ("assistant", first), ("user", "two\nlines")]
        messages = [{"role": role, "content": text} for role, text in turns]
        second = api.chat("", messages=messages, max_tokens=5).choices[0].message.content
    assert printed.out.splitlines() == [first, "", second, first]
    assert len(re.findall(r"tokens/s · \d of 5 tokens from drafts", printed.err)) == 3


def test_reproduce(tandem, tmp_path):
    claims = tandem("reproduce --seeds 1 --json")["claims"]
    assert claims[0]["ours"] == pytest.approx(claims[0]["paper"], abs=0.03)
    assert {file.stem for file in (tmp_path / "results").iterdir()} == {
        "acceptance",
        "serving",
        "batching",
        "bandwidth",
    }


def test_bench_counts_what_the_server_counts_and_its_profile_simulates(tandem, tmp_path):
    def logits(history):
        return chaotic(history[-4:], WIDTH)

    with stack(*toy_stages(logits, logits, WIDTH, blocks=2048)) as api:
        closed = tandem(f"bench {api.url} --clients 3 --requests 6 --max-tokens 20 --json")
        assert closed["output_tokens"] == api.metric("output_tokens_total") == 120
        assert closed["first_token_s"]["p50"] <= closed["latency_s"]["p50"] <= closed["seconds"]
        assert "tokens/s: 40 in" in tandem(f"bench {api.url}/v1 --rate 50 --requests 2 --max-tokens 20")
        assert "HTTP 404" in tandem(f"bench {api.url} --model other", code=1)
        (tmp_path / "profile.json").write_bytes(api.http.get("/profile").content)
    assert tandem("simulate tasks.csv --profile profile.json --link-ms 20 --json")["tasks"] == 3


def test_distill(tandem, tiny):
    command = f"distill {tiny.verify} --out draft --minutes 0.02 --threads 1"
    assert f"tandem serve {tiny.verify} --draft draft" in tandem(command)
    result = tandem(f"{command} --json")  # This resumes a finished run.
    assert len(result["held_out_acceptance"]) == 2
    assert result["predicted_speedup"] > 0


def test_prompt_files(tmp_path):
    lines = [
        '"a"',
        '{"prompt": "b"}',
        "",
        '{"turns": ["c", "x"]}',
        '{"messages": [{"role": "system", "content": "x"}, {"role": "user", "content": "d"}]}',
    ]
    (file := tmp_path / "prompts.jsonl").write_text("\r\n".join(lines), "utf-16")
    assert read_prompts(file) == list("abcd")


@pytest.mark.parametrize(("text", "prompts"), [
    ('[{"prompt":"a"},{"prompt":"b"}]', ["a", "b"]),
    ('[\n  {"prompt": "a"},\n  {\n"prompt": "b"}\n]\n', ["a", "b"]),
    ('["a", "b"]', ["a", "b"]),
    ('[{"role": "system", "content": "s"}, {"role": "user", "content": "a"}]', ["a"]),
    ('{"instruction":"Translate","input":"Bonjour"}', ["Translate\n\nBonjour"]),
    ('{"instruction":"a","input":""}', ["a"]),
])  # fmt: skip
def test_prompts_as_a_json_list_and_in_two_parts(text, prompts, tmp_path):
    (file := tmp_path / "prompts.json").write_text(text)
    assert read_prompts(file) == prompts


def test_too_few_prompts_are_refused_before_any_model_loads(tmp_path):
    (file := tmp_path / "prompts.txt").write_text("\n".join("abcdef" * 9))
    with pytest.raises(ValueError, match="has 6 different prompts"):
        distill("./no-such-model", tmp_path / "draft", file)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1251"]
)
@pytest.mark.parametrize("text", ["Привет, мир", "Привет", "Hi, Мир", "\x1b[31mred"])
def test_a_prompts_file_gives_its_text_or_is_refused_in_any_encoding(text, encoding, tmp_path):
    (file := tmp_path / "prompts.txt").write_text(f"{text}\n", encoding)
    is_marked = encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32")
    if is_marked or text.isascii() or (text[0].isascii() and encoding != "cp1251"):
        assert read_prompts(file) == [text]
    else:
        with pytest.raises(ValueError, match="Save it as UTF-8"):
            read_prompts(file)


def test_the_help_of_serve_lists_every_setting(tandem):
    text = tandem("serve --help")
    assert [key for key in KEYS if key not in text] == [] and "--api-key" in text
    assert all(example.partition("=")[0] in (*KEYS, "config") for example in COMMON_SETTINGS)


def test_bench_and_simulate_say_that_a_server_needs_its_key(tandem, tmp_path):
    with toy_server(api_key="s3cret") as api:
        for command in (
            f"bench {api.url} --requests 1 --max-tokens 4",
            f"simulate --profile {api.url} --count 1",
        ):
            command += " --max-input 9 --max-output 9" if "simulate" in command else ""
            assert "Give --api-key" in tandem(command, code=2)
            assert tandem(f"{command} --api-key s3cret --json")["tokens_per_s"] > 0
        assert "Give --api-key" in tandem(f"bench {api.url} --model toy --requests 1", code=1)
        (tmp_path / "profile.json").write_text(httpx.get(f"{api.url}/profile", trust_env=False).text)
    assert "API key is missing" in tandem("simulate --profile profile.json", code=2)
