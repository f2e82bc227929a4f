"""The file of API keys, each key's usage, and the times in the request log."""

import logging
import os
import re
import time

import httpx
import pytest

from cluster.checking import Checking
from deployments.api import keys
from deployments.api.access import AccessError
from deployments.api.keys_file import read_keys
from tests.deployments.test_access import KEYS, SECRET, as_bob, toy_server
from tests.support.client import Client, eventually

CLEAN = "ann=one\nbob=t+w/o==\n"


@pytest.mark.parametrize("content", [
    CLEAN.encode("utf-8-sig"), CLEAN.replace("\n", "\r\n").encode("utf-16"),
    CLEAN.replace("\n", "\r").encode(),
    b"# Caf\xe9\n\n  ann = \"one\"  # her laptop\n\tbob='t+w/o=='",
    "ann\u00a0=\u00a0one\nbob=t+w/o==\u00a0".encode(),
])  # fmt: skip
def test_a_file_as_people_save_it_has_the_same_keys(content, tmp_path):
    (tmp_path / "keys").write_bytes(content)
    assert read_keys(tmp_path / "keys", {}) == ({"ann": "one", "bob": "t+w/o=="}, [])


@pytest.mark.parametrize(("content", "words"), [
    ("ann=s3cret\nbob: s3cret2", "line 2: write one NAME=KEY"), ("ann=", "line 1"), ("s3cret", "line 1"),
    ("ann=s3cret,bob=x", "line 1"), ("ann=“s3cret”", "ASCII"),
    ("ann=s3cret\nbob=s3cret", "bob has a key that is"),
    ("ann=s3cret\nann=x", "ann has an earlier line"), ("# none", "has no keys"), (None, "can't be read"),
])  # fmt: skip
def test_a_mistake_stops_a_start_and_no_key_is_quoted(content, words, tmp_path):
    if content:
        (tmp_path / "keys").write_text(content)
    with pytest.raises(AccessError, match=words) as raised:
        Checking({"api_keys_file": str(tmp_path / "keys")}, starts_ray=False)
    assert "s3cret" not in str(raised.value)


def accepted(api, *candidates):
    def status(key):
        return api.http.get("/v1/models", headers={"Authorization": f"Bearer {key}"}).status_code

    return [key for key in candidates if status(key) == 200]


def test_keys_are_added_and_revoked_with_no_restart_and_the_server_never_opens(tmp_path, caplog, monkeypatch):
    file = tmp_path / "keys"
    file.write_text("ann=one\n")
    with toy_server(api_key={"admin": "fixed"}, keys_file=file) as api:
        ann = Client(api.http.base_url.port, "toy", "one")
        stream = ann.complete("hi", {"ignore_eos": True}, max_tokens=300, stream=True)
        next(stream)
        file.write_text("bob=two\n")  # It has the same size, and nearly the same time.
        assert accepted(api, "one", "two", "fixed") == ["two", "fixed"]
        assert list(stream)[-1].choices[0].finish_reason == "length"

        # Kubernetes updates a secret by replacing a link.
        (tmp_path / "new").write_text("ann=three\nbob two\nadmin=stolen\n")
        (tmp_path / "link").symlink_to("new")
        os.replace(tmp_path / "link", file)
        assert accepted(api, "one", "two", "three", "stolen") == ["three"]
        assert caplog.text.count("line 2") == caplog.text.count("line 3") == 1 and "stolen" not in caplog.text
        assert api.metric("key_tokens_total", key="ann", kind="output") == 300

        monkeypatch.setattr(keys, "_SAVING_S", 1000)
        file.write_text("")
        assert accepted(api, "three") == ["three"]  # An editor may be in the middle of saving it.
        monkeypatch.setattr(keys, "_SAVING_S", 0)
        assert accepted(api, "three") == []

    file.write_text("ann=one\n")
    with toy_server(keys_file=file, awaits_stages=False) as api:
        assert accepted(api, "one") == ["one"]
        file.unlink()
        assert accepted(api, "one", "anything") == [] and api.http.get("/v1/models").status_code == 401


def test_usage_is_counted_by_the_keys_name_and_metrics_need_a_key():
    with toy_server(api_key=KEYS) as ann:
        assert httpx.get(f"{ann.url}/metrics", trust_env=False).status_code == 401
        assert httpx.post(f"{ann.url}/v1/completions", json={}, trust_env=False).status_code == 401
        assert ann.metric("key_requests_total", key="bob") == 0
        usages = [ann.complete(SECRET, {"ignore_eos": True}, max_tokens=9, n=n).usage for n in (1, 3)]
        message = {"role": "user", "content": "hi"}
        answer = as_bob(ann).anthropic.messages.create(model="toy", messages=[message], max_tokens=5).usage
        assert ann.http.post("/v1/completions", json={"prompt": "a", "n": 0}).status_code == 400

        def used(key):
            return [
                ann.metric("key_tokens_total", key=key, kind=kind) for kind in ("prompt", "cached", "output")
            ]

        eventually(lambda: ann.metric("key_requests_total") == 4)
        assert used("ann") == [
            sum(usage.prompt_tokens for usage in usages),
            sum(usage.prompt_tokens_details.cached_tokens for usage in usages),
            sum(usage.completion_tokens for usage in usages),
        ]
        assert min(used("ann")) > 0 and used("bob") == [answer.input_tokens, 0, answer.output_tokens]
        assert {sample.labels["key"] for sample in ann.samples() if "key" in sample.labels} == KEYS.keys()


def test_the_logs_times_add_up_and_a_slow_schema_is_among_them(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "tandem.requests")
    with toy_server() as api:
        prompts = api.gateways[0].prompts
        prepare = prompts.prepare
        monkeypatch.setattr(prompts, "prepare", lambda *arguments: time.sleep(0.3) or prepare(*arguments))
        api.complete("hi", {"structured_outputs": {"regex": "[a-z]{30}"}}, max_tokens=40, n=3)
        with api.complete("hi", {"ignore_eos": True}, max_tokens=400, stream=True) as stream:
            next(stream)
        eventually(lambda: len(caplog.messages) >= 2)
    for line in (message for message in caplog.messages if "total_ms" in message):
        times = {name: int(value) for name, value in re.findall(r"(\w+)_ms=(\d+)", line)}
        assert list(times) == ["prepare", "queue", "prompt", "decoding", "send", "total"]
        assert sum(times.values()) == 2 * times["total"] and times["prepare"] >= 300


def test_an_unknown_route_names_the_routes_and_the_tokenizer_is_described():
    with toy_server() as api:
        response = api.http.post("/chat/completions", json={})
        assert response.status_code == 404 and "POST /v1/chat/completions" in response.text
        info = api.http.get("/tokenizer_info").json()
        assert (info["bos_token"], info["eos_token"], "[assistant]" in info["chat_template"]) == (
            "<s>",
            "</s>",
            True,
        )
