"""Tool calls, schemas and reasoning in chat completions, through the `openai` client."""

import contextlib
import json
from functools import cache

import openai
import pydantic
import pytest

from deployments.api.limits import Limits
from deployments.api.prompts.encoder import Encoder
from deployments.api.tools.dialects import HERMES, reasoning_format_of
from deployments.api.tools.output_parser import OutputParser, OutputSyntax
from deployments.api.tools.schema_tree import parse_schema
from tests.support.scripts import TEMPLATES, call_format_of, family_tokenizer, scripted_server

PLACE = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
TOOLS = [
    {"type": "function", "function": {"name": "weather", "parameters": PLACE}},
    {"type": "function", "function": {"name": "weather_now"}},
]
CITY = '{"city": "Zürich \\"}\\\\"}'
CALLS = [("weather", CITY), ("weather_now", "{}")]
_LISTED = f'[{{"name": "weather", "arguments": {CITY}}}, {{"name": "weather_now", "arguments": {{}}}}]'
_TAGGED = "\n".join(
    f'<tool_call>\n{{"name": "{name}", "arguments": {arguments}}}\n</tool_call>' for name, arguments in CALLS
)
# For each family: what its model writes, the plain text in that, and how many of CALLS it makes.
ANSWERS = {
    "qwen": (f"On it.\n{_TAGGED}", "On it.", 2),
    "llama": (f'{{"name": "weather", "parameters": {CITY}}}', "", 1),
    "mistral": (f"On it.[TOOL_CALLS]weather[ARGS]{CITY}[TOOL_CALLS]weather_now[ARGS]{{}}", "On it.", 2),
    "mistral 3.2": (
        f"[TOOL_CALLS]weather[CALL_ID]a1B2c3D4e[ARGS]{CITY}[TOOL_CALLS]weather_now[CALL_ID]123456789[ARGS]{{}}",
        "",
        2,
    ),
    "apriel": (f"On it.<tool_calls>{_LISTED}</tool_calls>", "On it.", 2),
    "mistral 7b": (f"[TOOL_CALLS] {_LISTED}", "", 2),
    "mistral nemo": (f"[TOOL_CALLS]{_LISTED}", "", 2),
    "qwen3.5": (
        'On it.\n<tool_call>\n<function=weather>\n<parameter=city>\nZürich "}\\\n</parameter>\n</function>\n'
        "</tool_call>\n<tool_call>\n<function=weather_now>\n</function>\n</tool_call>",
        "On it.",
        2,
    ),
    "gemma4": (
        'On it.<|tool_call>call:weather{city:<|"|>Zürich "}\\<|"|>}<tool_call|>'
        "<|tool_call>call:weather_now{}<tool_call|>",
        "On it.",
        2,
    ),
    None: (f"On it.\n{_TAGGED}", "On it.", 2),
}
streamed_or_not = pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])


@pytest.fixture(scope="module")
def server_of():
    with contextlib.ExitStack() as servers:
        yield cache(lambda family: servers.enter_context(scripted_server(family)))


@pytest.fixture
def api(server_of):
    return server_of("qwen")


def ask(api, stream=False, extra=None, **fields):
    """Sends a chat request, and returns its first choice as the client assembles it."""
    fields = {"messages": [{"role": "user", "content": "hi"}], "max_tokens": 300} | fields
    if not stream:
        return api.chat("", extra, **fields).choices[0]
    state = openai.lib.streaming.chat.ChatCompletionStreamState()
    for chunk in api.chat("", extra, stream=True, **fields):
        state.handle_chunk(chunk)
    return state.current_completion_snapshot.choices[0]


def calls_of(choice):
    return [(call.function.name, call.function.arguments) for call in choice.message.tool_calls or ()]


def read(family, written, schemas=None):
    """Returns the blocks that the parser finds in a text, and checks that no cut changes them."""
    encoder = Encoder(family_tokenizer(family))
    markers = encoder.markers(with_formats=True, stops=[], show_special=False)
    calls = call_format_of(encoder.template) or HERMES
    schemas = schemas or {"weather": PLACE, "weather_now": {}}
    schema_trees = {name: parse_schema(schema) for name, schema in schemas.items()}
    syntax = OutputSyntax(
        reasoning_format_of(encoder.template), False, calls, list(schemas), schema_trees=schema_trees
    )

    def blocks(pieces):
        parser = OutputParser(syntax, markers)
        texts = {}
        for number, piece in enumerate(pieces, 1):
            for block, text in parser.add(piece, at_end=number == len(pieces)):
                key = (block.number, block.name or block.kind)
                texts[key] = texts.get(key, "") + text
        return [(name, text) for (_, name), text in texts.items()]

    text = markers.marked(written)
    whole = blocks([text])
    assert all(blocks([text[:cut], text[cut:]]) == whole for cut in range(len(text) + 1))
    assert blocks([*text, ""]) == whole
    return whole


@pytest.mark.parametrize("family", ANSWERS)
def test_each_family_is_read_however_its_text_is_split(family):
    written, text, count = ANSWERS[family]
    text_blocks = [("text", text)] if text else []
    assert read(family, written) == text_blocks + CALLS[:count]


@pytest.mark.parametrize("family", ANSWERS)
def test_an_answer_that_is_cut_anywhere_loses_no_argument_and_leaks_no_markup(family):
    written, text, _ = ANSWERS[family]
    markers = Encoder(family_tokenizer(family)).markers(True, [], False)
    marked = markers.marked(written)
    for end in (len(markers.spelled(marked[:cut])) for cut in range(len(marked))):
        blocks = read(family, written[:end])
        assert ("Zü" in "".join(block for _, block in blocks)) == ("Zü" in written[:end])
        if family != "llama" and end > len(text) + len("\n<tool_calls>"):  # Llama's calls have no opener
            assert "".join(block for name, block in blocks if name == "text") == text


@pytest.mark.parametrize(("family", "written"), [
    ("llama", '{"name": "Ann", "age": 3}'),
    ("llama", ' See {"name": "weather", "parameters": {}} '),
    ("qwen", 'a </tool_call> <tool_call>\n{"name": "other", "arguments": {}}\n</tool_call>\n'),
    (None, "a <tool_ <tool_call> b <tool_call"),
])  # fmt: skip
def test_text_that_only_looks_like_a_call_stays_text(family, written):
    assert read(family, written) == [("text", written)]


def test_reasoning_is_read_however_it_is_split():
    assert read("qwen", f"<think>\nUse <tool_call>?\n</think>\n\n{_TAGGED}") == [
        ("reasoning", "Use <tool_call>?"),
        *CALLS,
    ]
    assert read("qwen", "\n<think></think>\n\nA <think> B") == [("text", "A <think> B")]
    assert read("qwen", " \nA") == [("text", " \nA")]


@streamed_or_not
@pytest.mark.parametrize("family", ANSWERS)
def test_each_family_calls_tools_and_its_next_turn_is_cached(server_of, family, stream):
    api = server_of(family)
    written, text, count = ANSWERS[family]
    api.say(written)
    choice = ask(api, stream, tools=TOOLS)
    assert (choice.message.content or "", calls_of(choice), choice.finish_reason) == (
        text,
        CALLS[:count],
        "tool_calls",
    )
    assert "weather_now" in api.prompt()

    known = len(api.script.prompt) + len(api.script.tokens)
    results = [
        {"role": "tool", "tool_call_id": call.id, "content": "Sunny"} for call in choice.message.tool_calls
    ]
    api.say("Fine.")
    second = api.chat("", messages=[{"role": "user", "content": "hi"}, choice.message, *results], tools=TOOLS)
    assert (second.choices[0].message.content, second.choices[0].finish_reason) == ("Fine.", "stop")
    assert second.usage.prompt_tokens_details.cached_tokens > known - 16 and "Sunny" in api.prompt()


@pytest.mark.parametrize("family", ANSWERS)
def test_a_model_that_would_rather_chat_must_still_make_a_valid_call(server_of, family):
    api = server_of(family)
    api.say("I would rather not.")
    assert ask(api, tools=TOOLS).message.content == "I would rather not."
    for choice, names in (("required", {"weather", "weather_now"}), (TOOLS[0], {"weather"})):
        choice = choice if isinstance(choice, str) else {"type": "function", "function": {"name": "weather"}}
        answer = ask(api, tools=TOOLS, tool_choice=choice)
        ((name, arguments),) = calls_of(answer)
        assert name in names and ("city" in json.loads(arguments)) == (name == "weather")
        assert (answer.message.content, answer.finish_reason) == (None, "tool_calls")


@pytest.mark.parametrize("family", ANSWERS)
def test_a_call_is_constrained_once_it_opens(server_of, family):
    api = server_of(family)
    api.say(ANSWERS[family][0].replace("city", "town"))
    name, arguments = calls_of(ask(api, tools=TOOLS, parallel_tool_calls=False))[0]
    assert (name, list(json.loads(arguments))) == ("weather", ["city"])


def test_llama_may_open_with_its_python_tag_or_answer_in_json(server_of):
    api = server_of("llama")
    api.say("<|python_tag|>" + ANSWERS["llama"][0])
    assert calls_of(ask(api, tools=TOOLS)) == CALLS[:1]
    api.say('{"name": "weather forecast"}')
    assert ask(api, tools=TOOLS).message.content == '{"name": "weather forecast"}'


def test_a_marker_that_is_spelled_out_is_text(api):
    api.say(b"Write <tool_call>\n{ to call.")
    assert ask(api, tools=TOOLS).message.content == "Write <tool_call>\n{ to call."


def test_tool_choice_none_and_no_parallel_calls(api):
    api.say(_TAGGED)
    assert calls_of(ask(api, tools=TOOLS, parallel_tool_calls=False)) == CALLS[:1]
    choice = ask(api, tools=TOOLS, tool_choice="none")
    assert (calls_of(choice), choice.finish_reason) == ([], "stop")
    assert "<tool_call>" not in choice.message.content


@streamed_or_not
def test_the_older_functions(api, stream):
    api.say(_TAGGED)
    choice = ask(api, stream, functions=[tool["function"] for tool in TOOLS])
    call = choice.message.function_call
    assert ((call.name, call.arguments), choice.finish_reason) == (CALLS[0], "function_call")
    result = {"role": "function", "name": "weather", "content": "Sunny"}
    ask(api, messages=[choice.message, result], max_tokens=1)
    assert f"{CITY}}}\n</tool_call></s>[tool]Sunny" in api.prompt()


def test_a_call_that_runs_out_of_tokens_says_so(api):
    api.say(_TAGGED)
    choice = ask(api, tools=TOOLS, max_tokens=45)
    assert (calls_of(choice), choice.finish_reason) == ([("weather", '{"city": "')], "length")


def test_only_a_loose_tool_may_have_a_schema_that_cannot_be_enforced(api):
    api.say(_TAGGED)
    loose = {"name": "weather", "parameters": PLACE | {"propertyNames": {"maxLength": 9}}}
    assert calls_of(ask(api, tools=[{"type": "function", "function": loose}]))[0] == CALLS[0]
    with pytest.raises(openai.BadRequestError, match=r"'weather'.*propertyNames"):
        ask(api, tools=[{"type": "function", "function": loose | {"strict": True}}])


class Place(pydantic.BaseModel):
    city: str


@pytest.mark.parametrize("opening", ["", "<think>\n"], ids=["the model opens", "the template opens"])
def test_a_schema_applies_after_the_reasoning(api, opening):
    api.say('<think>\nNot {"JSON"\n</think>\n\n{"city": "Oslo"} and more'.removeprefix(opening))
    answer = api.openai.chat.completions.parse(
        model="toy", messages=[{"role": "user", "content": "hi"}], response_format=Place, temperature=0,
        extra_body={"chat_template_kwargs": {"opening": opening}},
    )  # fmt: skip
    message = answer.choices[0].message
    assert (message.parsed, message.reasoning_content) == (Place(city="Oslo"), 'Not {"JSON"')
    assert answer.usage.completion_tokens_details.reasoning_tokens == (13 if opening else 15)


def test_with_tools_and_a_schema_the_answer_is_either(api):
    fields = {"tools": TOOLS, "response_format": {"type": "json_object"}}
    api.say(_TAGGED)
    assert calls_of(ask(api, **fields)) == CALLS
    api.say("Just text")
    assert isinstance(json.loads(ask(api, **fields).message.content), dict)


@streamed_or_not
def test_with_split_reasoning_off_it_stays_in_the_content_unless_a_request_asks(stream):
    with scripted_server("qwen", served={"split_reasoning": False}) as api:
        written = "<think>\nHm.\n</think>\n\nYes."
        api.say(written)
        assert ask(api, stream).message.content == written
        for extra in ({"include_reasoning": True}, {"reasoning_effort": "high"}):
            message = ask(api, stream, extra).message
            assert (message.content, message.reasoning_content, message.reasoning) == ("Yes.", "Hm.", "Hm.")
        message = ask(api, stream, {"include_reasoning": False}).message
        assert message.content == "Yes." and not hasattr(message, "reasoning")


def test_reasoning_can_be_turned_off_or_given_a_budget(api):
    api.say("<think>abcdef</think>Yes.")
    assert ask(api, extra={"thinking_token_budget": 3}).message.reasoning == "abc"
    ask(api, reasoning_effort="none")
    assert api.prompt().endswith("[assistant]<think></think>")


@pytest.mark.parametrize(("outputs", "text"), [
    ({"regex": r"\d{3}/[a-c]"}, "111/a"),
    ({"choice": ["yes", 'n"o']}, "yes"),
    ({"grammar": 'root ::= "a" [0-9]{2}'}, "a11"),
    ({"grammar": 'start: "b" /[0-9]/'}, "b1"),
    ({"json": json.dumps(PLACE)}, '{"city": ""}'),
    ({"json_object": True}, '{"": ""}'),
])  # fmt: skip
def test_structured_outputs_in_both_kinds_of_completion(api, outputs, text):
    api.say("y")
    extra = {"structured_outputs": outputs}
    assert api.complete("?", extra).choices[0].text == ask(api, extra=extra).message.content == text


@pytest.mark.parametrize(("outputs", "named"), [
    ({"json": {"type": "array", "uniqueItems": True}}, "uniqueItems"),
    ({"json": {"not": {"type": "null"}, "x-guidance": {"lenient": True}}}, '"not"'),
    ({"json": {"oneOf": [{"type": "string"}, {"minLength": 2}]}}, "oneOf"),
    ({"json": {"type": "string", "format": "colour"}}, "format"),
    ({"json": {"$ref": "#/$defs/missing"}}, "missing"),
    ({"json": {"$ref": "#"}}, "can't be enforced"),
    ({"json": "[" * 5000}, "nests"),
    ({"regex": "(?=a)"}, "look-"),
    ({"grammar": "root ::= ("}, "grammar"),
    ({"regex": "a", "choice": ["a"]}, "just one"),
])  # fmt: skip
def test_what_cannot_be_enforced_is_named(api, outputs, named):
    with pytest.raises(openai.BadRequestError) as refusal:
        ask(api, extra={"structured_outputs": outputs})
    assert named in refusal.value.body["message"] and refusal.value.param == "structured_outputs"


@pytest.mark.parametrize("field", [{"ignore_eos": True}, {"min_tokens": 2}])
def test_a_grammar_decides_the_end(api, field):
    with pytest.raises(openai.BadRequestError, match=next(iter(field))):
        ask(api, extra=field, response_format={"type": "json_object"})


def test_a_suffix_is_filled_in_by_a_model_that_can(server_of, api):
    api.say("b")
    assert api.complete("a", suffix="c").choices[0].text == "b"
    assert api.prompt() == "<s><|fim_prefix|>a<|fim_suffix|>c<|fim_middle|>"
    with pytest.raises(openai.BadRequestError, match="fill-in-the-middle"):
        server_of(None).complete("a", suffix="c")


def test_settings_for_reasoning_control_tokens_defaults_and_compile_time():
    served = {"parse_control_tokens": True, "sampling_defaults": (("temperature", 100.0),)}
    with scripted_server("qwen", served=served, limits=Limits(compile_s=1e-9)) as api:
        api.say("<think>Hm.</think>Yes.")
        assert api.chat("</s>").choices[0].message.content == "Yes." and 257 in api.script.prompt
        unset = api.chat("hi", temperature=openai.omit, max_tokens=9, seed=1).choices[0].message
        assert not hasattr(unset, "reasoning")
        with pytest.raises(openai.BadRequestError, match="compile_s"):
            api.complete("?", {"structured_outputs": {"json": {"enum": [f"value {n}" for n in range(9000)]}}})


def test_every_template_here_is_of_its_own_family():
    assert len({call_format_of(template) for template in TEMPLATES.values()} - {None}) == len(TEMPLATES)
