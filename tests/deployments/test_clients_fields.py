"""What clients send beyond the usual: their SDKs' newest fields, and those of other servers."""

import json
import threading
import typing

import pytest
import typing_extensions
from anthropic.types.beta.message_create_params import MessageCreateParamsNonStreaming
from openai.types.chat.completion_create_params import CompletionCreateParamsNonStreaming
from openai.types.responses.response_create_params import ResponseCreateParamsNonStreaming

from deployments.api.warnings import HEADER
from tests.deployments.test_agent_apis import FUNCTIONS, HI, TOOLS, api, message, respond  # noqa: F401
from tests.deployments.test_calls import tagged
from tests.deployments.test_tools import PLACE, streamed_or_not
from tests.support.scripts import scripted_server

# ruff: noqa: F811
CHAT, RESPONSES, MESSAGES = "/v1/chat/completions", "/v1/responses", "/v1/messages"
BASES = {CHAT: {"messages": [HI]}, RESPONSES: {"input": "hi"}, MESSAGES: {"messages": [HI], "max_tokens": 9}}


def post(api, path=CHAT, **fields):
    return api.http.post(path, json=BASES[path] | {"temperature": 0} | fields)


def examples(kind, depth=0):
    """Yields values of an SDK's type, which together have each field and each alternative once."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if typing_extensions.is_typeddict(kind):
        hints = typing_extensions.get_type_hints(kind, include_extras=True)
        fields = {name: list(examples(hint, depth + 1)) if depth < 4 else [] for name, hint in hints.items()}
        needed = [name for name, hint in hints.items() if "Required" in str(typing.get_origin(hint))]
        if all(fields[name] for name in needed):
            yield (least := {name: fields[name][0] for name in needed})
            yield from (
                least | {name: value}
                for name, values in fields.items()
                for value in (values[1:] if name in needed else values)
            )
    elif origin is typing.Literal:
        yield from arguments[:3]
    elif origin is dict:
        yield {}
    elif origin and origin.__name__ in ("Iterable", "list", "Sequence", "SequenceNotStr"):
        yield from ([example] for example in examples(arguments[0], depth))
    elif origin:
        yield from (
            example
            for argument in arguments[: 1 if origin is typing.Annotated else None]
            for example in examples(argument, depth)
        )
    elif kind in (str, int, float, bool):
        yield {str: "x", int: 1, float: 1.0, bool: True}[kind]


# These features need stored state, media, or a tool that only the provider has. They are refused, because an
# answer that ignored them would mislead.
MISLEADING = (
    "audio", "modalities", "moderation", "image", "input_file", "'file'", "document", "video", "conversation",
    "previous_response_id", "'prompt'", "background", "item_reference", "compaction", "program", "container",
    "thread", "configuration_update", "tool_addition", "tool_removal", "browser_state", "logprobs",
    "tool_choice", "response_format", "Only the assistant",
)  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(("path", "kind"), [
    (CHAT, CompletionCreateParamsNonStreaming),
    (RESPONSES, ResponseCreateParamsNonStreaming),
    (MESSAGES, MessageCreateParamsNonStreaming),
])  # fmt: skip
def test_each_field_of_the_sdks_is_served_or_is_refused_by_name_because_it_would_mislead(api, path, kind):
    tried, refusals = 0, set()
    for name, hint in typing_extensions.get_type_hints(kind).items():
        if name == "model":
            continue
        distinct = {json.dumps(example): example for example in examples(hint, 1)}
        for value in distinct.values():
            if name in ("messages", "input") and isinstance(value, list):
                value = [HI, *value, {"role": "assistant", "content": "Yes?"}, HI]
            response = post(
                api, path, **{"max_output_tokens" if path == RESPONSES else "max_tokens": 1, name: value}
            )
            tried += 1
            if response.status_code != 200:
                refusals.add((response.status_code, response.json()["error"]["message"]))
    assert tried > 90
    for status, reason in refusals:
        assert status == 400 and any(word in reason for word in MISLEADING), (status, reason)


@streamed_or_not
def test_codexs_namespaces_custom_tools_and_hosted_tools(api, stream):
    patch = {
        "type": "custom",
        "name": "patch",
        "format": {"type": "grammar", "syntax": "lark", "definition": 'start: "a"'},
    }
    space = {"type": "namespace", "name": "sky", "description": "All about the sky.", "tools": FUNCTIONS[:1]}
    tools = [patch, space, {"type": "web_search"}]
    api.say(
        tagged('{"input": "+a\\n"}').replace('"f"', '"patch"'),
        "\n",
        tagged('{"city": "Oslo"}').replace('"f"', '"sky.weather"'),
    )
    fields = {"model": "toy", "input": "hi", "tools": tools, "temperature": 0}
    if stream:
        events = list(api.openai.responses.create(**fields, stream=True))
        assert "".join(e.delta for e in events if e.type == "response.custom_tool_call_input.delta") == "+a\n"
    custom, call = (events[-1].response if stream else api.openai.responses.create(**fields)).output
    assert (custom.type, custom.name, custom.input) == ("custom_tool_call", "patch", "+a\n")
    assert (call.namespace, call.name, call.arguments) == ("sky", "weather", '{"city": "Oslo"}')
    assert "All about the sky." in api.prompt() and "start:" in api.prompt()

    first = api.prompt() + "".join(map(chr, api.script.tokens[1:20]))
    outputs = [
        {"type": "custom_tool_call_output", "call_id": custom.call_id, "output": "Done"},
        {"type": "function_call_output", "call_id": call.call_id, "output": "Sunny"},
    ]
    response = post(api, RESPONSES, tools=tools, input=[HI, custom.to_dict(), call.to_dict(), *outputs])
    assert response.headers[HEADER] == "web_search, patch:grammar"
    assert (
        api.prompt().replace("<tool_call>", "").startswith(first)
        and "sky.weather" in api.prompt()[len(first) :]
    )


def test_an_earlier_image_becomes_a_note_and_deferred_tools_are_offered(api):
    api.say("Fine.")
    blocks = [{"type": "image", "source": {}}, {"type": "tool_reference", "tool_name": "weather"}]
    call = {"type": "tool_use", "id": "1", "name": "weather_now", "input": {}}
    result = {"type": "tool_result", "tool_use_id": "1", "content": blocks}
    turns = [HI, {"role": "assistant", "content": [call]}, {"role": "user", "content": [result]}]
    tools = [TOOLS[0] | {"defer_loading": True, "input_examples": [{"city": "Tartu"}]}, TOOLS[1]]
    response = post(api, MESSAGES, messages=turns, tools=tools)
    assert response.headers[HEADER] == "image, defer_loading"
    assert all(words in api.prompt() for words in ("image was left out", "weather can be called", "Tartu"))


@streamed_or_not
def test_no_tokens_only_fills_the_cache(api, stream):
    turns = [{"role": "user", "content": f"{stream} " * 40}]
    empty = message(api, stream, messages=turns, max_tokens=0)
    assert (empty.content, empty.stop_reason, empty.usage.output_tokens) == ([], "max_tokens", 0)
    assert message(api, messages=turns, max_tokens=1).usage.cache_read_input_tokens > 150


def test_the_fields_of_other_servers_pass_or_are_read(api):
    api.say("<think>Hm.</think>Yes.")
    harmless = {"cache_prompt": True, "keep_alive": "5m", "mirostat": 0, "chat_id": "1"}
    response = post(api, messages=[HI | {"timestamp": 1}], n_predict=3, think=False, **harmless)
    assert response.json()["usage"]["completion_tokens"] == 3 and HEADER not in response.headers
    assert api.prompt().endswith("<think></think>")
    assert json.loads(post(api, guided_json=PLACE, think=False).json()["choices"][0]["message"]["content"])
    api.say("aaaa")
    assert post(api, options={"repeat_penalty": 100}).json()["choices"][0]["message"]["content"] != "aaaa"
    assert "disagree" in post(api, n_predict=3, max_tokens=4).text


def test_what_is_refused_is_named_all_at_once_and_a_setting_passes_it_over(api):
    fields = {"messages": [HI | {"colour": 1}], "mirostat": 2, "é\r\nx": 1}
    assert "'mirostat', 'é\\r\\nx', 'colour' are not" in post(api, **fields).json()["error"]["message"]
    with scripted_server("qwen", served={"passes_unknown_fields": True}) as lenient:
        response = post(lenient, **fields)
    assert (response.status_code, response.headers[HEADER]) == (200, "mirostat, ___x, colour")


@pytest.mark.parametrize(("path", "events"), [
    (RESPONSES, ["response.created", "response.in_progress", "response.in_progress"]),
    (MESSAGES, ["ping"] * 3),
])  # fmt: skip
def test_a_silent_stream_gets_events_that_its_client_counts(api, path, events, monkeypatch):
    monkeypatch.setattr("deployments.api.answer.answer._KEEP_ALIVE_S", 0.01)
    engine = api.servers["verify"].stage.runner.engine
    logits = engine.logits
    may_answer = threading.Event()
    monkeypatch.setattr(engine, "logits", lambda history: may_answer.wait(20) and logits(history))
    seen = []
    with api.http.stream("POST", path, json=BASES[path] | {"stream": True}) as response:
        for line in response.iter_lines():
            if line.startswith("event"):
                seen.append(line.removeprefix("event: "))
            if len(seen) == 3:
                may_answer.set()
    assert seen[:3] == events and seen.count("response.created") + seen.count("message_start") == 1
