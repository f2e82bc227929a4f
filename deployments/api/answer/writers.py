"""An API's way of writing an answer, whole or as server-sent events. OpenAI's completions are here."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

from fastapi import Response

from deployments.api.answer.choice import Choice, Delta
from deployments.api.answer.formats import ChatFormat, TextFormat, timings, usage
from deployments.api.errors import ApiError, as_json
from deployments.api.schemas.body import Json
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.tools.output_parser import Block

_DONE = "data: [DONE]\n\n"


class Writer(ABC):
    """A stream is `opening`, any number of `more`, and then `closing` or `failure`."""

    @abstractmethod
    def opening(self, choices: Sequence[Choice], prompt_tokens: int) -> str: ...

    @abstractmethod
    def more(self, index: int, choice: Choice, delta: Delta) -> str: ...

    @abstractmethod
    def closing(self, choices: Sequence[Choice], prompt_tokens: int) -> str: ...

    @abstractmethod
    def failure(self, error: ApiError) -> str: ...

    @abstractmethod
    def whole(self, choices: Sequence[Choice], deltas: Sequence[Delta], prompt_tokens: int) -> Json: ...

    def keep_alive(self) -> str:
        """At any point. Where the API has an event for that, clients may count nothing else."""
        return ": keep-alive\n\n"

    def refusal(self, error: ApiError) -> Response:
        return error.response()


def _data(event: Json) -> str:
    return f"data: {as_json(event)}\n\n"


def named_event(event: Json) -> str:
    return f"event: {event['type']}\n{_data(event)}"


class CompletionWriter(Writer):
    def __init__(self, tokenizer: Any, body: Completion | ChatCompletion, model: str) -> None:
        self._body, self._options = body, body.stream_options
        if isinstance(body, Completion):
            self._format = TextFormat(tokenizer, model, body.logprobs is not None, body.stream)
        else:
            self._format = ChatFormat(tokenizer, model, body.logprobs, body.stream, bool(body.functions))

    def _chunk(self, choices: list[Json], **fields: Any) -> str:
        usage_field = {"usage": None} if self._options.include_usage else {}
        return _data(self._format.head | {"choices": choices} | usage_field | fields)

    def opening(self, choices: Sequence[Choice], prompt_tokens: int) -> str:
        self._timings = partial(timings, choices, prompt_tokens, self._body.n)
        if isinstance(self._body, Completion):
            return ""
        role = {"delta": {"role": "assistant", "content": ""}, "logprobs": None, "finish_reason": None}
        marks: Json = {"drafted": []} if self._options.mark_drafts else {}
        return "".join(self._chunk([{"index": index} | role | marks]) for index in range(len(choices)))

    def more(self, index: int, choice: Choice, delta: Delta) -> str:
        marks = {"drafted": choice.marked(delta)} if self._options.mark_drafts else {}
        last = {"timings": self._timings()} if delta.finish else {}
        return self._chunk([self._format.choice(index, delta) | marks], **last)

    def closing(self, choices: Sequence[Choice], prompt_tokens: int) -> str:
        counts = usage(choices, prompt_tokens, self._body.n)
        return (
            self._chunk([], usage=counts, timings=self._timings()) if self._options.include_usage else ""
        ) + _DONE

    def failure(self, error: ApiError) -> str:
        return _data(error.body) + _DONE

    def whole(self, choices: Sequence[Choice], deltas: Sequence[Delta], prompt_tokens: int) -> Json:
        written = [self._format.choice(index, delta) for index, delta in enumerate(deltas)]
        sizes = choices, prompt_tokens, self._body.n
        return self._format.head | {"choices": written, "usage": usage(*sizes), "timings": timings(*sizes)}


class BlockWriter(Writer):
    """For an API whose one answer is a list of blocks, each of which opens, grows and closes."""

    def __init__(self) -> None:
        self.blocks: dict[Block, str] = {}  # each with its text so far. Only the last can be open
        self.finish: str | None = None

    @abstractmethod
    def _opened(self, block: Block) -> str: ...

    @abstractmethod
    def _grew(self, block: Block, text: str) -> str: ...

    @abstractmethod
    def _closed(self, block: Block) -> str: ...

    @property
    def _index(self) -> int:
        """Of the last block."""
        return len(self.blocks) - 1

    def _close_the_last(self) -> str:
        return self._closed(next(reversed(self.blocks))) if self.blocks else ""

    def more(self, index: int, choice: Choice, delta: Delta) -> str:
        events = ""
        for block, text in delta.parts:
            if block not in self.blocks:
                events += self._close_the_last()
                self.blocks[block] = ""
                events += self._opened(block)
            self.blocks[block] += text
            events += self._grew(block, text) if text else ""
        self.finish = delta.finish
        return events + self._close_the_last() if delta.finish else events
