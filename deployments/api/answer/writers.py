"""The base classes that write an answer in an API's format, and the writer for OpenAI's completions."""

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
    """Writes an answer in one API's format, whole or as server-sent events.

    A stream is `opening`, any number of `more`, and then `closing` or `failure`. Each returns its events as
    text.
    """

    @abstractmethod
    def opening(self, choices: Sequence[Choice], prompt_tokens: int) -> str: ...

    @abstractmethod
    def more(self, index: int, choice: Choice, delta: Delta) -> str: ...

    @abstractmethod
    def closing(self, choices: Sequence[Choice], prompt_tokens: int) -> str: ...

    @abstractmethod
    def failure(self, error: ApiError) -> str: ...

    @abstractmethod
    def whole(self, choices: Sequence[Choice], deltas: Sequence[Delta], prompt_tokens: int) -> Json:
        """Returns the body of a response that is not streamed. `deltas` has one entry for each choice."""

    def keep_alive(self) -> str:
        """Returns what keeps a silent stream open. It may be sent at any point, even before `opening`.

        The default is a comment. An API that has an event for this must send it, because its clients may not
        count comments as activity.
        """
        return ": keep-alive\n\n"

    def refusal(self, error: ApiError) -> Response:
        """Returns the error response to a request that is not streamed."""
        return error.response()


def _data_event(event: Json) -> str:
    return f"data: {as_json(event)}\n\n"


def named_event(event: Json) -> str:
    return f"event: {event['type']}\n{_data_event(event)}"


class CompletionWriter(Writer):
    """Writes OpenAI's text and chat completions."""

    def __init__(self, tokenizer: Any, body: Completion | ChatCompletion, model: str) -> None:
        self._body = body
        self._options = body.stream_options
        if isinstance(body, Completion):
            self._format = TextFormat(tokenizer, model, body.logprobs is not None, body.stream)
        else:
            self._format = ChatFormat(tokenizer, model, body.logprobs, body.stream, bool(body.functions))

    def _chunk(self, choices: list[Json], **fields: Any) -> str:
        usage_field = {"usage": None} if self._options.include_usage else {}
        return _data_event(self._format.common_fields | {"choices": choices} | usage_field | fields)

    def opening(self, choices: Sequence[Choice], prompt_tokens: int) -> str:
        self._timings = partial(timings, choices, prompt_tokens, self._body.n)
        if isinstance(self._body, Completion):
            return ""
        role = {"delta": {"role": "assistant", "content": ""}, "logprobs": None, "finish_reason": None}
        marks: Json = {"drafted": []} if self._options.mark_drafts else {}
        return "".join(self._chunk([{"index": index} | role | marks]) for index in range(len(choices)))

    def more(self, index: int, choice: Choice, delta: Delta) -> str:
        marks = {"drafted": choice.draft_runs(delta)} if self._options.mark_drafts else {}
        last = {"timings": self._timings()} if delta.finish else {}
        return self._chunk([self._format.choice(index, delta) | marks], **last)

    def closing(self, choices: Sequence[Choice], prompt_tokens: int) -> str:
        if not self._options.include_usage:
            return _DONE
        counts = usage(choices, prompt_tokens, self._body.n)
        return self._chunk([], usage=counts, timings=self._timings()) + _DONE

    def failure(self, error: ApiError) -> str:
        return _data_event(error.body) + _DONE

    def whole(self, choices: Sequence[Choice], deltas: Sequence[Delta], prompt_tokens: int) -> Json:
        return self._format.common_fields | {
            "choices": [self._format.choice(index, delta) for index, delta in enumerate(deltas)],
            "usage": usage(choices, prompt_tokens, self._body.n),
            "timings": timings(choices, prompt_tokens, self._body.n),
        }


class BlockWriter(Writer):
    """The base for an API whose one answer is a list of blocks, each of which opens, grows and closes."""

    def __init__(self) -> None:
        self.blocks: dict[Block, str] = {}  # Each block has its text so far. Only the last can be open.
        self.finish: str | None = None

    @abstractmethod
    def _open_block(self, block: Block) -> str: ...

    @abstractmethod
    def _extend_block(self, block: Block, text: str) -> str: ...

    @abstractmethod
    def _close_block(self, block: Block) -> str: ...

    @property
    def _index(self) -> int:
        """The index of the last block."""
        return len(self.blocks) - 1

    def _close_last_block(self) -> str:
        return self._close_block(next(reversed(self.blocks))) if self.blocks else ""

    def more(self, index: int, choice: Choice, delta: Delta) -> str:
        events = ""
        for block, text in delta.parts:
            if block not in self.blocks:
                events += self._close_last_block()
                self.blocks[block] = ""
                events += self._open_block(block)
            self.blocks[block] += text
            if text:
                events += self._extend_block(block, text)
        self.finish = delta.finish
        if delta.finish:
            events += self._close_last_block()
        return events
