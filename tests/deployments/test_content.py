"""Stop strings, log-probabilities and draft marks belong to the content, and not to reasoning or calls."""

import json

import pytest

from cluster.model_checks import check_models
from cluster.settings.loader import load_settings
from inference.loading import load_drafter, load_verifier
from tests.deployments.test_tools import ANSWERS, CALLS, TOOLS, ask, server_of, streamed_or_not
from tests.support.models import random_model, save
from tests.support.stack import stack

__all__ = ["server_of"]
THOUGHT = "First this.\n\nThen that."
REASONED = f"<think>\n{THOUGHT}\n</think>\n\nZürich.\n\nMore."
QUESTION = [{"role": "user", "content": "hi"}]


@pytest.fixture
def api(server_of):
    return server_of("qwen")


def logged_text(choice):
    return b"".join(bytes(entry.bytes) for entry in choice.logprobs.content).decode()


@streamed_or_not
def test_a_plain_request_gets_the_reasoning_split_off_and_stops_only_in_the_content(api, stream):
    api.say(REASONED)
    choice = ask(api, stream, stop=["\n\n", "that"], logprobs=True)
    assert (choice.message.reasoning_content, choice.message.content) == (THOUGHT, "Zürich.")
    assert (choice.finish_reason, logged_text(choice)) == ("stop", "Zürich.")


@streamed_or_not
@pytest.mark.parametrize("keep", [True, False])
def test_logprobs_are_of_the_contents_tokens(api, stream, keep):
    api.say(REASONED)
    choice = ask(api, stream, {"include_reasoning": keep}, logprobs=True)
    assert logged_text(choice) == choice.message.content + "</s>" == "Zürich.\n\nMore.</s>"


@streamed_or_not
@pytest.mark.parametrize("family", ANSWERS)
def test_no_stop_string_cuts_a_call(server_of, family, stream):
    api = server_of(family)
    written, text, count = ANSWERS[family]
    api.say(written)
    choice = ask(api, stream, tools=TOOLS, stop=["\n", "rich", "}", "weather"], logprobs=True)
    calls = [(call.function.name, json.loads(call.function.arguments)) for call in choice.message.tool_calls]
    assert calls == [(name, json.loads(arguments)) for name, arguments in CALLS[:count]]
    assert (choice.finish_reason, choice.message.content or "") == ("tool_calls", text)
    assert logged_text(choice).removesuffix("</s>") == text


def test_a_required_call_survives_a_stop_at_a_newline(api):
    api.say(ANSWERS["qwen"][0].removeprefix("On it.\n"))
    choice = ask(api, tools=TOOLS, tool_choice="required", stop=["\n"])
    assert [call.function.name for call in choice.message.tool_calls] == ["weather", "weather_now"]


@pytest.mark.parametrize(("stop", "content", "calls"), [("it", "On ", 0), ("it. Then", "On it.", 2)])
def test_the_text_before_a_call_can_still_stop_the_answer(api, stop, content, calls):
    api.say(ANSWERS["qwen"][0])
    message = ask(api, tools=TOOLS, stop=[stop]).message
    assert (message.content, len(message.tool_calls or [])) == (content, calls)


def test_draft_marks_spell_the_content(api):
    api.say(REASONED)
    options = {"mark_drafts": True, "include_usage": True}
    *chunks, last = api.chat("hi", stream=True, stream_options=options, max_tokens=99)
    runs = [run for chunk in chunks for run in chunk.choices[0].drafted]
    assert [text for text, _ in runs] == list("Zürich.\n\nMore.")
    assert last.usage.completion_tokens_details.reasoning_tokens == len(THOUGHT) + 4


def test_messages_stop_in_the_text_and_not_in_the_thinking(api):
    api.say(REASONED)
    message = api.anthropic.messages.create(
        model="toy", messages=QUESTION, max_tokens=2000, stop_sequences=["\n\n"],
        thinking={"type": "enabled", "budget_tokens": 1024}, extra_body={"temperature": 0},
    )  # fmt: skip
    assert (message.content[0].thinking, message.content[1].text) == (THOUGHT, "Zürich.")
    assert (message.stop_reason, message.stop_sequence) == ("stop_sequence", "\n\n")


@pytest.mark.parametrize(("most", "reason"), [(5, "max_tokens"), (500, "model_context_window_exceeded")])
def test_messages_tell_the_end_of_the_context_from_max_tokens(api, most, reason):
    api.say("a" * 500)
    fields = {"model": "toy", "messages": [{"role": "user", "content": "b" * 4000}], "max_tokens": most}
    assert api.anthropic.messages.create(**fields).stop_reason == reason
    with api.anthropic.messages.stream(**fields) as stream:
        assert stream.get_final_message().stop_reason == reason


def test_sampling_follows_the_models_generation_config_by_default(tmp_path):
    model = random_model()
    model.generation_config.update(do_sample=True, temperature=0.6, top_p=0.95)
    _, pair, checked, *_ = check_models(
        load_settings({"verify.model": save(model, tmp_path), "verify.device": "cpu"}, {})
    )
    served = {"sampling_defaults": checked.sampling_defaults}
    bodies = {
        "/v1/chat/completions": {"messages": QUESTION, "max_tokens": 60},
        "/v1/messages": {"messages": QUESTION, "max_tokens": 60},
        "/v1/responses": {"input": "hi", "max_output_tokens": 60},
    }
    with stack(load_drafter(pair.draft), load_verifier(pair.verify), ends=(), served=served) as api:

        def text(path, **fields):
            answer = api.http.post(path, json={"model": "toy", "seed": 1} | bodies[path] | fields).json()
            return answer.get("choices") or answer.get("content") or answer["output"][0]["content"]

        for path in bodies:
            assert text(path) == text(path, temperature=0.6, top_p=0.95) == text(path, temperature=None)
            assert text(path) != text(path, temperature=1, top_p=1)
