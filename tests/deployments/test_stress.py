"""One client can't stall the others. These tests count the work, and benchmarks/stress.py times it."""

import contextlib
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import psutil
import pydantic
import pytest

from benchmarks.stress import CHAT, INPUTS, TEXT
from deployments.api.answer.formats import TextFormat
from deployments.api.errors import ApiError
from deployments.api.limits import Limits
from deployments.api.prompts import grammar_checker
from deployments.api.prompts.builder import Prompts
from deployments.api.prompts.encoder import Encoder
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.schemas.messages import MessageRequest
from deployments.api.schemas.responses import ResponseRequest
from inference.sampler import grammar
from tests.support.client import eventually
from tests.support.models import byte_tokenizer
from tests.support.processes import command_of
from tests.support.scripts import scripted_server

HI = {"messages": [{"role": "user", "content": "hi"}], "max_tokens": 3}


@pytest.fixture(scope="module")
def api():
    with scripted_server("qwen", context=8192, limits=Limits(compile_s=0.6, preparing_mb=64)) as api:
        yield api


def post(api, path, body):
    return api.http.post(
        path, content=json.dumps(body, separators=(",", ":")), headers={"Content-Type": "application/json"}
    )


def calls_to(monkeypatch, owner, name, note):
    """Spies on a function. Returns a list to which each call appends `note` of its arguments."""
    notes = []
    original = getattr(owner, name)

    def spy(*args, **kwargs):
        notes.append(note(*args))
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, spy)
    return notes


@pytest.mark.parametrize(("name", "named"), [
    ("a prompt of -1s", "'prompt.0': Input should be greater than or equal to 0"),
    ("numbers as messages", "'messages.0'"),
    ("one-letter messages", "limits.json_objects"),
    ("empty stop strings", "limits.stop_strings"),
])  # fmt: skip
def test_a_large_wrong_body_is_refused_for_the_right_reason(api, name, named):
    size, make = INPUTS[name]
    assert named in post(api, *make(size)[0]).json()["error"]["message"]


@pytest.mark.parametrize("kind", [Completion, ChatCompletion, MessageRequest, ResponseRequest])
@pytest.mark.parametrize("many", [[None] * 500, {f"k{at}": None for at in range(500)}], ids=["list", "dict"])
def test_no_field_builds_an_error_for_each_item(kind, many):
    counts = {}
    for name in kind.model_fields:
        try:
            kind.model_validate({name: many})
        except pydantic.ValidationError as error:
            counts[name] = error.error_count()
        except ApiError:  # It is a single error.
            counts[name] = 1
    assert len(counts) > 12 and {name: count for name, count in counts.items() if count > 8} == {}


@pytest.mark.parametrize("path", [CHAT, "/v1/messages", "/v1/responses", TEXT, "/tokenize"])
def test_a_text_that_is_too_long_is_tokenised_no_further_than_shows_that(api, path, monkeypatch):
    monkeypatch.setattr(api.gateways[0].prompts._validator, "_longest_token", 256)  # as in Qwen's vocabulary
    sizes = calls_to(monkeypatch, Encoder, "_encoding", lambda _, text, *__: len(text))
    text = "1" * 2_000_000
    turns = HI | {"messages": [{"role": "user", "content": text}]}
    body = {"/v1/responses": {"input": text}, TEXT: {"prompt": text}, "/tokenize": {"prompt": text}}.get(
        path, turns
    )
    assert "maximum context length" in post(api, path, body).text
    assert max(sizes) <= 2**14 and sum(sizes) < (300_000 if path == "/tokenize" else 20_000)


def test_what_grows_with_a_request_is_done_off_the_loop(api, monkeypatch):
    steps = ((json, "loads"), (Prompts, "check"), (ResponseRequest, "as_chat"), (TextFormat, "_logprobs"))
    threads = [calls_to(monkeypatch, *step, lambda *_: threading.current_thread().name) for step in steps]
    for stream in (False, True):
        post(api, TEXT, {"prompt": "x" * 600, "echo": True, "logprobs": 2, "max_tokens": 0, "stream": stream})
    post(api, "/v1/responses", {"input": "hi", "max_output_tokens": 1})
    assert all(threads) and all(
        name.startswith(("prompts", "asyncio")) for names in threads for name in names
    )


def test_large_bodies_take_turns_within_one_budget_and_small_ones_pass_them(api, monkeypatch):
    may_end = threading.Event()
    entered = []
    tokenize = Prompts.tokenize

    def blocked_tokenize(*args):
        entered.append(1)
        return may_end.wait(30) and tokenize(*args)

    monkeypatch.setattr(Prompts, "tokenize", blocked_tokenize)
    with ThreadPoolExecutor(14) as pool:
        large = [pool.submit(post, api, "/tokenize", {"prompt": "1" * 2_000_000}) for _ in range(14)]
        eventually(lambda: sum(future.done() for future in large) == 4)  # one runs, and 16 MB of them wait
        assert post(api, CHAT, HI).status_code == 200 and len(entered) == 1
        may_end.set()
    assert sorted(future.result().status_code for future in large) == [400] * 10 + [429] * 4
    assert api.gateways[0]._admission.used == 0


def compilers():
    return [
        child
        for child in psutil.Process().children(recursive=True)
        if "grammar_compiler" in command_of(child)
    ]


def test_compiles_that_are_given_up_end_and_hold_up_no_other(api):
    simple = HI | {"response_format": {"type": "json_object"}}
    assert post(api, CHAT, simple).status_code == 200
    before = len(compilers())
    size, make = INPUTS["16 schemas of optional properties"]
    with ThreadPoolExecutor(6) as pool:
        statuses = {
            response.status_code for response in pool.map(lambda request: post(api, *request), make(size)[:6])
        }
    assert statuses <= {400, 429}
    eventually(lambda: len(compilers()) <= before, 5)
    assert post(api, CHAT, HI | {"structured_outputs": {"regex": "[ab]+c"}}).status_code == 200


def test_a_lost_compiler_is_replaced():
    checker = grammar_checker.GrammarChecker(byte_tokenizer().backend_tokenizer.to_str, 264, [257])
    assert checker.check('start: "a"', 5)[0] == ""
    parent = psutil.Process(checker._compilers._parent.pid)
    for process in (*parent.children(), parent):
        process.kill()
    checker._compilers._parent.wait()
    checker.check('start: "b"', 5)
    assert checker.check('start: "b"', 5)[0] == "" and "unknown" in checker.check("start: nothing", 5)[0]


def test_bodies_that_are_withheld_give_way_and_have_a_deadline(monkeypatch):
    monkeypatch.setattr(Limits, "places", 8)

    def withholding(line):
        connection = held.enter_context(socket.create_connection(("127.0.0.1", api.http.base_url.port), 10))
        connection.sendall(f"{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n".encode())
        return connection

    with scripted_server(None, limits=Limits(body_s=3)) as api, contextlib.ExitStack() as held:
        assert b" 200 " in withholding("GET /health").recv(100)
        connections = [withholding(f"POST {TEXT}") for _ in range(9)]
        assert post(api, CHAT, HI).status_code == 200
        eventually(lambda: api.metric("errors_total", kind="invalid") in (5, 6), 2.5)
        assert all(b" 408 " in connection.recv(100) for connection in connections)


def test_a_slow_grammar_gets_one_mask_a_pass_and_then_ends_as_the_clients_error(api, monkeypatch):
    """Each reading of the clock is 30 ms after the last, so each mask takes 20 ms more than it may."""
    clock = iter(range(10**6))
    monkeypatch.setattr(grammar, "time", SimpleNamespace(thread_time=lambda: 0.03 * next(clock)))
    api.say("a" * 200)
    response = post(
        api,
        TEXT,
        {"prompt": "x", "max_tokens": 200, "temperature": 0, "structured_outputs": {"regex": "[ab]*"}},
    )
    assert (response.status_code, "too slow" in response.text) == (400, True)
    assert next(clock) < 80 and api.metric("errors_total", kind="failed") == 0


def test_a_grammar_that_is_only_rather_slow_gives_the_same_text(api, monkeypatch):
    monkeypatch.setattr(grammar.Constraint, "is_slow", True)
    text = "ab" * 20
    api.say(text)
    assert (
        api.complete(text, {"structured_outputs": {"regex": "[ab]*"}}, max_tokens=99).choices[0].text == text
    )


def test_a_grammar_that_llguidance_gives_up_on_is_the_clients_error_with_its_reason(api):
    api.say('{"p_0": 1, "p_1": 2}')
    (sent,) = INPUTS["an object of optional properties"][1](520)
    response = post(api, sent[0], sent[1] | {"temperature": 0})
    assert response.status_code == 400 and "items" in response.json()["error"]["message"]


def test_a_schema_sent_as_a_string_is_held_to_the_same_depth(api):
    schema = '{"type": "array", "items": ' * 60 + "{}" + "}" * 60
    assert "json_depth" in post(api, CHAT, HI | {"structured_outputs": {"json": schema}}).text
