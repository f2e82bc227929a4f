"""One choice of a response: its tokens become text, up to a stop string."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from deployments.api.answer.reading import Echo, Reading
from deployments.api.tools.content import Content, Span
from deployments.api.tools.output_parser import OutputParser, Part
from deployments.lanes import Times
from inference.text import Detokenizer, special_tokens
from protocol.messages import Request, RequestOutput, TokenLogprobs

_DECODED_TOGETHER = 256  # tokens, at most, so that the event loop is never held for long


@dataclass(frozen=True, slots=True)
class Piece:
    """A token, and where its text lies in the choice's."""

    token: int
    start: int
    end: int
    drafted: bool
    score: TokenLogprobs | None


@dataclass(frozen=True)
class Delta:
    """What has become final of a choice since the last delta."""

    text: str  # of the content
    spans: list[Span]  # the same, with where it lies in all that the model wrote
    pieces: list[Piece]  # the content's tokens
    finish: str | None
    parts: Sequence[Part]  # all of it, with any reasoning and calls


class Choice:
    """Takes output as fast as it comes, so a slow reader holds only text, and no KV."""

    def __init__(
        self,
        tokenizer: Any,
        request: Request,
        stops: list[str],
        *,
        continues: bool,
        echo: bool,
        generate: bool = True,
        reading: Reading | None = None,
    ) -> None:
        """A completion `continues` its prompt's text, which may decide its first space."""
        self._reading = reading = reading or Reading(
            echo=Echo.of(tokenizer, request.tokens) if echo else None
        )
        self._request, self._generate = request, generate
        self._detokenizer = Detokenizer(tokenizer, request.tokens if continues else ())
        special = special_tokens(tokenizer) if reading.show_special else {}
        self._not_decoded = special | dict(reading.markers.stand_ins) | dict.fromkeys(request.end_tokens, "")
        self._undecoded: list[int] = []  # unless it is read by token
        self._has_stops = bool(stops)
        self._content = Content(list({*stops, *map(reading.markers.marked, stops)}), reading.include_stop)
        self._filter = self._content.filter
        self._reply = OutputParser(reading.syntax, reading.markers, self._content)
        self._scores: dict[int, TokenLogprobs] = {}
        self._pieces: deque[Piece] = deque()
        self._text = ""  # decoded, and not yet split into parts
        self._parts: list[Part] = []  # not yet taken
        self._decoded = 0  # in characters
        self._ended = False
        self.finish: str | None = None
        self.times = Times()
        self.tokens = self.accepted = self.rejected = self.cached = self.reasoning_tokens = 0

    @property
    def stop_string(self) -> str | None:
        return self._filter.stop and self._reading.markers.spelled(self._filter.stop)

    @property
    def untaken(self) -> int:
        """Tokens that `take` would give one by one."""
        return len(self._pieces)

    def _note(self, token: int, text: str, position: int, drafted: bool) -> None:
        start, self._decoded = self._decoded, self._decoded + len(text)
        self._pieces.append(Piece(token, start, self._decoded, drafted, self._scores.pop(position, None)))

    def _echo_prompt(self, echo: Echo) -> None:
        if self._request.sampling.score_prompt:
            for position, (token, text) in enumerate(zip(self._request.tokens, echo.by_token, strict=True)):
                self._note(token, text, position, False)
        self._text, self._decoded = echo.text, len(echo.text)
        self._split(may_stop=False)

    def _split(self, may_stop: bool = True, at_end: bool = False) -> None:
        """Splits the text so far into reasoning, content and calls."""
        text, self._text, self._content.may_stop = self._text, "", may_stop
        self._parts += self._reply.add(text, at_end)

    def _text_of(self, token: int) -> str:
        if token in self._request.end_tokens:
            return ""
        if token in self._not_decoded:
            return self._detokenizer.flush() + self._not_decoded[token]
        return self._detokenizer.add(token)

    def _decode(self) -> None:
        tokens, self._undecoded = self._undecoded, []
        if tokens and self._not_decoded.keys().isdisjoint(tokens):
            self._text += self._detokenizer.extend(tokens)
        else:
            self._text += "".join(map(self._text_of, tokens))

    def _add_tokens(self, output: RequestOutput) -> int:
        """Returns how many were used: none after a stop string."""
        if not self._reading.by_token:
            self._undecoded += output.tokens
            self.tokens += len(output.tokens)
            if output.finish or len(self._undecoded) >= _DECODED_TOGETHER:
                self._decode()
            return len(output.tokens)
        for used, token in enumerate(output.tokens, 1):
            self._add_token(token, drafted=used <= output.accepted)
            if self._filter.stopped:
                return used
        return len(output.tokens)

    def _add_token(self, token: int, drafted: bool) -> None:
        text = self._text_of(token)
        self._note(token, text, len(self._request.tokens) + self.tokens, drafted)
        self.tokens += 1
        self._text += text
        if self._has_stops:
            self._split(may_stop=self.tokens > self._request.sampling.min_tokens)

    def _before_the_first_token(self, output: RequestOutput) -> None:
        # The last token of a prompt is always computed, for its logits.
        self.cached = min(self.cached + output.cached, len(self._request.tokens) - 1)
        if self._reading.echo and output.tokens:
            self._echo_prompt(self._reading.echo)

    def _end(self, reason: str) -> None:
        """Lets out the text that was held back, which may yet complete a stop string."""
        self._text += self._detokenizer.flush()
        if self._has_stops:
            self._split(at_end=True)
        self.finish = reason if self._generate else "length"

    def add(self, output: RequestOutput) -> None:
        if output.scores:
            self._scores.update((score.position, score) for score in output.scores)
        if not self.tokens:
            self._before_the_first_token(output)
        used = self._add_tokens(output) if self._generate else 0
        accepted = min(output.accepted, used)  # those after a stop string count as rejected
        self.accepted += accepted
        self.rejected += output.rejected + output.accepted - accepted
        if output.finish and not self._filter.stopped:
            self._end(output.finish)
        if self._filter.stopped:
            self.finish = "stop"

    def _is_final(self, piece: Piece) -> bool:
        """Whether a token belongs with the text that has been let out so far."""
        begun = piece.start < self._reply.settled
        if not self._ended:
            return begun and piece.end <= self._reply.settled
        return begun or not self._filter.stopped  # a token inside a stop string never does

    def _take_pieces(self) -> list[Piece]:
        pieces = []
        while self._pieces and self._is_final(self._pieces[0]):
            pieces.append(self._pieces.popleft())
        self.reasoning_tokens += sum(piece.start < self._reply.reasoning_end for piece in pieces)
        if self._reading.syntax.reasoning or self._reading.syntax.calls:
            return [piece for piece in pieces if self._content.has(piece.start, piece.end)]
        return pieces

    def take(self) -> Delta | None:
        """What has become final since the last call."""
        if self._ended:
            return None
        self._decode()
        self._ended = self.finish is not None
        self._split(at_end=self._ended)
        if not (self._parts or self._ended):
            return None
        parts, self._parts = self._parts, []
        if not self._reading.keep_reasoning:
            parts = [part for part in parts if part.block.kind != "reasoning"]
        if self.finish == "stop" and self._reply.calls and not self._reply.unfinished_call:
            self.finish = "tool_calls"
        text = "".join(part.text for part in parts if part.block.kind == "text")
        return Delta(text, self._content.take(), self._take_pieces(), self.finish, parts)

    def marked(self, delta: Delta) -> list[tuple[str, bool]]:
        """A delta's text in runs, each with whether its token was drafted."""
        runs, pieces = [], chain(delta.pieces, self._pieces)  # its last token may not be final yet
        piece = next(pieces, None)
        for position, text in delta.spans:
            while text:
                while piece and piece.end <= position:
                    piece = next(pieces, None)
                # Text that is let out at the end belongs to no token in particular.
                length = min(piece.end - position, len(text)) if piece else len(text)
                if run := self._reading.markers.shown(text[:length]):
                    runs.append((run, bool(piece and piece.drafted)))
                position, text = position + length, text[length:]
        return runs
