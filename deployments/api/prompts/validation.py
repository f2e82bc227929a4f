"""Checks the sizes of a request, each before the work that grows with that size."""

import json
from collections.abc import Sequence
from typing import Any

from deployments.api.errors import ApiError
from deployments.api.limits import Limits
from deployments.api.middleware import json_depth
from deployments.api.prompts.encoder import Encoder
from deployments.api.schemas.completions import Completion, Generate


def prompts_of(body: Completion) -> list[Any]:
    """Returns a completion's prompts as a list. Each is a string or a list of token ids."""
    prompt = body.prompt
    is_single = isinstance(prompt, str) or not prompt or isinstance(prompt[0], int)
    return [prompt] if is_single else list(prompt)


def _check_limit(param: str, setting: str, value: int, limit: int) -> None:
    if value > limit:
        raise ApiError(400, f"{param!r} is over limits.{setting}: {value} against {limit}.", param)


def _too_long(size: str, max_length: int, param: str) -> ApiError:
    # Client libraries look for these words.
    message = f"The prompt has {size} tokens, and the maximum context length allows {max_length}."
    return ApiError(400, message, param, "context_length_exceeded")


class RequestValidator:
    """Checks requests against the limits and the model. Each check raises an ApiError that names `param`."""

    def __init__(
        self, names: Sequence[str], width: int, limits: Limits, encoder: Encoder, longest_token: int
    ) -> None:
        self._names = names
        self._width = width
        self._limits = limits
        self._encoder = encoder
        self._longest_token = longest_token  # in characters

    def check_model(self, model: str | None) -> None:
        if model and model not in self._names:
            message = f"{model[:80]!r} is not served here. Ask for {self._names[0]!r}, or set `aliases`."
            raise ApiError(404, message, "model", "model_not_found")

    def _check_sizes(self, body: Generate, count: int) -> None:
        limits = self._limits
        stop_count = len(body.stop) if isinstance(body.stop, list) else 1
        _check_limit("n", "n", body.n, limits.n)
        _check_limit("prompt", "choices", count, min(limits.choices, limits.queue_depth))
        _check_limit("stop", "stop_strings", stop_count, limits.stop_strings)
        _check_limit("stop_token_ids", "stop_strings", len(body.stop_token_ids), limits.stop_strings)
        _check_limit("stop", "stop_length", max(map(len, body.stops), default=0), limits.stop_length)
        _check_limit("logit_bias", "logit_bias", len(body.logit_bias) * count, limits.logit_bias)
        if body.structured_outputs:
            # A schema that was sent as a string has escaped the check of the whole body's depth.
            schema = json.dumps(body.structured_outputs.json_schema).encode()
            if json_depth(schema) > limits.json_depth:
                message = f"The schema nests deeper than limits.json_depth, {limits.json_depth}."
                raise ApiError(400, message, "structured_outputs")

    def check_fields(self, body: Generate) -> int:
        """Refuses whatever can be refused without tokenising, and returns the number of sequences."""
        self.check_model(body.model)
        count = body.n * (len(prompts_of(body)) if isinstance(body, Completion) else 1)
        self._check_sizes(body, count)
        if body.max_tokens == 0 and not body.may_be_empty:
            raise ApiError(400, "'max_tokens' must be at least 1, unless 'echo' is set.", "max_tokens")
        if body.max_tokens is not None and body.min_tokens > body.max_tokens:
            raise ApiError(400, "'min_tokens' is above 'max_tokens'.", "min_tokens")
        self.check_token_ids(list(body.logit_bias), "logit_bias")
        self.check_token_ids(body.stop_token_ids, "stop_token_ids")
        return count

    def check_token_ids(self, ids: list[int], param: str) -> None:
        if ids and max(ids) >= self._width:
            raise ApiError(400, f"{param!r} has a token id above {self._width - 1}, the model's last.", param)

    def check_text(self, text: str, max_length: int, param: str) -> None:
        """Refuses a text that surely has over `max_length` tokens, without tokenising all of it."""
        if len(text) > max_length * self._longest_token or self._encoder.surely_exceeds(text, max_length):
            raise _too_long(f"over {max_length}", max_length, param)

    def check_tokens(self, tokens: list[int], max_length: int, param: str) -> None:
        if not tokens:
            raise ApiError(400, "The prompt is empty.", param)
        if len(tokens) > max_length:
            raise _too_long(str(len(tokens)), max_length, param)
        self.check_token_ids(tokens, param)
