"""The sizes of a request, each checked before the work that grows with it."""

import json
from collections.abc import Sequence
from typing import Any

from deployments.api.errors import ApiError
from deployments.api.limits import Limits
from deployments.api.middleware import json_depth
from deployments.api.prompts.encoder import Encoder
from deployments.api.schemas.completions import Completion, Generate


class Checks:
    def __init__(
        self, names: Sequence[str], width: int, limits: Limits, encoder: Encoder, longest_token: int
    ) -> None:
        self._names, self._width, self._limits = names, width, limits
        self._encoder, self._longest_token = encoder, longest_token

    def model(self, model: str | None) -> None:
        if model and model not in self._names:
            message = f"{model[:80]!r} is not served here. Ask for {self._names[0]!r}, or set `aliases`."
            raise ApiError(404, message, "model", "model_not_found")

    def fields(self, body: Generate) -> int:
        """Whatever can be refused without tokenising. Returns the number of sequences."""
        limits = self._limits
        self.model(body.model)
        count = body.n * (len(self.listed(body)) if isinstance(body, Completion) else 1)
        for param, what, value, limit in (
            ("n", "n", body.n, limits.n),
            ("prompt", "choices", count, min(limits.choices, limits.queue_depth)),
            (
                "stop",
                "stop_strings",
                len(body.stop) if isinstance(body.stop, list) else 1,
                limits.stop_strings,
            ),
            ("stop_token_ids", "stop_strings", len(body.stop_token_ids), limits.stop_strings),
            ("stop", "stop_length", max(map(len, body.stops), default=0), limits.stop_length),
            ("logit_bias", "logit_bias", len(body.logit_bias) * count, limits.logit_bias),
        ):
            if value > limit:
                raise ApiError(400, f"{param!r} is over limits.{what}: {value} against {limit}.", param)
        if (
            body.structured_outputs
            and json_depth(json.dumps(body.structured_outputs.json_schema).encode()) > limits.json_depth
        ):
            raise ApiError(
                400,
                f"The schema nests deeper than limits.json_depth, {limits.json_depth}.",
                "structured_outputs",
            )
        if body.max_tokens == 0 and not body.may_be_empty:
            raise ApiError(400, "'max_tokens' must be at least 1, unless 'echo' is set.", "max_tokens")
        if body.max_tokens is not None and body.min_tokens > body.max_tokens:
            raise ApiError(400, "'min_tokens' is above 'max_tokens'.", "min_tokens")
        self.ids(list(body.logit_bias), "logit_bias")
        self.ids(body.stop_token_ids, "stop_token_ids")
        return count

    def ids(self, ids: list[int], param: str) -> None:
        if ids and max(ids) >= self._width:
            raise ApiError(400, f"{param!r} has a token id above {self._width - 1}, the model's last.", param)

    @staticmethod
    def listed(body: Completion) -> list[Any]:
        prompt = body.prompt
        return [prompt] if isinstance(prompt, str) or not prompt or isinstance(prompt[0], int) else prompt

    @staticmethod
    def too_long(size: str, most: int, param: str) -> ApiError:
        # Client libraries look for these words.
        message = f"The prompt has {size} tokens, and the maximum context length allows {most}."
        return ApiError(400, message, param, "context_length_exceeded")

    def text(self, text: str, most: int, param: str) -> str:
        if len(text) > most * self._longest_token or self._encoder.surely_exceeds(text, most):
            raise self.too_long(f"over {most}", most, param)
        return text

    def tokens(self, tokens: list[int], most: int, param: str) -> list[int]:
        if not tokens:
            raise ApiError(400, "The prompt is empty.", param)
        if len(tokens) > most:
            raise self.too_long(str(len(tokens)), most, param)
        self.ids(tokens, param)
        return tokens
