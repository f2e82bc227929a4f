"""Awkward histories on every chat template that llama.cpp ships."""

from functools import cache

import pytest

from benchmarks.llama_cpp import SOURCE
from deployments.api.prompts.chat import ChatRenderer
from deployments.api.prompts.encoder import Encoder
from deployments.api.schemas.completions import ChatCompletion
from deployments.api.tools.dialects import HERMES
from protocol.messages import common_prefix_length
from tests.support.models import byte_tokenizer

pytestmark = pytest.mark.real
FOLDER = SOURCE / "models" / "templates"
NAMES = sorted(file.stem for file in FOLDER.glob("*.jinja")) or ["missing"]
TOOL = {
    "name": "read",
    "description": "PURPOSE",
    "parameters": {
        "type": "object",
        "properties": {
            "description": {"type": "string", "description": "ALPHA"},
            "where": {"anyOf": [{"$ref": "#/$defs/Place"}, {"type": "null"}]},
        },
        "$defs": {"Place": {"type": "object", "properties": {"BETA": {"type": "integer"}}}},
    },
}
HISTORIES = (
    "system user", "system system user", "system user assistant system user", "user system", "user user",
    "assistant user", "system", "user assistant assistant user", "system user call tool",
    "user call tool user", "user call tool system", "user calls tool tool assistant user",
    "user cut tool user", "user call user", "user tool user", "user call system tool",
)  # fmt: skip


@cache
def chat_of(name):
    if not FOLDER.exists():
        pytest.skip("needs llama.cpp's source: make install-llama")
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = (FOLDER / f"{name}.jinja").read_text()
    return ChatRenderer(tokenizer, Encoder(tokenizer), parse_control_tokens=False)


def history(roles):
    """Returns a conversation with these roles. "calls" makes two calls, and "cut" one that is cut short."""
    turns, awaited = [], []
    for number, role in enumerate(roles.split()):
        mark = f"TEXT{number}"
        if role in ("call", "calls", "cut"):
            arguments = f'{{"description": "{mark}"}}'
            if role == "cut":
                arguments = arguments.removesuffix('"}')
            awaited = [f"call_{number}_{index}" for index in range(2 if role == "calls" else 1)]
            calls = [{"id": id_, "function": {"name": "read", "arguments": arguments}} for id_ in awaited]
            turns.append({"role": "assistant", "tool_calls": calls})
        else:
            extra = {"tool_call_id": awaited.pop(0) if awaited else "lost"} if role == "tool" else {}
            turns.append({"role": role, "content": mark} | extra)
    return turns


def render(name, roles, **fields):
    return chat_of(name).render(ChatCompletion.model_validate({"messages": history(roles)} | fields))


@pytest.mark.parametrize("name", NAMES)
def test_every_message_and_the_whole_schema_reach_the_model(name):
    for roles in HISTORIES:
        for tools in ([], [{"function": TOOL}]):
            prompt = render(name, roles, tools=tools)
            marks = [f"TEXT{number}" for number in range(len(roles.split()))]
            if tools:
                marks += ["PURPOSE", "ALPHA", "BETA"]
            assert [mark for mark in marks if mark not in prompt] == [], (roles, bool(tools))
    for effort in ("none", "minimal", "medium", "high", "max"):
        assert "TEXT0" in render(name, "user", reasoning_effort=effort)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("more", ["system user", "user user"])
def test_what_is_added_changes_the_prompt_no_earlier_than_a_plain_turn_would(name, more):
    start = "system user assistant user assistant"
    before, plain, awkward = (
        render(name, f"{start} {rest}") for rest in ("user", "user assistant user", f"user assistant {more}")
    )
    kept = common_prefix_length(list(before), list(plain))
    assert common_prefix_length(list(before), list(awkward)) >= kept


@pytest.mark.parametrize(("name", "written"), [
    ("Mistral-Small-3.2-24B-Instruct-2506", "[TOOL_CALLS]NAME[CALL_ID]"),
    ("Apriel-1.6-15b-Thinker-fixed", '<tool_calls>[{"name": "NAME", "arguments": '),
    ("unsloth-Apriel-1.5", '<tool_calls>[{"name": "NAME", "arguments": '),
    ("Qwen3.5-4B", "<tool_call>\n<function=NAME>\n"),
    ("google-gemma-4-31B-it", "<|tool_call>call:NAME"),
    ("meta-llama-Llama-3.1-8B-Instruct", '{"name": "NAME", "parameters": '),
    ("mistralai-Mistral-Nemo-Instruct-2407", '[TOOL_CALLS][{"name": "NAME", "arguments": '),
    ("Qwen-Qwen2.5-7B-Instruct", HERMES.opener + HERMES.head),
])  # fmt: skip
def test_a_template_is_known_by_the_calls_that_it_writes(name, written):
    form = chat_of(name)._templates.with_tools.call_format
    assert form.opener + form.first + form.head == written


def test_an_effort_that_a_template_lacks_becomes_the_nearest():
    assert "reasoning_effort:high" in render("tencent-Hy3", "user", reasoning_effort="max")
    assert "reasoning_effort:low" in render("tencent-Hy3", "user", reasoning_effort="minimal")
    assert "no_think" in render("tencent-Hy3", "user", reasoning_effort="none")
