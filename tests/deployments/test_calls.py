"""Calls as models really write them, and schemas as clients really send them."""

import json

import jsonschema
import openai
import pytest

from deployments.api.warnings import HEADER
from tests.deployments.test_tools import (  # noqa: F401
    ANSWERS,
    CALLS,
    PLACE,
    TOOLS,
    ask,
    calls_of,
    server_of,
    streamed_or_not,
)
from tests.support.scripts import scripted_server

TEXT = {"type": "string"}
HI = [{"role": "user", "content": "hi"}]


@pytest.fixture
def api(server_of):  # noqa: F811
    return server_of("qwen")


def tool(properties, required=(), **fields):
    parameters = {"type": "object", "properties": properties, "required": list(required)}
    return {"type": "function", "function": {"name": "f", "parameters": parameters} | fields}


def tagged(arguments):
    return f'<tool_call>\n{{"name": "f", "arguments": {arguments}}}\n</tool_call>'


def post(api, **fields):
    """Sends a chat request, and returns its message and the header that names what was passed over."""
    response = api.http.post(
        "/v1/chat/completions", json={"messages": HI, "temperature": 0, "max_tokens": 200} | fields
    )
    assert response.status_code == 200, response.text
    return response.json()["choices"][0]["message"], response.headers.get(HEADER)


def arguments_of(message):
    return json.loads(message["tool_calls"][0]["function"]["arguments"])


@pytest.mark.parametrize("strict", [False, True])
def test_an_escape_means_what_it_says(api, strict):
    api.say(tagged(r'{"text": "gar\u00e7on \ud83d\ude00"}'))
    message, _ = post(api, tools=[tool({"text": TEXT}, ["text"], strict=strict)], tool_choice="required")
    assert arguments_of(message) == {"text": "garçon 😀"}


_EDIT = {"type": "object", "properties": {"old": TEXT, "new": TEXT}, "required": ["old", "new"]}
_READ = {
    "offset": {"type": "integer"},
    "limit": {"type": "integer"},
    "path": TEXT,
    "edits": {"type": "array", "items": _EDIT},
}
_IN_TAGS = {"path": "a", "limit": 2, "edits": '[{"new": "n", "old": "o"}]', "offset": 1}


@pytest.mark.parametrize(("family", "written"), [
    ("qwen", tagged('{"path": "a", "limit": 2, "edits": [{"new": "n", "old": "o"}], "offset": 1}')),
    ("qwen3.5", "<tool_call>\n<function=f>\n" + "".join(
        f"<parameter={name}>\n{value}\n</parameter>\n"
        for name, value in _IN_TAGS.items()
    ) + "</function>\n</tool_call>"),
    ("gemma4", '<|tool_call>call:f{path:<|"|>a<|"|>,limit:2,edits:[{old:<|"|>o<|"|>,new:<|"|>n<|"|>}]'
     ",offset:1}<tool_call|>"),
])  # fmt: skip
def test_a_tool_that_is_not_strict_takes_its_keys_in_any_order(server_of, family, written):  # noqa: F811
    api = server_of(family)
    api.say(written)
    message, _ = post(api, tools=[tool(_READ, ["path"])])
    assert arguments_of(message) == {
        "path": "a",
        "limit": 2,
        "edits": [{"new": "n", "old": "o"}],
        "offset": 1,
    }


def test_keys_in_any_order_come_only_once_and_include_the_required_ones(api):
    api.say(tagged('{"limit": 2, "limit": 3}'))
    (call,) = post(api, tools=[tool(_READ, ["path"])], max_tokens=90)[0]["tool_calls"]
    assert call["function"]["arguments"].count('"limit": ') == 1
    api.say(tagged('{"limit": 2}'))
    assert ask(api, tools=[tool(_READ, ["path"])], max_tokens=70).finish_reason == "length"


_BARE = '{\n  "name": "weather",\n  "arguments": {\n    "city": "Oslo"\n  }\n}'


@streamed_or_not
@pytest.mark.parametrize("form", ["{}", "```json\n{}\n```", "```xml\n<tools>\n{}\n</tools>\n```\n"])
def test_a_whole_answer_that_is_one_valid_call_is_a_call(api, form, stream):
    api.say(form.format(_BARE))
    choice = ask(api, stream, tools=TOOLS)
    assert (calls_of(choice), choice.finish_reason) == ([("weather", '{"city": "Oslo"}')], "tool_calls")
    assert not choice.message.content


@streamed_or_not
@pytest.mark.parametrize("written", [
    f"{_BARE}\nis how.", f"Like so: {_BARE}", _BARE.replace("city", "town"), _BARE.replace('"Oslo"', "7"),
    _BARE.replace("weather", "other"), _BARE[:-3], "```python\nprint(1)\n```",
])  # fmt: skip
def test_an_answer_that_is_not_exactly_one_valid_call_stays_text(api, written, stream):
    api.say(written)
    assert ask(api, stream, tools=TOOLS).message.content == written


@pytest.mark.parametrize("family", ["qwen", None])
@pytest.mark.parametrize("after", ["\n```\nDone, and more besides.", "\n<tools>", "\n\nSo."])
def test_a_model_that_runs_on_after_its_call_is_not_driven_into_another(server_of, family, after):  # noqa: F811
    api = server_of(family)
    api.say(tagged("{}") + after)
    choice = ask(api, tools=[tool({})], tool_choice="required")
    assert (calls_of(choice), choice.message.content, choice.finish_reason) == (
        [("f", "{}")],
        None,
        "tool_calls",
    )


def test_qwen3_5_may_call_before_it_has_closed_its_reasoning(server_of):  # noqa: F811
    api = server_of("qwen3.5")
    api.say("<think>\nHm. " + ANSWERS["qwen3.5"][0] + "</think>")
    choice = ask(api, True, tools=TOOLS)
    assert (calls_of(choice), choice.message.reasoning, choice.message.content or "") == (
        CALLS,
        "Hm. On it.",
        "",
    )


def test_only_what_cannot_be_enforced_is_given_up_and_it_is_named(api):
    properties = {
        "a": {"type": "string", "pattern": "^(?!x)"},
        "b": {"type": "string", "pattern": "^[0-9]$"},
        "c": {
            "type": "array",
            "uniqueItems": True,
            "maxItems": 1,
            "items": {"type": "string", "format": "colour"},
        },
        "d": {"type": "object", "propertyNames": {"type": "string"}},
    }
    api.say(tagged('{"a": "x", "b": "y", "c": ["r", "r"], "d": {}}'))
    message, passed_over = post(
        api, tools=[tool(properties, ["a", "b"])], tool_choice="required", max_tokens=150
    )
    assert passed_over == "f:pattern, f:uniqueItems, f:format"
    assert message["tool_calls"][0]["function"]["arguments"].startswith('{"a": "x", "b": "1", "c": ["r"]')


@pytest.mark.parametrize(("schema", "named"), [
    ({"oneOf": [{"type": "string", "maxLength": 3}, {"type": "string", "minLength": 2}]}, "oneOf"),
    (PLACE | {"dependencies": {"city": ["land"]}}, "dependencies"),
    (PLACE | {"patternProperties": {"^(?=c)": {}}, "additionalProperties": False}, "patternProperties"),
    ({"type": "array", "minItems": 1, "items": {"$ref": "https://example.invalid/a"}}, "$ref"),
    (PLACE | {"if": {"required": ["a"]}, "then": {"required": ["b"]}}, "if, response_format:then"),
])  # fmt: skip
def test_a_format_is_held_to_all_the_rest_unless_it_is_strict(api, schema, named):
    api.say("No.")
    form = {"type": "json_schema", "json_schema": {"name": "x", "schema": schema}}
    message, passed_over = post(api, response_format=form)
    assert passed_over == f"response_format:{named}"
    jsonschema.validate(
        json.loads(message["content"]),
        {k: schema[k] for k in ("type", "required", "minItems") if k in schema},
    )
    form["json_schema"]["strict"] = True
    with pytest.raises(openai.BadRequestError, match="can't be enforced"):
        ask(api, response_format=form)


def test_descriptions_do_not_count_against_the_grammars_size():
    properties = {name: TEXT | {"description": "word " * 160} for name in ("description", "title", "default")}
    tools = [tool(properties, ["title"], name="f" + "_" * number) for number in range(128)]
    with scripted_server("qwen", context=2**15) as api:
        api.say(tagged('{"title": "t", "description": "d"}'))
        template = {"chat_template_kwargs": {"hides_descriptions": True}}
        assert len(json.dumps(tools)) > 300_000
        assert arguments_of(post(api, tools=tools, **template)[0]) == {"title": "t", "description": "d"}


@streamed_or_not
def test_a_custom_tool_in_chat(api, stream):
    api.say(tagged(r'{"input": "a\n\"\u00e7\" \ud83d\ude00"}'))
    body = {
        "messages": HI,
        "temperature": 0,
        "stream": stream,
        "tools": [{"type": "custom", "custom": {"name": "f"}}],
    }
    text = api.http.post("/v1/chat/completions", json=body).text
    events = [json.loads(line[6:]) for line in text.splitlines() if line.startswith("data: {")] or [
        json.loads(text)
    ]
    messages = [choice.get("delta") or choice["message"] for event in events for choice in event["choices"]]
    calls = [call for message in messages for call in message.get("tool_calls", ())]
    assert calls[0]["type"] == "custom" and "".join(call["custom"]["input"] for call in calls) == 'a\n"ç" 😀'


def test_allowed_tools_narrow_the_choice_and_leave_the_prompt(api):
    api.say(ANSWERS["qwen"][0])
    allowed = {"mode": "required", "tools": [{"type": "function", "function": {"name": "weather_now"}}]}
    choice = ask(api, tools=TOOLS, tool_choice={"type": "allowed_tools", "allowed_tools": allowed})
    assert {name for name, _ in calls_of(choice)} == {"weather_now"} and "city" in api.prompt()
