"""The JSON of OpenAI's text and chat completions, and of the `usage` and `timings` objects."""

import time
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, partial
from itertools import groupby
from operator import attrgetter
from typing import Any

from deployments.api.answer.choice import Choice, DecodedToken, Delta
from deployments.api.request_log import current_record
from deployments.api.schemas.body import Json
from deployments.api.tools.output_parser import Block, Part
from inference.text import token_bytes

_LEAST_LOGPROB = -9999.0  # OpenAI's stand-in for minus infinity, which JSON lacks


def usage(choices: Sequence[Choice], prompt_tokens: int, n: int) -> Json:
    """Returns OpenAI's `usage` object. Each prompt has `n` adjacent choices, and counts once."""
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


def _phase_timings(phase: str, count: int, timed_count: int, seconds: float) -> dict[str, float]:
    """Returns the timings of a phase of `count` tokens, of which `timed_count` took the given seconds."""
    per_token_s = seconds / timed_count if timed_count > 0 else 0
    return {
        f"{phase}_n": count,
        f"{phase}_ms": 1000 * seconds,
        f"{phase}_per_token_ms": 1000 * per_token_s,
        f"{phase}_per_second": 1 / per_token_s if per_token_s else 0,
    }


def timings(choices: Sequence[Choice], prompt_tokens: int, n: int = 1) -> Json:
    """Returns llama.cpp's `timings` object, with `queue_ms` added.

    Each count is the sum over the choices, and each time is that of the slowest choice.
    """
    cached = sum(choice.cached for choice in choices[::n])
    computed = prompt_tokens - cached
    generated = sum(choice.tokens for choice in choices)
    prompt_s = max(choice.times.prompt for choice in choices)
    decoding_s = max(choice.times.decoding for choice in choices)
    fields = _phase_timings("prompt", computed, computed, prompt_s)
    # A choice's first token comes from its prompt's pass, so it takes none of the decoding time.
    fields |= _phase_timings("predicted", generated, generated - len(choices), decoding_s)
    fields |= {
        "cache_n": cached,
        "queue_ms": 1000 * max(choice.times.queue for choice in choices),
        "draft_n": sum(choice.accepted + choice.rejected for choice in choices),
        "draft_n_accepted": sum(choice.accepted for choice in choices),
    }
    return {name: round(value, 3) for name, value in fields.items()}


class TextFormat:
    """Formats the choices of /v1/completions."""

    id_prefix = "cmpl"
    whole_object = "text_completion"
    chunk_object = "text_completion"

    def __init__(self, tokenizer: Any, model: str, logprobs: bool, stream: bool) -> None:
        self.with_logprobs = logprobs
        self.stream = stream
        self._bytes = cache(partial(token_bytes, tokenizer))
        self.common_fields: Json = {
            "id": f"{self.id_prefix}-{current_record().id}",
            "object": self.chunk_object if stream else self.whole_object,
            "created": int(time.time()),
            "model": model,
        }

    def choice(self, index: int, delta: Delta) -> Json:
        logprobs = self._logprobs(delta.tokens) if self.with_logprobs else None
        return {"index": index, **self._content(delta), "logprobs": logprobs, "finish_reason": delta.finish}

    def _content(self, delta: Delta) -> Json:
        return {"text": delta.text}

    def _token_name(self, token_id: int) -> str:
        raw = self._bytes(token_id)
        try:
            return raw.decode()
        except UnicodeDecodeError:  # The names are JSON keys, so two partial characters must differ.
            return "bytes:" + "".join(f"\\x{byte:02x}" for byte in raw)

    def _logprobs(self, tokens: list[DecodedToken]) -> Json:
        def top(token: DecodedToken) -> dict[str, float] | None:
            if not token.score:
                return None
            pairs = (*token.score.top, (token.id, token.score.logprob))
            return {self._token_name(token_id): max(logprob, _LEAST_LOGPROB) for token_id, logprob in pairs}

        return {
            "tokens": [self._token_name(token.id) for token in tokens],
            "token_logprobs": [token.score and max(token.score.logprob, _LEAST_LOGPROB) for token in tokens],
            "top_logprobs": list(map(top, tokens)),
            "text_offset": [token.start for token in tokens],
        }


class ChatFormat(TextFormat):
    """Formats the choices of /v1/chat/completions."""

    id_prefix = "chatcmpl"
    whole_object = "chat.completion"
    chunk_object = "chat.completion.chunk"

    def __init__(
        self, tokenizer: Any, model: str, logprobs: bool, stream: bool, functions: bool = False
    ) -> None:
        """`functions` selects the older `function_call` form in place of `tool_calls`."""
        super().__init__(tokenizer, model, logprobs, stream)
        self._functions = functions
        self._call_indices: dict[int, dict[Block, int]] = defaultdict(dict)  # by choice, then by call

    def _calls_in(self, index: int, parts: Sequence[Part]) -> Json:
        """Returns a message's fields for the tool calls in `parts`. A call's name and id are sent once."""
        calls = []
        numbers = self._call_indices[index]
        call_parts = (part for part in parts if part.block.kind == "call")
        for block, block_parts in groupby(call_parts, attrgetter("block")):
            kind, field = ("custom", "input") if block.is_custom else ("function", "arguments")
            call: Json = {kind: {field: "".join(part.text for part in block_parts)}}
            if block not in numbers:
                numbers[block] = len(numbers)
                call = {"id": block.call_id, "type": kind, kind: {"name": block.name} | call[kind]}
            calls.append({"index": numbers[block]} | call if self.stream else call)
        if self._functions:
            return {"function_call": calls[0]["function"]} if calls else {}
        return {"tool_calls": calls} if calls else {}

    def choice(self, index: int, delta: Delta) -> Json:
        choice = super().choice(index, delta)
        calls = self._calls_in(index, delta.parts)
        message = choice["delta" if self.stream else "message"]
        if calls:
            message |= calls | {"content": delta.text or None}
        if reasoning := "".join(part.text for part in delta.parts if part.block.kind == "reasoning"):
            # Some clients read one of these names, and some the other.
            message |= {"reasoning_content": reasoning, "reasoning": reasoning}
        if self._functions and delta.finish == "tool_calls":
            choice["finish_reason"] = "function_call"
        return choice

    def _content(self, delta: Delta) -> Json:
        if self.stream:
            return {"delta": {"content": delta.text}}
        return {"message": {"role": "assistant", "content": delta.text, "refusal": None}}

    def _entry(self, token_id: int, logprob: float) -> Json:
        raw = self._bytes(token_id)
        return {
            "token": raw.decode(errors="replace"),
            "logprob": max(logprob, _LEAST_LOGPROB),
            "bytes": list(raw),
        }

    def _logprobs(self, tokens: list[DecodedToken]) -> Json:
        content = []
        for token in tokens:
            if token.score:
                top = [self._entry(*pair) for pair in token.score.top]
                content.append(self._entry(token.id, token.score.logprob) | {"top_logprobs": top})
        return {"content": content, "refusal": None}
