"""How each family of models writes tool calls and reasoning. To add one, list it in a table here.

The grammar that constrains a call and the parser that reads it are both built from these descriptions.
"""

from dataclasses import dataclass
from typing import Literal

NAME = "NAME"  # stands for the tool's, in a head
Notation = Literal["json", "tags", "gemma"]  # of arguments; see argument_rules.py
PARAMETER_START, PARAMETER_END = "<parameter=", "\n</parameter>\n"
GEMMA_QUOTE = '<|"|>'


@dataclass(frozen=True)
class CallFormat:
    """Calls are written: opener first (head arguments tail), with `between` them, and then `last`."""

    clues: tuple[str, ...]  # a chat template that has them all is of this family
    opener: str  # if there is none, an answer is either a call or text
    head: str
    tail: str = ""
    first: str = ""
    between: str | None = None  # None if there can only be one call
    last: str = ""
    optional_start: str = ""  # where there is no opener, what may come before a call
    id_length: int = 0  # if the template insists on one
    notation: Notation = "json"
    after_head: str = ""  # how the arguments begin, if only that shows where the tool's name ends
    after_id: str = ""  # if the model writes the call's id after its head, what follows that
    ends_reasoning: bool = False  # whether a call may open before the reasoning has been closed

    def head_for(self, name: str) -> str:
        return self.head.replace(NAME, name)


_JSON_HEAD = '{"name": "NAME", "arguments": '
HERMES = CallFormat(  # Qwen2.5 and Qwen3; also what a model with no format of its own is told to write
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
    opener: str
    closer: str


REASONING_FORMATS = (
    ReasoningFormat("<think>", "</think>"),
    ReasoningFormat("[THINK]", "[/THINK]"),
    ReasoningFormat("<|channel>thought\n", "<channel|>"),
)

# Fill in the middle: what comes before the prefix, before the suffix, and after both.
MIDDLE_FORMATS = (
    ("<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>"),  # Qwen, CodeGemma
    ("<fim_prefix>", "<fim_suffix>", "<fim_middle>"),  # StarCoder, Granite
    ("<｜fim▁begin｜>", "<｜fim▁hole｜>", "<｜fim▁end｜>"),  # DeepSeek
    ("▁<PRE>", "▁<SUF>", "▁<MID>"),  # Code Llama
)
MIDDLE_ENDS = ("<|endoftext|>", "<|fim_pad|>", "<|file_sep|>", "<|file_separator|>", "<file_sep>", "▁<EOT>")


def call_format_of(template: str) -> CallFormat | None:
    return next((known for known in CALL_FORMATS if all(clue in template for clue in known.clues)), None)


def reasoning_format_of(template: str) -> ReasoningFormat | None:
    return next((known for known in REASONING_FORMATS if known.closer in template), None)
