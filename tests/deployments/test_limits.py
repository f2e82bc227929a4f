"""Access, limits, overload and clients that leave."""

import errno
import http.client
import json
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import httpx
import openai
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deployments.api.limits import Limits
from deployments.api.middleware import json_depth
from deployments.stage_server import StageServer
from inference.drafter.drafter import Drafter
from tests.support.client import eventually
from tests.support.models import WIDTH
from tests.support.stack import SOCKET_BUFFER, stack
from tests.support.toys import chaotic, toy_stages

LIMITS = Limits(
    body_bytes=5000,
    json_depth=8,
    prompt_tokens=100,
    n=2,
    choices=3,
    stop_strings=2,
    stop_length=5,
    logit_bias=3,
    grammar_bytes=500,
    plan_tasks=3,
    queue_depth=3,
)
ENDLESS = {"max_tokens": 30_000, "ignore_eos": True, "temperature": 0}


def slow(history):
    time.sleep(0.002)
    return chaotic(history[-3:], WIDTH)[:128].tolist() + [-9] * (WIDTH - 128)


@pytest.fixture(scope="module")
def api():
    with stack(
        *toy_stages(slow, slow, WIDTH, blocks=2**13, context=2**15),
        limits=LIMITS,
        api_key="s3cret",
        cors_origins=["https://example.com"],
        length=2,
        max_sequences=1,
    ) as client:
        yield client


def send(api, **fields):
    """Sends a completion request from a client that reads nothing, and returns its socket."""
    body = json.dumps({"prompt": "hi", **fields})
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
    connection.connect(("127.0.0.1", api.http.base_url.port))
    headers = "Host: localhost\r\nAuthorization: Bearer s3cret\r\nContent-Type: application/json\r\n"
    headers += f"Content-Length: {len(body)}"
    connection.sendall(f"POST /v1/completions HTTP/1.1\r\n{headers}\r\n\r\n{body}".encode())
    return connection


def test_every_route_that_serves_data_needs_the_key(api):
    routes = api.http.get("/openapi.json").json()["paths"]
    assert len(routes) >= 14
    for key in (None, "Bearer s3cre", "Bearer s3cret!", "Basic s3cret", b"Bearer \xff"):
        with httpx.Client(
            base_url=api.url, headers={"Authorization": key} if key else {}, trust_env=False
        ) as stranger:
            for path, methods in {**routes, "/": ["get"], "/openapi.json": ["get"]}.items():
                status = stranger.request(next(iter(methods)), path).status_code
                assert status == (200 if path in ("/", "/health") else 401)


def test_a_listed_origin_passes_its_preflight_with_no_key_and_can_read_a_refusal(api):
    with httpx.Client(base_url=api.url, trust_env=False) as browser:
        for origin, status in (("https://example.com", 200), ("https://example.org", 400)):
            asking = {
                "Origin": origin,
                "Access-Control-Request-Method": "POST",
                "Access-Control-Request-Headers": "authorization",
            }
            assert browser.options("/v1/chat/completions", headers=asking).status_code == status
        refusal = browser.post("/v1/completions", headers={"Origin": "https://example.com"})
    assert (refusal.status_code, refusal.headers["access-control-allow-origin"]) == (
        401,
        "https://example.com",
    )


def test_a_stream_that_must_wait_gets_comments_meanwhile(api, monkeypatch):
    monkeypatch.setattr("deployments.api.answer.answer._KEEP_ALIVE_S", 0.05)
    with send(api, **ENDLESS) as ahead:
        eventually(lambda: api.status()["plan"]["running"])
        with api.http.stream("POST", "/v1/completions", json={"prompt": "hi", "stream": True}) as response:
            lines = response.iter_lines()
            assert next(lines) == ": keep-alive"
            ahead.close()
            assert [line for line in lines if line][-1] == "data: [DONE]"


def test_a_stage_hangs_up_on_a_peer_that_lacks_its_secret(api):
    address = api.servers["verify"].address
    with socket.create_connection((address.host, address.port)) as stranger:
        stranger.sendall(b"x" * len(address.secret))
        assert stranger.recv(100) == b""
    assert api.metric("fallbacks_total", cause="verify_lost") == 0


@pytest.mark.parametrize(("fields", "status", "named"), [
    ({"prompt": "x" * 6000}, 413, "body_bytes"),
    ({"user": json.loads("[" * 9 + "]" * 9)}, 400, "json_depth"),
    ({"prompt": "x" * 100}, 400, "101 tokens"),
    ({"prompt": "x" * 4000}, 400, "over 100 tokens"),
    ({"n": 3}, 400, "limits.n"),
    ({"prompt": ["a", "b"], "n": 2}, 400, "limits.choices"),
    ({"stop": list("abc")}, 400, "stop_strings"),
    ({"stop": "abcdef"}, 400, "stop_length"),
    ({"n": 2, "logit_bias": {1: 1, 2: 1}}, 400, "limits.logit_bias"),
    ({"structured_outputs": {"regex": "a" * 500}}, 400, "limits.grammar_bytes"),
])  # fmt: skip
def test_each_limit_is_named(api, fields, status, named):
    response = api.http.post("/v1/completions", json={"prompt": "hi"} | fields)
    assert response.status_code == status
    assert named in response.json()["error"]["message"]


def test_a_body_without_a_length_is_cut_off_too(api):
    assert api.http.post("/v1/completions", content=iter([b" " * 3000] * 2)).status_code == 413


@pytest.mark.parametrize(
    "fields", [{"tasks": [{"input_tokens": 1}] * 4}, {"tasks": [{"input_tokens": 1}] * 3, "max_output": 9000}]
)
def test_a_plan_is_limited_by_its_work(api, fields):
    assert "plan_tasks" in api.http.post("/plan", json=fields).json()["error"]["message"]


@given(
    st.recursive(
        st.text('[]{}"\\a'),
        lambda inner: st.lists(inner) | st.dictionaries(st.text('[{"\\'), inner),
        max_leaves=12,
    )
)
def test_nesting_is_counted_outside_strings_only(value):
    def depth(value):
        children = value.values() if isinstance(value, dict) else value
        return 0 if isinstance(value, str) else 1 + max(map(depth, children), default=0)

    assert json_depth(json.dumps(value).encode()) == depth(value)


@pytest.mark.parametrize("stream", [False, True])
def test_overload_gets_429_and_hanging_up_frees_everything(api, stream):
    connections = [send(api, stream=stream, **ENDLESS) for _ in range(3)]
    eventually(lambda: api.status()["plan"]["waiting"] == 2 and api.stage("draft")["sequences"] == 1)
    with pytest.raises(openai.RateLimitError) as refusal:
        api.complete("hi")
    assert refusal.value.response.headers["Retry-After"] == "1"
    for connection in reversed(connections):
        connection.close()
    eventually(lambda: api.holds_nothing() and api.status()["plan"]["waiting"] == 0, 10)
    assert api.complete("hi").usage.completion_tokens == 16


def test_a_reader_that_stalls_holds_no_kv_and_loses_nothing(api):
    before = api.metric("output_tokens_total")
    with send(api, stream=True, logprobs=20, **ENDLESS | {"max_tokens": 600}) as connection:
        eventually(lambda: api.metric("output_tokens_total") == before + 600 and api.holds_nothing(), 30)
        response = http.client.HTTPResponse(connection)
        response.begin()
        body = response.read()
    # The server must have been kept from writing: both sockets and its own 64 KiB hold much less than this.
    assert len(body) > 2 * (4 * SOCKET_BUFFER + 2**16)
    events = [json.loads(line[6:]) for line in body.split(b"\n\n")[:-2]]
    assert sum(len(event["choices"][0]["logprobs"]["tokens"]) for event in events) == 600


def test_a_batch_that_fails_only_as_a_batch_is_counted():
    drafter, verifier = toy_stages(slow, slow, WIDTH)
    forward = verifier.runner.engine.forward
    with stack(drafter, verifier, policy="autoregressive") as api:
        verifier.runner.engine.forward = lambda chunks: forward(chunks) if len(chunks) == 1 else 1 / 0
        assert api.complete(["a", "b"], max_tokens=9).usage.completion_tokens == 18
        assert api.metric("fallbacks_total", cause="batch_failed") > 4


def test_a_stage_goes_on_listening_after_a_failed_accept(monkeypatch):
    accept = socket.socket.accept
    failures = [ConnectionAbortedError(), OSError(errno.EMFILE, "Too many")]

    def failing_at_first(listener):
        if failures:
            raise failures.pop()
        return accept(listener)

    monkeypatch.setattr(socket.socket, "accept", failing_at_first)
    server = StageServer(lambda: Drafter(None), "127.0.0.1", "node")
    with socket.create_connection((server.address.host, server.address.port), timeout=10) as controller:
        controller.sendall(server.address.secret)
        assert controller.recv(100) and not failures  # a heartbeat
    server.close()


@pytest.mark.slow
@pytest.mark.parametrize("phase", ["fuzzing", "coverage"])
def test_schemathesis_finds_no_server_error(phase, tmp_path):
    def quick(history):
        return chaotic(history, WIDTH)

    with stack(
        *toy_stages(quick, quick, WIDTH, blocks=4096, context=200),
        limits=Limits(plan_tasks=16, n=2, choices=4),
    ) as api:
        command = [
            Path(sys.executable).with_name("schemathesis"), "run", f"{api.url}/openapi.json", "--seed=1",
            "--checks=not_a_server_error", "--max-examples=25", f"--phases={phase}", "--no-shrink",
            "--suppress-health-check=all",
        ]  # fmt: skip
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env={"NO_PROXY": "*"})
        assert result.returncode == 0, result.stdout[-5000:]
        assert api.metric("output_tokens_total") > 100
        assert api.metric("errors_total", kind="invalid") > 100


def test_the_timeline_has_the_pass_that_is_under_way():
    drafter, verifier = toy_stages(slow, slow, WIDTH)
    with stack(drafter, verifier, policy="autoregressive") as api:
        may_end = threading.Event()
        forward = verifier.runner.engine.forward
        verifier.runner.engine.forward = lambda chunks: may_end.wait(20) and forward(chunks)
        with send(api):
            (span,) = eventually(lambda: api.http.get("/status?timeline=true").json()["timeline"])
            may_end.set()
    assert (span["stage"], span["end"]) == ("verify", 0)
