"""A server whose model says what the test dictates, with a template like each family's."""

import contextlib
from functools import cache
from types import SimpleNamespace

import numpy as np
from tokenizers import AddedToken

from tests.support.models import EOS, byte_tokenizer
from tests.support.stack import stack
from tests.support.toys import toy_stages

WIDTH = 280
_TAGS = ("<tool_call>", "</tool_call>", "<think>", "</think>")
_SPECIAL = ("<|python_tag|>", "[TOOL_CALLS]", "[ARGS]", "<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>")
_SPECIAL += ("[CALL_ID]", "<|tool_call>", "<tool_call|>", '<|"|>', "<|channel>", "<channel|>")


def _template(calls, clue=""):
    """`calls` writes those of the message m."""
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


_EACH = "{% for c in m.tool_calls %}"
_SHORT_ID = "{% if c.id | length != 9 %}{{ raise_exception('An id has 9 characters.') }}{% endif %}"
_HERMES = _EACH + "{{ '\n' if m.content or not loop.first }}"
_HERMES += "<tool_call>\n{{ c.function | tojson }}\n</tool_call>{% endfor %}"
_NAMED = "[TOOL_CALLS]{{ c.function.name }}[ARGS]{{ c.function.arguments | tojson }}{% endfor %}"
_LISTED = _EACH + _SHORT_ID + "{{ c.function | tojson }}{{ ']' if loop.last else ', ' }}{% endfor %}"
_IN_TAGS = _EACH + "{{ '\n' if m.content or not loop.first }}<tool_call>\n<function={{ c.function.name }}>\n"
_IN_TAGS += (
    "{% for k, v in c.function.arguments | items %}<parameter={{ k }}>\n{{ v }}\n</parameter>\n{% endfor %}"
)
_IN_TAGS += "</function>\n</tool_call>{% endfor %}"
_QUOTED = (
    _EACH + "<|tool_call>call:{{ c.function.name }}{{ '{' }}{% for k, v in c.function.arguments | items %}"
)
_QUOTED += '{{ k }}:<|"|>{{ v }}<|"|>{% endfor %}}<tool_call|>{% endfor %}'
TEMPLATES = {
    "qwen3.5": _template(_IN_TAGS, "</think>"),
    "gemma4": _template(_QUOTED, "<channel|>"),
    "qwen": _template(_HERMES, '"arguments" </think>'),
    "llama": _template(
        "{% if m.tool_calls | length > 1 %}{{ raise_exception('One call.') }}{% endif %}" + _EACH
        + '{"name": "{{ c.function.name }}", "parameters": {{ c.function.arguments | tojson }}}{% endfor %}',
        "<|start_header_id|>",
    ),
    "mistral": _template(_EACH + _SHORT_ID + _NAMED),
    "mistral 3.2": _template(_EACH + _SHORT_ID + _NAMED.replace("[ARGS]", "[CALL_ID]{{ c.id }}[ARGS]")),
    "apriel": _template("<tool_calls>[" + _LISTED.replace(_SHORT_ID, "") + "</tool_calls>", "<tool_call>"),
    "mistral 7b": _template("[TOOL_CALLS] [" + _LISTED),
    "mistral nemo": _template("[TOOL_CALLS][" + _LISTED),
}  # fmt: skip


def family_tokenizer(family):
    """With no family, it has no markers, and a template that knows no tools."""
    tokenizer = byte_tokenizer()
    if family:
        tokenizer.add_tokens(
            [AddedToken(tag, special=tag in _SPECIAL, normalized=False) for tag in _TAGS + _SPECIAL]
        )
        tokenizer.chat_template = TEMPLATES[family]
    return tokenizer


def _closing_tag(history, tag=b"\n</parameter>\n"):
    """Its next byte."""
    return tag[max(done for done in range(len(tag)) if history[len(history) - done :] == list(tag[:done]))]


@contextlib.contextmanager
def scripted_server(family, context=4096, **options):
    """`say` sets the next answer. Where a grammar forbids it, the model closes what is open, or else ends."""
    tokenizer, script = family_tokenizer(family), SimpleNamespace(tokens=[], prompt=[])
    preferences = np.zeros(WIDTH)
    preferences[[ord("1"), ord("]"), ord("}"), ord('"'), EOS]] = [1, 2, 3, 4, 5]
    if family == "gemma4":
        preferences[tokenizer.convert_tokens_to_ids('<|"|>')] = 4.5

    def logits(history):
        row, at = preferences.copy(), len(history) - len(script.prompt)
        if family == "qwen3.5":
            row[_closing_tag(history)] = 4.5
        if 0 <= at < len(script.tokens):
            row[script.tokens[at]] = 50
        return row

    def say(*parts):
        """Bytes are spelled out even where there is a token for them."""
        encode = tokenizer.backend_tokenizer.encode
        runs = (
            part if isinstance(part, bytes) else encode(part, add_special_tokens=False).ids for part in parts
        )
        script.tokens = [token for run in runs for token in run]

    drafter, verifier = toy_stages(logits, logits, WIDTH, blocks=context // 2, block_size=16, context=context)
    handle = verifier.handle

    def noting_the_prompt(call):
        script.prompt = next((feed.tokens for feed in call.scheduled if feed.sampling), script.prompt)
        return handle(call)

    verifier.handle = noting_the_prompt
    with stack(drafter, verifier, tokenizer=tokenizer, width=WIDTH, **options) as api:
        api.say, api.script, api.prompt = say, script, lambda: tokenizer.decode(script.prompt)
        yield api


@contextlib.contextmanager
def replying_server(reply, context=2**17):
    """For several requests at once. Its model answers each prompt with the text that `reply` gives for it."""
    tokenizer, cue = family_tokenizer("qwen"), list(b"[assistant]")
    no_thought = tokenizer.convert_tokens_to_ids(["<think>", "</think>"])

    @cache
    def answer_to(prompt):
        return [*tokenizer.encode(reply(tokenizer.decode(prompt)), add_special_tokens=False), EOS]

    def logits(history):
        ends = (end for end in range(len(history), 0, -1) if history[end - len(cue) : end] == cue)
        row = np.zeros(WIDTH)
        if end := next(ends, None):
            end += len(no_thought) * (history[end : end + len(no_thought)] == no_thought)
            row[answer_to(tuple(history[:end]))[len(history) - end :][:1]] = 50
        return row

    stages = toy_stages(logits, logits, WIDTH, blocks=context // 64, block_size=256, context=context)
    with stack(*stages, tokenizer=tokenizer, width=WIDTH) as api:
        yield api
