"""A seeded fuzzer of the three APIs, which makes values large as well as wrong."""

import random

import pytest

from benchmarks.stress import CHAT, TEXT
from tests.deployments.test_stress import HI, api, post  # noqa: F401
from tests.deployments.test_tools import TOOLS

_CALL = {"id": "1", "type": "function", "function": {"name": "weather", "arguments": "{}"}}
_SCHEMA = {
    "type": "object",
    "properties": {"a": {"type": "array", "items": {"enum": [1]}}},
    "required": ["a"],
}
_FORMAT = {"type": "grammar", "grammar": {"syntax": "regex", "definition": "a"}}
_FUNCTION = {"type": "function", "name": "f", "parameters": _SCHEMA}
_FOUND = {"type": "search_result", "title": "t", "source": "s", "content": [{"type": "text", "text": "a"}]}
_SEEDS = {
    CHAT: {
        "messages": [
            *HI["messages"],
            {"role": "assistant", "tool_calls": [_CALL]},
            {"role": "tool", "tool_call_id": "1", "content": [{"type": "text", "text": "a"}]},
        ],
        "tools": [*TOOLS, {"type": "custom", "custom": {"name": "c", "format": _FORMAT}}],
        "tool_choice": {"type": "function", "function": {"name": "weather"}},
        "stop": ["x"], "logit_bias": {"1": 1}, "reasoning": {"effort": "low"},
        "response_format": {"type": "json_schema", "json_schema": {"schema": _SCHEMA}},
    },
    TEXT: {"prompt": [[1, 2]], "echo": True, "logprobs": 1, "guided_json": _SCHEMA, "options": {"seed": 1}},
    "/v1/responses": {
        "input": [
            {"role": "user", "content": [{"type": "input_text", "text": "a"}]},
            {"type": "function_call", "call_id": "1", "name": "f", "arguments": "{}"},
            {"type": "function_call_output", "call_id": "1", "output": "b"},
        ],
        "tools": [{"type": "namespace", "name": "n", "tools": [_FUNCTION]}],
        "tool_choice": {"type": "allowed_tools", "tools": [{"type": "function", "name": "f"}]},
    },
    "/v1/messages": {
        "system": [{"type": "text", "text": "s"}], "tools": [{"name": "f", "input_schema": _SCHEMA}],
        "messages": [{"role": "user", "content": [
            {"type": "tool_result", "tool_use_id": "1", "content": [_FOUND]},
            {"type": "document", "source": {"type": "text", "data": "d"}},
        ]}],
        "thinking": {"type": "enabled", "budget_tokens": 2}, "tool_choice": {"type": "any"},
    },
}  # fmt: skip
_WRONG = (
    None,
    True,
    -1,
    2**70,
    1e308,
    "",
    "\ud800",
    "#",
    "<think>",
    [],
    [[]],
    [None],
    {},
    {"$ref": "#"},
    {"type": []},
)


def mutated(value, rng):
    """Returns a copy of a JSON value in which one part is wrong or large."""
    keys = ()
    if isinstance(value, dict):
        keys = list(value)
    elif isinstance(value, list):
        keys = range(len(value))
    if keys and rng.random() < 0.8:
        key = rng.choice(keys)
        copy = value.copy()
        copy[key] = mutated(value[key], rng)
        return copy
    if rng.random() < 0.7:
        return rng.choice(_WRONG)
    times = rng.choice([30, 3000])
    if isinstance(value, dict):
        return value | {f"k{index}": next(iter(value.values()), 1) for index in range(times)}
    return value * times if isinstance(value, str | list) else [value] * times


@pytest.mark.parametrize("count", [60, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize("path", _SEEDS)
def test_no_wrong_or_large_value_gets_a_server_error(api, path, count):  # noqa: F811
    rng = random.Random(count)
    statuses = []
    api.say("")
    for _ in range(count):
        body = mutated(_SEEDS[path], rng)
        if isinstance(body, dict):
            body = body | {"max_output_tokens" if "resp" in path else "max_tokens": 2}
        statuses.append(post(api, path, body).status_code)
        assert statuses[-1] < 500, str(body)[:2000]
    assert min(statuses.count(200), statuses.count(400)) > count / 20
