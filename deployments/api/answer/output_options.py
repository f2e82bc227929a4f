"""The options that say how one choice's tokens become its answer."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.tools.markers import Markers
from deployments.api.tools.output_parser import OutputSyntax
from inference.text import Detokenizer, special_tokens


class Echo(NamedTuple):
    """A prompt as `echo` returns it: its whole text, and the text of each token."""

    text: str
    by_token: list[str]

    @classmethod
    def of(
        cls, tokenizer: Any, tokens: list[int], sent: str | None = None, show_special: bool = False
    ) -> "Echo":
        """Decodes a prompt. One that was `sent` as text comes back unchanged, special tokens included."""
        detokenizer = Detokenizer(tokenizer)
        special = special_tokens(tokenizer)
        by_token = []
        length = 0
        for token in tokens:
            spelling = special.get(token, "")
            is_shown = show_special if sent is None else sent.startswith(spelling, length)
            if spelling and is_shown:
                by_token.append(detokenizer.flush() + spelling)
            else:
                by_token.append(detokenizer.add(token))
            length += len(by_token[-1])
        by_token[-1] += detokenizer.flush()
        return cls("".join(by_token) if sent is None else sent, by_token)


@dataclass(frozen=True)
class OutputOptions:
    """What to look for in a choice's text, and what to show of it."""

    markers: Markers = field(default_factory=Markers)
    syntax: OutputSyntax = field(default_factory=OutputSyntax)
    echo: Echo | None = None
    show_special: bool = False
    include_stop: bool = False
    keep_reasoning: bool = True
    by_token: bool = True  # whether anything needs to know where each token's text lies

    @classmethod
    def of(cls, body: Completion | ChatCompletion, markers: Markers, syntax: OutputSyntax) -> "OutputOptions":
        keep_reasoning = isinstance(body, Completion) or body.include_reasoning is not False
        has_logprobs = body.logprobs is not None if isinstance(body, Completion) else body.logprobs
        by_token = bool(has_logprobs or body.stops or body.stream_options.mark_drafts or syntax.reasoning)
        return cls(
            markers,
            syntax,
            show_special=not body.skip_special_tokens,
            include_stop=body.include_stop_str_in_output,
            keep_reasoning=keep_reasoning,
            by_token=by_token,
        )
