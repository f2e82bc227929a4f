"""How the tokens of one choice are to be turned into its answer."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.tools.markers import Markers
from deployments.api.tools.output_parser import Syntax
from inference.text import Detokenizer, special_tokens


class Echo(NamedTuple):
    text: str
    by_token: list[str]

    @classmethod
    def of(
        cls, tokenizer: Any, tokens: list[int], sent: str | None = None, show_special: bool = False
    ) -> "Echo":
        """A prompt that was `sent` as text comes back as it was, with any special tokens in it."""
        detokenizer, special, by_token, length = Detokenizer(tokenizer), special_tokens(tokenizer), [], 0
        for token in tokens:
            spelling = special.get(token)
            if spelling and (show_special if sent is None else sent.startswith(spelling, length)):
                by_token.append(detokenizer.flush() + spelling)
            else:
                by_token.append(detokenizer.add(token))
            length += len(by_token[-1])
        by_token[-1] += detokenizer.flush()
        return cls("".join(by_token) if sent is None else sent, by_token)


@dataclass(frozen=True)
class Reading:
    markers: Markers = field(default_factory=Markers)
    syntax: Syntax = field(default_factory=Syntax)
    echo: Echo | None = None
    show_special: bool = False
    include_stop: bool = False
    keep_reasoning: bool = True
    by_token: bool = True  # whether anything needs to know where each token's text lies

    @classmethod
    def of(cls, body: Completion | ChatCompletion, markers: Markers, syntax: Syntax) -> "Reading":
        keep_reasoning = isinstance(body, Completion) or body.include_reasoning is not False
        scored = body.logprobs is not None if isinstance(body, Completion) else body.logprobs
        by_token = bool(scored or body.stops or body.stream_options.mark_drafts or syntax.reasoning)
        return cls(
            markers,
            syntax,
            None,
            not body.skip_special_tokens,
            body.include_stop_str_in_output,
            keep_reasoning,
            by_token,
        )
