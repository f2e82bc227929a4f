"""One choice of a response: its tokens become text, up to a stop string."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from deployments.api.answer.reading import Echo, Reading
from deployments.api.tools.reply import Part, Reply
from deployments.lanes import Times
from inference.text import Detokenizer, StopFilter, special_tokens
from protocol import Output, Request, Score

_DECODED_TOGETHER = 256  # tokens, at most, so that the event loop is never held for long


@dataclass(frozen=True, slots=True)
class Piece:
    """A token, and where its text lies in the choice's."""

    token: int
    start: int
    end: int
    drafted: bool
    score: Score | None


@dataclass(frozen=True)
class Delta:
    text: str
    start: int
    pieces: list[Piece]
    finish: str | None
    parts: Sequence[Part] = ()  # all of it, with any reasoning and calls; `text` is then only the rest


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
        self._filter = StopFilter(list({*stops, *map(reading.markers.marked, stops)}), reading.include_stop)
        self._reply = Reply(reading.syntax, reading.markers)
        self._scores: dict[int, Score] = {}
        self._pieces: deque[Piece] = deque()
        self._text = ""  # safe to send, and not yet taken
        self._decoded = self._taken = 0  # in characters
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

    def _add_tokens(self, output: Output) -> int:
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
        self._text += self._filter.add(text) if self.tokens > self._request.sampling.min_tokens else text

    def _before_the_first_token(self, output: Output) -> None:
        # The last token of a prompt is always computed, for its logits.
        self.cached = min(self.cached + output.cached, len(self._request.tokens) - 1)
        if self._reading.echo and output.tokens:
            self._echo_prompt(self._reading.echo)

    def _end(self, reason: str) -> None:
        """Lets out the text that was held back, which may yet complete a stop string."""
        self._text += self._filter.add(self._detokenizer.flush()) + self._filter.flush()
        self.finish = reason if self._generate else "length"

    def add(self, output: Output) -> None:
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
        """Whether a token belongs with the text taken so far."""
        begun = piece.start < self._taken
        if not self._ended:
            return begun and piece.end <= self._taken
        return begun or not self._filter.stopped  # a token inside a stop string never does

    def take(self) -> Delta | None:
        """What has become final since the last call."""
        self._decode()
        if self._ended or not (self._text or self.finish):
            return None
        text, start = self._text, self._taken
        self._text = ""
        self._taken += len(text)
        self._ended = self.finish is not None
        pieces = []
        while self._pieces and self._is_final(self._pieces[0]):
            pieces.append(self._pieces.popleft())
        parts = self._reply.add(text, self._ended)
        self.reasoning_tokens += sum(piece.start < self._reply.reasoning_end for piece in pieces)
        if not self._reading.keep_reasoning:
            parts = [part for part in parts if part.block.kind != "reasoning"]
        if self.finish == "stop" and self._reply.calls and not self._reply.unfinished_call:
            self.finish = "tool_calls"
        content = "".join(part.text for part in parts if part.block.kind == "text")
        return Delta(content, start, pieces, self.finish, parts)

    def marked(self, delta: Delta) -> list[tuple[str, bool]]:
        """A delta's text in runs, each with whether its token was drafted."""
        runs, unmarked, position = [], delta.text, delta.start
        for piece in (*delta.pieces, *self._pieces):  # the text may end inside a token that is not yet final
            length = max(piece.end - position, 0)
            run, unmarked = unmarked[:length], unmarked[length:]
            if run:
                runs.append((run, piece.drafted))
                position += len(run)
        if unmarked:  # let out at the end, by no token in particular
            runs.append((unmarked, False))
        return runs
