"""The Responses and Messages APIs, through their own clients, which check every body against its type."""

import anthropic
import openai
import pytest

from tests.deployments.test_tools import ANSWERS, CALLS, PLACE, Place, streamed_or_not
from tests.support.scripts import scripted_server

THOUGHT = "<think>\nHm.\n</think>\n\n"
FUNCTIONS = [
    {"type": "function", "name": "weather", "parameters": PLACE, "strict": False},
    {"type": "function", "name": "weather_now", "parameters": None, "strict": False},
]
TOOLS = [
    {"name": "weather", "input_schema": PLACE},
    {"name": "weather_now", "input_schema": {"type": "object"}},
]
HI = {"role": "user", "content": "hi"}


@pytest.fixture(scope="module")
def api():
    with scripted_server("qwen", api_key="s3cret") as api:
        api.openai._strict_response_validation = api.anthropic._strict_response_validation = True
        yield api


def respond(api, stream=False, **fields):
    fields = {"model": "toy", "input": "hi", "temperature": 0} | fields
    if not stream:
        return api.openai.responses.create(**fields)
    with api.openai.responses.stream(**fields) as events:
        seen = list(events)
    assert [event.sequence_number for event in seen] == list(range(len(seen)))
    response = seen[-1].response
    texts = [
        item.arguments if item.type == "function_call" else item.content[0].text for item in response.output
    ]
    assert "".join(event.delta for event in seen if event.type.endswith(".delta")) == "".join(texts)
    return response


def message(api, stream=False, **fields):
    fields = {"model": "toy", "messages": [HI], "max_tokens": 300, "extra_body": {"temperature": 0}} | fields
    if not stream:
        return api.anthropic.messages.create(**fields)
    with api.anthropic.messages.stream(**fields) as events:
        return events.get_final_message()


@streamed_or_not
def test_a_tool_loop_in_responses(api, stream):
    api.say(THOUGHT + ANSWERS["qwen"][0])
    first = respond(
        api, stream, instructions="Be brief.", tools=FUNCTIONS, include=["reasoning.encrypted_content"]
    )
    thought, text, *calls = first.output
    assert (thought.content[0].text, text.content[0].text, first.status) == ("Hm.", "On it.", "completed")
    assert [(call.name, call.arguments) for call in calls] == CALLS

    api.say("Fine.")
    results = [{"type": "function_call_output", "call_id": call.call_id, "output": "Sunny"} for call in calls]
    second = respond(
        api, stream, instructions="Be brief.", tools=FUNCTIONS, input=[HI, *first.output, *results]
    )
    assert second.output_text == "Fine." and api.prompt().endswith("[tool]Sunny[tool]Sunny[assistant]")
    assert second.usage.input_tokens_details.cached_tokens > first.usage.total_tokens - 16


@streamed_or_not
def test_a_tool_loop_in_messages(api, stream):
    def system(stamp):
        billing = {"type": "text", "text": f"x-anthropic-billing-header: cch={stamp};"}
        return [billing, {"type": "text", "text": "Be brief.", "cache_control": {"type": "ephemeral"}}]

    fields = {"tools": TOOLS, "thinking": {"type": "enabled", "budget_tokens": 100}}
    api.say(THOUGHT + ANSWERS["qwen"][0])
    first = message(api, stream, system=system(1), **fields)
    thought, text, *calls = first.content
    assert (thought.thinking, text.text, first.stop_reason) == ("Hm.", "On it.", "tool_use")
    assert [(call.name, call.input) for call in calls] == [
        ("weather", {"city": 'Zürich "}\\'}),
        ("weather_now", {}),
    ]

    known = len(api.script.prompt) + len(api.script.tokens)
    api.say("Fine.")
    results = [{"type": "tool_result", "tool_use_id": call.id, "content": "Sunny"} for call in calls]
    later = [{"role": "user", "content": results}, {"role": "system", "content": "Hurry."}]
    fields |= {"system": system(2), "messages": [HI, {"role": "assistant", "content": first.content}, *later]}
    second = message(api, stream, **fields)
    assert (second.content[0].text, second.stop_reason) == ("Fine.", "end_turn")
    assert second.usage.cache_read_input_tokens > known - 16 and api.prompt().endswith(
        "Sunny[system]Hurry.[assistant]"
    )
    counted = api.anthropic.messages.count_tokens(model="toy", **fields).input_tokens
    assert (
        counted == second.usage.input_tokens + second.usage.cache_read_input_tokens == len(api.script.prompt)
    )


def test_typed_answers(api):
    api.say('{"city": "Oslo"}!')
    assert api.openai.responses.parse(model="toy", input="hi", text_format=Place).output_parsed == Place(
        city="Oslo"
    )
    parsed = api.anthropic.messages.parse(model="toy", messages=[HI], max_tokens=50, output_format=Place)
    assert parsed.parsed_output == Place(city="Oslo")


@streamed_or_not
def test_why_an_answer_ended(api, stream):
    api.say("abc;def")
    response = respond(api, stream, max_output_tokens=2)
    assert (response.status, response.incomplete_details.reason) == ("incomplete", "max_output_tokens")
    assert message(api, stream, max_tokens=2).stop_reason == "max_tokens"
    stopped = message(api, stream, stop_sequences=["x", ";"])
    assert (stopped.content[0].text, stopped.stop_reason, stopped.stop_sequence) == (
        "abc",
        "stop_sequence",
        ";",
    )


def test_forced_tools_and_a_prefilled_answer(api):
    api.say("No.")
    assert (
        respond(api, tools=FUNCTIONS, tool_choice={"type": "function", "name": "weather"}).output[0].name
        == "weather"
    )
    for choice in ({"type": "any"}, {"type": "tool", "name": "weather_now"}):
        assert message(api, tools=TOOLS, tool_choice=choice).content[0].type == "tool_use"
    assert message(api, messages=[HI, {"role": "assistant", "content": "Well,"}]).content[0].text == "No."
    assert api.prompt().endswith("[assistant]Well,")


@pytest.mark.parametrize(("fields", "named"), [
    ({"previous_response_id": "resp_1"}, "previous_response_id"),
    ({"tools": [{"type": "web_search"}], "tool_choice": {"type": "web_search"}}, "web_search"),
    ({"background": True}, "background"),
    ({"input": [{"type": "item_reference", "id": "1"}]}, "item_reference"),
    ({"input": [{"role": "user", "content": [{"type": "input_image", "image_url": "x"}]}]}, "input_image"),
    ({"temperature": -1}, "temperature"),
])  # fmt: skip
def test_what_responses_refuses_is_named(api, fields, named):
    with pytest.raises(openai.BadRequestError, match=named):
        respond(api, **fields)


ERRORS = {
    400: "invalid_request_error",
    401: "authentication_error",
    404: "not_found_error",
    413: "request_too_large",
}


@pytest.mark.parametrize(("fields", "status", "named"), [
    ({"tools": [{"type": "web_search_20250305", "name": "w"}], "tool_choice": {"type": "tool", "name": "w"}},
     400, "web_search"),
    ({"messages": [{"role": "user", "content": [{"type": "image", "source": {}}]}]}, 400, "image"),
    ({"messages": [{"role": "user", "content": "x" * 5000}]}, 400, "prompt is too long"),
    ({"max_tokens": -1}, 400, "max_tokens"),
    ({"model": "claude"}, 404, "aliases"),
    ({"extra_headers": {"X-Api-Key": "wrong", "Authorization": anthropic.omit}}, 401, "key"),
    ({"system": "x" * 2**21}, 413, "body_bytes"),
])  # fmt: skip
def test_messages_has_its_own_errors_and_they_are_counted(api, fields, status, named):
    before = api.metric("errors_total")
    with pytest.raises(anthropic.APIStatusError, match=named) as refusal:
        message(api, **fields)
    body = refusal.value.body
    assert (refusal.value.status_code, body["type"], body["error"]["type"]) == (
        status,
        "error",
        ERRORS[status],
    )
    assert api.metric("errors_total") == before + 1


def test_the_key_may_come_in_anthropics_header(api):
    assert message(
        api, max_tokens=1, extra_headers={"X-Api-Key": "s3cret", "Authorization": anthropic.omit}
    ).usage


def test_a_failure_in_a_stream_is_each_apis_own_event(api, monkeypatch):
    monkeypatch.setattr(api.servers["verify"].stage.runner.engine, "logits", lambda history: 1 / 0)
    last = list(api.openai.responses.create(model="toy", input="hi", stream=True))[-1]
    assert (last.type, "ZeroDivisionError" in last.response.error.message) == ("response.failed", True)
    for stream in (False, True):
        with pytest.raises(anthropic.APIStatusError, match="api_error"):
            message(api, stream)
