"""Qwen3.5 and Gemma 4 write arguments in notations of their own. Clients must get valid JSON all the same."""

import contextlib
import json
from functools import cache

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deployments.api.prompts.encoder import Encoder
from deployments.api.tools.argument_rules import ArgumentSchema
from deployments.api.tools.lark import GrammarSpec, write_grammar
from deployments.api.tools.output_parser import OutputParser, OutputSyntax
from deployments.api.tools.schema_tree import parse_schema
from inference.sampler.grammar import Grammars
from tests.deployments.test_tools import ask, calls_of, read
from tests.inference.test_grammar import SCHEMAS
from tests.support.models import EOS
from tests.support.scripts import WIDTH, call_format_of, family_tokenizer, scripted_server
from tests.support.toys import chaotic

TRIP = {
    "type": "object",
    "properties": {
        "id": {"type": "string", "description": "A string, though it looks like a number."},
        "nights": {"type": "integer", "minimum": 1},
        "note": {"anyOf": [{"type": "string"}, {"type": "null"}], "default": None},
        "paid": {"type": "boolean"},
        "seat": {"enum": ["aisle", "window"]},
        "stops": {"type": "array", "items": {"$ref": "#/$defs/Stop"}},
        "when": {"type": "string", "format": "date"},
    },
    "required": ["id", "stops"],
    "$defs": {
        "Stop": {"type": "object", "properties": {"city": {"type": "string"}, "days": {"type": "number"}}}
    },
}
BOOKED = {
    "id": "007", "nights": 2, "note": None, "paid": True, "seat": "aisle",
    "stops": [{"city": 'a "b"\n}', "days": 1.5}, {}], "when": "2027-01-31",
}  # fmt: skip
_TAGGED = {
    "id": "007", "nights": "2", "note": "None", "paid": "True", "seat": "aisle",
    "stops": json.dumps(BOOKED["stops"]), "when": '"2027-01-31"',
}  # fmt: skip
WRITTEN = {
    "qwen3.5": "<tool_call>\n<function=book>\n"
    + "".join(f"<parameter={name}>\n{value}\n</parameter>\n" for name, value in _TAGGED.items())
    + "</function>\n</tool_call>",
    "gemma4": '<|tool_call>call:book{id:<|"|>007<|"|>,nights:2,note:null,paid:true,seat:<|"|>aisle<|"|>,'
    'stops:[{city:<|"|>a "b"\n}<|"|>,days:1.5},{}],when:"2027-01-31"}<tool_call|>',
}
each_family = pytest.mark.parametrize("family", WRITTEN)


@pytest.fixture(scope="module")
def server_of():
    with contextlib.ExitStack() as servers:
        yield cache(lambda family: servers.enter_context(scripted_server(family)))


@each_family
@pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])
def test_each_kind_of_value_keeps_its_type(server_of, family, stream):
    api = server_of(family)
    api.say(WRITTEN[family])
    tool = {"type": "function", "function": {"name": "book", "parameters": TRIP, "strict": True}}
    ((name, arguments),) = calls_of(ask(api, stream, tools=[tool], max_tokens=500))
    assert (name, json.loads(arguments)) == ("book", BOOKED)


@each_family
def test_each_kind_of_value_keeps_its_type_however_the_text_is_split(family):
    ((_, arguments),) = read(family, WRITTEN[family], {"book": TRIP})
    assert json.loads(arguments) == BOOKED


@each_family
def test_a_schema_that_cannot_be_enforced_is_still_refused_by_its_keyword(server_of, family):
    schema = {"type": "object", "properties": {"tags": {"type": "array", "uniqueItems": True}}}
    tool = {"type": "function", "function": {"name": "tag", "parameters": schema, "strict": True}}
    with pytest.raises(Exception, match="uniqueItems"):
        ask(server_of(family), tools=[tool], tool_choice="required")


def test_gemmas_reasoning_is_read_however_it_is_split():
    assert read("gemma4", "<|channel>thought\nHm.\n<channel|>Yes.") == [
        ("reasoning", "Hm."),
        ("text", "Yes."),
    ]


@cache
def _parts(family):
    tokenizer = family_tokenizer(family)
    encoder = Encoder(tokenizer)
    grammars = Grammars(tokenizer.backend_tokenizer.to_str, WIDTH, [EOS])
    return tokenizer, grammars, encoder.markers(True, [], False), call_format_of(encoder.template)


_PLAIN = st.sampled_from([{"type": "string"}, {"type": ["string", "null"]}, {}, TRIP["properties"]["stops"]])


@pytest.mark.parametrize("family", [*WRITTEN, "qwen"])
@settings(max_examples=60)
@given(
    st.dictionaries(st.text("aB_ ", min_size=1, max_size=2), _PLAIN | SCHEMAS, max_size=4),
    st.integers(0, 4),
    st.booleans(),
)
def test_whatever_the_grammar_allows_is_read_as_a_valid_call(family, members, required, any_order):
    """A model writes at random, but likes to close what is open."""
    schema = {
        "type": "object",
        "properties": members,
        "required": list(members)[:required],
        "$defs": TRIP["$defs"],
    }
    tokenizer, grammars, markers, calls = _parts(family)
    syntax = OutputSyntax(calls=calls, names=["f"], schema_trees={"f": parse_schema(schema)})
    spec = GrammarSpec(tools={"f": ArgumentSchema(schema, any_order)}, must_call=True, parallel=False)
    matcher = grammars.compile(write_grammar(spec, syntax, markers, [EOS])).result()
    tokens = [required]  # The first token only seeds the random model.
    closing = [*b'"]},', EOS, *markers.tokens.values()]
    end = list(b"\n</parameter>\n")
    while tokens[-1] != EOS:
        scores = chaotic(tokens, WIDTH)
        mask = matcher.compute_logit_bias()
        scores[closing] += 4
        chosen = [max((token for token in range(WIDTH) if mask[token]), key=scores.__getitem__)]
        if chosen[0] % 4 == 0 and matcher.validate_tokens(end) == len(end):
            chosen = end
        assert (chosen == [EOS] or matcher.consume_tokens(chosen)) and len(tokens) < 3000
        tokens += chosen
    text = tokenizer.decode(tokens[1:-1], clean_up_tokenization_spaces=False)
    parser = OutputParser(syntax, markers)
    parts = parser.add(markers.marked(text), at_end=True)
    assert parser.calls == 1 and {block.kind for block, _ in parts} == {"call"}
    jsonschema.validate(json.loads("".join(text for _, text in parts)), schema)
