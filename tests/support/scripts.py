"""Servers whose model says what the test dictates, with a chat template like that of each model family."""

import contextlib
from functools import cache
from types import SimpleNamespace

import numpy as np
from tokenizers import AddedToken

from deployments.api.tools.dialects import CALL_FORMATS
from tests.support.models import EOS, byte_tokenizer
from tests.support.stack import stack
from tests.support.toys import toy_stages

WIDTH = 280
_TAGS = ("<tool_call>", "</tool_call>", "<think>", "</think>")
_SPECIAL = ("<|python_tag|>", "[TOOL_CALLS]", "[ARGS]", "<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>")
_SPECIAL += ("[CALL_ID]", "<|tool_call>", "<tool_call|>", '<|"|>', "<|channel>", "<channel|>")


def _template(calls, clue=""):
    """Returns a chat template. `calls` is the Jinja that writes the tool calls of the message `m`."""
    return (
        f"{{# {clue} #}}{{{{ bos_token }}}}{{% if tools %}}[tools]"
        f"{{{{ '' if hides_descriptions else tools | tojson }}}}{{% endif %}}"
        "{% for m in messages %}[{{ m.role }}]"
        "{% if m.reasoning_content %}<think>\n{{ m.reasoning_content }}\n{{ '</' + 'think>' }}\n\n{% endif %}"
        f"{{{{ m.content }}}}{{% if m.tool_calls %}}{calls}{{% endif %}}"
        "{% if m.role == 'assistant' %}{{ eos_token }}{% endif %}{% endfor %}"
        "{% if add_generation_prompt %}[assistant]{{ opening }}"
        "{% if enable_thinking is false %}<think>{{ '</' + 'think>' }}{% endif %}{% endif %}"
    )


_EACH_CALL = "{% for c in m.tool_calls %}"
_SHORT_ID = "{% if c.id | length != 9 %}{{ raise_exception('An id has 9 characters.') }}{% endif %}"
_HERMES = _EACH_CALL + "{{ '\n' if m.content or not loop.first }}"
_HERMES += "<tool_call>\n{{ c.function | tojson }}\n</tool_call>{% endfor %}"
_NAMED = "[TOOL_CALLS]{{ c.function.name }}[ARGS]{{ c.function.arguments | tojson }}{% endfor %}"
_LISTED = _EACH_CALL + _SHORT_ID + "{{ c.function | tojson }}{{ ']' if loop.last else ', ' }}{% endfor %}"
_IN_TAGS = (
    _EACH_CALL + "{{ '\n' if m.content or not loop.first }}<tool_call>\n<function={{ c.function.name }}>\n"
)
_IN_TAGS += (
    "{% for k, v in c.function.arguments | items %}<parameter={{ k }}>\n{{ v }}\n</parameter>\n{% endfor %}"
)
_IN_TAGS += "</function>\n</tool_call>{% endfor %}"
_QUOTED = (
    _EACH_CALL
    + "<|tool_call>call:{{ c.function.name }}{{ '{' }}{% for k, v in c.function.arguments | items %}"
)
_QUOTED += '{{ k }}:<|"|>{{ v }}<|"|>{% endfor %}}<tool_call|>{% endfor %}'
TEMPLATES = {
    "qwen3.5": _template(_IN_TAGS, "</think>"),
    "gemma4": _template(_QUOTED, "<channel|>"),
    "qwen": _template(_HERMES, '"arguments" </think>'),
    "llama": _template(
        "{% if m.tool_calls | length > 1 %}{{ raise_exception('One call.') }}{% endif %}" + _EACH_CALL
        + '{"name": "{{ c.function.name }}", "parameters": {{ c.function.arguments | tojson }}}{% endfor %}',
        "<|start_header_id|>",
    ),
    "mistral": _template(_EACH_CALL + _SHORT_ID + _NAMED),
    "mistral 3.2": _template(_EACH_CALL + _SHORT_ID + _NAMED.replace("[ARGS]", "[CALL_ID]{{ c.id }}[ARGS]")),
    "apriel": _template("<tool_calls>[" + _LISTED.replace(_SHORT_ID, "") + "</tool_calls>", "<tool_call>"),
    "mistral 7b": _template("[TOOL_CALLS] [" + _LISTED),
    "mistral nemo": _template("[TOOL_CALLS][" + _LISTED),
}  # fmt: skip


def family_tokenizer(family):
    """Returns a byte tokenizer with a family's markers and template. With None, it knows no tools."""
    tokenizer = byte_tokenizer()
    if family:
        tokenizer.add_tokens(
            [AddedToken(tag, special=tag in _SPECIAL, normalized=False) for tag in _TAGS + _SPECIAL]
        )
        tokenizer.chat_template = TEMPLATES[family]
    return tokenizer


def call_format_of(template):
    """Returns the first call format whose clues are all in a template's source, without probing it."""
    return next((known for known in CALL_FORMATS if all(clue in template for clue in known.clues)), None)


def _next_byte_of_closing_tag(history, tag=b"\n</parameter>\n"):
    written = max(size for size in range(len(tag)) if history[len(history) - size :] == list(tag[:size]))
    return tag[written]


@contextlib.contextmanager
def scripted_server(family, context=4096, **options):
    """Yields a client of a server whose next answer is set by `api.say`.

    Where a grammar forbids the scripted token, the model closes whatever is open, or else ends.
    """
    tokenizer = family_tokenizer(family)
    script = SimpleNamespace(tokens=[], prompt=[])
    preferences = np.zeros(WIDTH)
    preferences[[ord("1"), ord("]"), ord("}"), ord('"'), EOS]] = [1, 2, 3, 4, 5]
    if family == "gemma4":
        preferences[tokenizer.convert_tokens_to_ids('<|"|>')] = 4.5

    def logits(history):
        row = preferences.copy()
        position = len(history) - len(script.prompt)
        if family == "qwen3.5":
            row[_next_byte_of_closing_tag(history)] = 4.5
        if 0 <= position < len(script.tokens):
            row[script.tokens[position]] = 50
        return row

    def say(*parts):
        """Sets the next answer. A part given as bytes is spelled out, even if it has its own token."""
        encode = tokenizer.backend_tokenizer.encode
        runs = (
            part if isinstance(part, bytes) else encode(part, add_special_tokens=False).ids for part in parts
        )
        script.tokens = [token for run in runs for token in run]

    drafter, verifier = toy_stages(logits, logits, WIDTH, blocks=context // 2, block_size=16, context=context)
    handle = verifier.handle

    def record_prompt(call):
        script.prompt = next((item.tokens for item in call.scheduled if item.sampling), script.prompt)
        return handle(call)

    verifier.handle = record_prompt
    with stack(drafter, verifier, tokenizer=tokenizer, width=WIDTH, **options) as api:
        api.say = say
        api.script = script
        api.prompt = lambda: tokenizer.decode(script.prompt)
        yield api


@contextlib.contextmanager
def replying_server(reply, context=2**17):
    """Yields a client of a server that answers each prompt with `reply(prompt)`, several at once."""
    tokenizer = family_tokenizer("qwen")
    cue = list(b"[assistant]")
    no_thought = tokenizer.convert_tokens_to_ids(["<think>", "</think>"])

    @cache
    def answer_to(prompt):
        return [*tokenizer.encode(reply(tokenizer.decode(prompt)), add_special_tokens=False), EOS]

    def logits(history):
        ends = (end for end in range(len(history), 0, -1) if history[end - len(cue) : end] == cue)
        row = np.zeros(WIDTH)
        if end := next(ends, None):
            if history[end : end + len(no_thought)] == no_thought:
                end += len(no_thought)
            row[answer_to(tuple(history[:end]))[len(history) - end :][:1]] = 50
        return row

    stages = toy_stages(logits, logits, WIDTH, blocks=context // 64, block_size=256, context=context)
    with stack(*stages, tokenizer=tokenizer, width=WIDTH) as api:
        yield api
