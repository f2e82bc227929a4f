"""How each family of models writes tool calls and reasoning. To add a family, list it in a table here.

The grammar that constrains a call and the parser that reads it are both built from these descriptions.
"""

from dataclasses import dataclass
from typing import Literal

NAME = "NAME"  # In a call's head, this stands for the tool's name.
Notation = Literal["json", "tags", "gemma"]  # how arguments are written; see argument_rules.py
PARAMETER_START, PARAMETER_END = "<parameter=", "\n</parameter>\n"
GEMMA_QUOTE = '<|"|>'


@dataclass(frozen=True)
class CallFormat:
    """How one family writes tool calls.

    Two calls are written as: opener first head ARGUMENTS tail between head ARGUMENTS tail last
    """

    clues: tuple[str, ...]  # A chat template of this family holds all of these strings.
    opener: str  # If it is empty, an answer is either a call or text, and never both.
    head: str  # what comes before a call's arguments, with NAME for the tool's name
    tail: str = ""  # what comes after a call's arguments
    first: str = ""  # what comes between the opener and the first call
    between: str | None = None  # It is None if an answer can have only one call.
    last: str = ""  # what comes after the last call
    optional_start: str = ""  # what may come before a call, in a format that has no opener
    id_length: int = 0  # the length of a call's id, if the template requires a certain length
    notation: Notation = "json"
    after_head: str = ""  # how the arguments begin, if nothing else shows where the tool's name ends
    after_id: str = ""  # what follows the call's id, if the model writes an id after the head
    ends_reasoning: bool = False  # whether a call may open before the reasoning has been closed

    def head_for(self, name: str) -> str:
        return self.head.replace(NAME, name)


_JSON_HEAD = '{"name": "NAME", "arguments": '
# Qwen2.5 and Qwen3 use this format. A model that has no format of its own is told to use it too.
HERMES = CallFormat(
    ("<tool_call>", '"arguments"'),
    "<tool_call>",
    f"\n{_JSON_HEAD}",
    "}\n</tool_call>",
    between="\n<tool_call>",
)
_MISTRAL = "[TOOL_CALLS]"
CALL_FORMATS = (
    CallFormat(  # Qwen3.5 and Qwen3-Coder
        ("<tool_call>", "<function=", PARAMETER_START), "<tool_call>", "\n<function=NAME>\n",
        "</function>\n</tool_call>", between="\n<tool_call>", notation="tags", ends_reasoning=True,
    ),
    CallFormat(  # Gemma 4
        ("<|tool_call>call:", GEMMA_QUOTE), "<|tool_call>", "call:NAME", "<tool_call|>",
        between="<|tool_call>", notation="gemma", after_head="{",
    ),
    CallFormat(("<tool_calls>[",), "<tool_calls>", _JSON_HEAD, "}", "[", ", ", "]</tool_calls>"),  # Apriel
    HERMES,
    CallFormat(  # Llama 3.1 to 3.3
        ("<|start_header_id|>", '"parameters"'), "", '{"name": "NAME", "parameters": ', "}",
        optional_start="<|python_tag|>",
    ),
    CallFormat(  # Mistral Small 3.2
        (_MISTRAL, "[CALL_ID]"), _MISTRAL, "NAME[CALL_ID]", between=_MISTRAL, id_length=9, after_id="[ARGS]",
    ),
    CallFormat((_MISTRAL, "[ARGS]"), _MISTRAL, "NAME[ARGS]", between=_MISTRAL, id_length=9),  # since 2025
    CallFormat((f"{_MISTRAL} [",), _MISTRAL, _JSON_HEAD, "}", " [", ", ", "]", id_length=9),  # 7B v0.3
    CallFormat((f"{_MISTRAL}[",), _MISTRAL, _JSON_HEAD, "}", "[", ", ", "]", id_length=9),  # Nemo
)  # fmt: skip


@dataclass(frozen=True)
class ReasoningFormat:
    """The markers between which one family writes its reasoning."""

    opener: str
    closer: str


REASONING_FORMATS = (
    ReasoningFormat("<think>", "</think>"),
    ReasoningFormat("[THINK]", "[/THINK]"),
    ReasoningFormat("<|channel>thought\n", "<channel|>"),
)

# The fill-in-the-middle tokens that come before the prefix, before the suffix, and after both.
FIM_FORMATS = (
    ("<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>"),  # Qwen, CodeGemma
    ("<fim_prefix>", "<fim_suffix>", "<fim_middle>"),  # StarCoder, Granite
    ("<｜fim▁begin｜>", "<｜fim▁hole｜>", "<｜fim▁end｜>"),  # DeepSeek
    ("▁<PRE>", "▁<SUF>", "▁<MID>"),  # Code Llama
)
# These tokens also end a fill-in-the-middle answer.
FIM_END_TOKENS = (
    "<|endoftext|>",
    "<|fim_pad|>",
    "<|file_sep|>",
    "<|file_separator|>",
    "<file_sep>",
    "▁<EOT>",
)


def reasoning_format_of(template: str) -> ReasoningFormat | None:
    """Returns the reasoning format whose closer occurs in a chat template's source, if any does."""
    return next((known for known in REASONING_FORMATS if known.closer in template), None)
