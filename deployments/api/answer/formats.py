"""Response bodies, for chat and for text completions."""

import time
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, partial
from itertools import groupby
from operator import attrgetter
from typing import Any

from deployments.api.answer.choice import Choice, Delta, Piece
from deployments.api.request_log import current_record
from deployments.api.tools.output_parser import Block, Part
from inference.text import token_bytes

Json = dict[str, Any]
_LEAST_LOGPROB = -9999.0  # OpenAI's stand-in for minus infinity, which JSON lacks


def usage(choices: Sequence[Choice], prompt_tokens: int, n: int) -> Json:
    generated = sum(choice.tokens for choice in choices)
    return {
        "prompt_tokens": prompt_tokens,
        "completion_tokens": generated,
        "total_tokens": prompt_tokens + generated,
        "prompt_tokens_details": {"cached_tokens": sum(choice.cached for choice in choices[::n])},
        "completion_tokens_details": {
            "accepted_prediction_tokens": sum(choice.accepted for choice in choices),
            "rejected_prediction_tokens": sum(choice.rejected for choice in choices),
            "reasoning_tokens": sum(choice.reasoning_tokens for choice in choices),
        },
    }


def timings(choices: Sequence[Choice], prompt_tokens: int, n: int = 1) -> Json:
    """In llama.cpp's shape, with `queue_ms` besides. The counts are of all the choices, and each time the
    longest.
    """
    cached, figures = sum(choice.cached for choice in choices[::n]), dict[str, float]()
    generated = sum(choice.tokens for choice in choices)
    # A choice's first token comes with its prompt.
    for name, count, timed, seconds in (
        (
            "prompt",
            prompt_tokens - cached,
            prompt_tokens - cached,
            max(each.times.prompt for each in choices),
        ),
        ("predicted", generated, generated - len(choices), max(each.times.decoding for each in choices)),
    ):
        per_token_s = seconds / timed if timed > 0 else 0
        figures |= {
            f"{name}_n": count,
            f"{name}_ms": 1000 * seconds,
            f"{name}_per_token_ms": 1000 * per_token_s,
        }
        figures[f"{name}_per_second"] = 1 / per_token_s if per_token_s else 0
    figures |= {"cache_n": cached, "queue_ms": 1000 * max(choice.times.queue for choice in choices)}
    figures["draft_n"] = sum(choice.accepted + choice.rejected for choice in choices)
    figures["draft_n_accepted"] = sum(choice.accepted for choice in choices)
    return {name: round(figure, 3) for name, figure in figures.items()}


class TextFormat:
    prefix, whole, chunk = "cmpl", "text_completion", "text_completion"

    def __init__(self, tokenizer: Any, model: str, logprobs: bool, stream: bool) -> None:
        self.tokenizer, self.with_logprobs, self.stream = tokenizer, logprobs, stream
        self._bytes = cache(partial(token_bytes, tokenizer))
        self.head: Json = {
            "id": f"{self.prefix}-{current_record().id}",
            "object": self.chunk if stream else self.whole,
            "created": int(time.time()),
            "model": model,
        }

    def choice(self, index: int, delta: Delta) -> Json:
        logprobs = self._logprobs(delta.pieces) if self.with_logprobs else None
        return {"index": index, **self._content(delta), "logprobs": logprobs, "finish_reason": delta.finish}

    def _content(self, delta: Delta) -> Json:
        return {"text": delta.text}

    def _name(self, token: int) -> str:
        raw = self._bytes(token)
        try:
            return raw.decode()
        except UnicodeDecodeError:  # names are keys here, so two fragments must not look alike
            return "bytes:" + "".join(f"\\x{byte:02x}" for byte in raw)

    def _logprobs(self, pieces: list[Piece]) -> Json:
        def top(piece: Piece) -> dict[str, float] | None:
            if not piece.score:
                return None
            pairs = (*piece.score.top, (piece.token, piece.score.logprob))
            return {self._name(token): max(logprob, _LEAST_LOGPROB) for token, logprob in pairs}

        return {
            "tokens": [self._name(piece.token) for piece in pieces],
            "token_logprobs": [p.score and max(p.score.logprob, _LEAST_LOGPROB) for p in pieces],
            "top_logprobs": list(map(top, pieces)),
            "text_offset": [piece.start for piece in pieces],
        }


class ChatFormat(TextFormat):
    prefix, whole, chunk = "chatcmpl", "chat.completion", "chat.completion.chunk"

    def __init__(
        self, tokenizer: Any, model: str, logprobs: bool, stream: bool, functions: bool = False
    ) -> None:
        """`functions` asks for the older form of a call."""
        super().__init__(tokenizer, model, logprobs, stream)
        self._functions = functions
        self._calls: dict[int, dict[Block, int]] = defaultdict(dict)  # each choice's, numbered

    def _calls_in(self, index: int, parts: Sequence[Part]) -> Json:
        """A call's name and id come only once."""
        calls, numbers = [], self._calls[index]
        for block, own in groupby((part for part in parts if part.block.kind == "call"), attrgetter("block")):
            kind, field = ("custom", "input") if block.is_custom else ("function", "arguments")
            call: Json = {kind: {field: "".join(part.text for part in own)}}
            if block not in numbers:
                numbers[block] = len(numbers)
                call = {"id": block.call_id, "type": kind, kind: {"name": block.name} | call[kind]}
            calls.append({"index": numbers[block]} | call if self.stream else call)
        if self._functions:
            return {"function_call": calls[0]["function"]} if calls else {}
        return {"tool_calls": calls} if calls else {}

    def choice(self, index: int, delta: Delta) -> Json:
        choice, calls = super().choice(index, delta), self._calls_in(index, delta.parts)
        message = choice["delta" if self.stream else "message"]
        if calls:
            message |= calls | {"content": delta.text or None}
        if reasoning := "".join(part.text for part in delta.parts if part.block.kind == "reasoning"):
            message |= {
                "reasoning_content": reasoning,
                "reasoning": reasoning,
            }  # clients read one or the other
        if self._functions and delta.finish == "tool_calls":
            choice["finish_reason"] = "function_call"
        return choice

    def _content(self, delta: Delta) -> Json:
        if self.stream:
            return {"delta": {"content": delta.text}}
        return {"message": {"role": "assistant", "content": delta.text, "refusal": None}}

    def _entry(self, token: int, logprob: float) -> Json:
        raw = self._bytes(token)
        return {
            "token": raw.decode(errors="replace"),
            "logprob": max(logprob, _LEAST_LOGPROB),
            "bytes": list(raw),
        }

    def _logprobs(self, pieces: list[Piece]) -> Json:
        content = [
            self._entry(piece.token, score.logprob)
            | {"top_logprobs": [self._entry(*pair) for pair in score.top]}
            for piece in pieces
            if (score := piece.score)
        ]
        return {"content": content, "refusal": None}
