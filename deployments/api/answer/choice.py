"""Turns the tokens of one choice of a response into text, up to a stop string."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from deployments.api.answer.output_options import Echo, OutputOptions
from deployments.api.tools.content import ContentFilter, ContentSpan
from deployments.api.tools.output_parser import OutputParser, Part
from deployments.lanes import SequenceTimes
from inference.text import Detokenizer, special_tokens
from protocol.messages import Request, RequestOutput, TokenLogprobs

# Tokens are decoded once this many have gathered, so that decoding never holds the event loop for long.
_MAX_UNDECODED = 256


@dataclass(frozen=True, slots=True)
class DecodedToken:
    """A token, and the range of characters that it has in its choice's text."""

    id: int
    start: int
    end: int
    drafted: bool
    score: TokenLogprobs | None


@dataclass(frozen=True)
class Delta:
    """The part of a choice that has become final since the last delta."""

    text: str  # the content, which leaves out reasoning and tool calls
    spans: list[ContentSpan]  # the content again, with its positions in all that the model wrote
    tokens: list[DecodedToken]  # the content's tokens
    finish: str | None
    parts: Sequence[Part]  # everything, with any reasoning and tool calls


class Choice:
    """One choice of a response.

    It accepts output as fast as the lane sends it, so a slow reader holds text in the gateway but no KV.
    """

    def __init__(
        self,
        tokenizer: Any,
        request: Request,
        stops: list[str],
        options: OutputOptions,
        *,
        continues: bool,
        generate: bool,
    ) -> None:
        """`continues` is true for a text completion, whose prompt may decide whether it starts with a space.

        `generate` is false if `max_tokens` is 0. The one token that the stages write is then dropped.
        """
        self._request = request
        self._options = options
        self._generate = generate
        self._detokenizer = Detokenizer(tokenizer, request.tokens if continues else ())
        # These tokens bypass the detokenizer: special tokens that are shown, markers, and end tokens.
        special = special_tokens(tokenizer) if options.show_special else {}
        self._fixed_text = special | dict(options.markers.stand_ins) | dict.fromkeys(request.end_tokens, "")
        self._undecoded: list[int] = []  # It stays empty if `options.by_token` is set.
        self._has_stops = bool(stops)
        # The model may write a stop string with marker tokens, or spell it out.
        stop_forms = {*stops, *map(options.markers.marked, stops)}
        self._content = ContentFilter(list(stop_forms), options.include_stop)
        self._stop_filter = self._content.filter
        self._parser = OutputParser(options.syntax, options.markers, self._content)
        self._scores: dict[int, TokenLogprobs] = {}  # by position
        self._decoded_tokens: deque[DecodedToken] = deque()  # not yet taken
        self._text = ""  # decoded, and not yet parsed
        self._parts: list[Part] = []  # parsed, and not yet taken
        self._text_length = 0  # the characters decoded so far
        self._ended = False  # whether the last delta has been taken
        self.finish: str | None = None
        self.times = SequenceTimes()
        # These are the token counts for `usage`.
        self.tokens = self.accepted = self.rejected = self.cached = self.reasoning_tokens = 0

    @property
    def stop_string(self) -> str | None:
        """The stop string that ended this choice, if one did."""
        return self._stop_filter.stop and self._options.markers.spelled(self._stop_filter.stop)

    @property
    def untaken(self) -> int:
        """The number of decoded tokens that `take` has yet to return."""
        return len(self._decoded_tokens)

    def _record_token(self, token: int, text: str, position: int, drafted: bool) -> None:
        start = self._text_length
        self._text_length += len(text)
        score = self._scores.pop(position, None)
        self._decoded_tokens.append(DecodedToken(token, start, self._text_length, drafted, score))

    def _echo_prompt(self, echo: Echo) -> None:
        if self._request.sampling.score_prompt:
            for position, (token, text) in enumerate(zip(self._request.tokens, echo.by_token, strict=True)):
                self._record_token(token, text, position, drafted=False)
        self._text = echo.text
        self._text_length = len(echo.text)
        self._parse(may_stop=False)

    def _parse(self, may_stop: bool = True, at_end: bool = False) -> None:
        """Splits the text so far into reasoning, content and tool calls."""
        self._content.may_stop = may_stop
        text, self._text = self._text, ""
        self._parts += self._parser.add(text, at_end)

    def _text_of(self, token: int) -> str:
        if token in self._request.end_tokens:
            return ""
        if token in self._fixed_text:
            return self._detokenizer.flush() + self._fixed_text[token]
        return self._detokenizer.add(token)

    def _decode(self) -> None:
        tokens, self._undecoded = self._undecoded, []
        if tokens and self._fixed_text.keys().isdisjoint(tokens):
            self._text += self._detokenizer.extend(tokens)
        else:
            self._text += "".join(map(self._text_of, tokens))

    def _add_tokens(self, output: RequestOutput) -> int:
        """Adds an output's tokens, and returns how many were used. Those after a stop string are not."""
        if not self._options.by_token:
            self._undecoded += output.tokens
            self.tokens += len(output.tokens)
            if output.finish or len(self._undecoded) >= _MAX_UNDECODED:
                self._decode()
            return len(output.tokens)
        for used, token in enumerate(output.tokens, 1):
            self._add_token(token, drafted=used <= output.accepted)
            if self._stop_filter.stopped:
                return used
        return len(output.tokens)

    def _add_token(self, token: int, drafted: bool) -> None:
        text = self._text_of(token)
        self._record_token(token, text, len(self._request.tokens) + self.tokens, drafted)
        self.tokens += 1
        self._text += text
        if self._has_stops:
            self._parse(may_stop=self.tokens > self._request.sampling.min_tokens)

    def _before_the_first_token(self, output: RequestOutput) -> None:
        # The last token of a prompt is always computed, for its logits.
        self.cached = min(self.cached + output.cached, len(self._request.tokens) - 1)
        if self._options.echo and output.tokens:
            self._echo_prompt(self._options.echo)

    def _end(self, reason: str) -> None:
        """Flushes the text that was held back, which may still complete a stop string."""
        self._text += self._detokenizer.flush()
        if self._has_stops:
            self._parse(at_end=True)
        self.finish = reason if self._generate else "length"

    def add(self, output: RequestOutput) -> None:
        """Adds one output from the lane, and sets `finish` if the choice ends with it."""
        if output.scores:
            self._scores.update((score.position, score) for score in output.scores)
        if not self.tokens:
            self._before_the_first_token(output)
        used = self._add_tokens(output) if self._generate else 0
        accepted = min(output.accepted, used)  # Draft tokens after a stop string count as rejected.
        self.accepted += accepted
        self.rejected += output.rejected + output.accepted - accepted
        if output.finish and not self._stop_filter.stopped:
            self._end(output.finish)
        if self._stop_filter.stopped:
            self.finish = "stop"

    def _is_final(self, token: DecodedToken) -> bool:
        """Returns whether a token belongs to the text that has been released so far."""
        begun = token.start < self._parser.settled
        if not self._ended:
            return begun and token.end <= self._parser.settled
        return begun or not self._stop_filter.stopped  # A token inside a stop string is never sent.

    def _take_tokens(self) -> list[DecodedToken]:
        """Removes the tokens that are final, and returns those of them that are content."""
        tokens = []
        while self._decoded_tokens and self._is_final(self._decoded_tokens[0]):
            tokens.append(self._decoded_tokens.popleft())
        self.reasoning_tokens += sum(token.start < self._parser.reasoning_end for token in tokens)
        if self._options.syntax.reasoning or self._options.syntax.calls:
            return [token for token in tokens if self._content.has(token.start, token.end)]
        return tokens

    def take(self) -> Delta | None:
        """Returns what has become final since the last call, or None if nothing has."""
        if self._ended:
            return None
        self._decode()
        self._ended = self.finish is not None
        self._parse(at_end=self._ended)
        if not (self._parts or self._ended):
            return None
        parts, self._parts = self._parts, []
        if not self._options.keep_reasoning:
            parts = [part for part in parts if part.block.kind != "reasoning"]
        if self.finish == "stop" and self._parser.calls and not self._parser.unfinished_call:
            self.finish = "tool_calls"
        text = "".join(part.text for part in parts if part.block.kind == "text")
        return Delta(text, self._content.take(), self._take_tokens(), self.finish, parts)

    def draft_runs(self, delta: Delta) -> list[tuple[str, bool]]:
        """Splits a delta's text into runs, each with whether its token was drafted."""
        runs = []
        tokens = chain(delta.tokens, self._decoded_tokens)  # The text's last token may not be final yet.
        token = next(tokens, None)
        for position, text in delta.spans:
            while text:
                while token and token.end <= position:
                    token = next(tokens, None)
                # Text that is flushed at the end belongs to no token in particular.
                length = min(token.end - position, len(text)) if token else len(text)
                if run := self._options.markers.shown(text[:length]):
                    runs.append((run, bool(token and token.drafted)))
                position += length
                text = text[length:]
        return runs
