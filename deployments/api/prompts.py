"""From a request body to the sequences that it asks for, within the limits."""

import inspect
from dataclasses import dataclass
from typing import Any

from deployments.api.errors import ApiError
from deployments.api.limits import Limits
from deployments.api.schemas import ChatCompletion, Completion, Generate
from protocol import Request, Sampling

_SHARED = (
    "temperature", "top_p", "top_k", "min_p", "presence_penalty", "frequency_penalty",
    "repetition_penalty", "logit_bias",
)  # fmt: skip
_SEED_STRIDE = 0x9E3779B97F4A7C15  # so that choice 1 of seed 7 is not choice 0 of seed 8


@dataclass(frozen=True)
class Served:
    names: tuple[str, ...]  # the first is the one that /v1/models leads with
    width: int
    context: int
    end_tokens: tuple[int, ...]


class Prompts:
    def __init__(self, tokenizer: Any, served: Served, limits: Limits) -> None:
        self.tokenizer, self.served, self.limits = tokenizer, served, limits
        tokenizer.backend_tokenizer.no_truncation()
        tokenizer.backend_tokenizer.no_padding()
        self._longest_token = max(map(len, tokenizer.get_vocab()))
        self._reserved = {"messages", *inspect.signature(tokenizer.apply_chat_template).parameters}

    def check(self, body: Generate) -> int:
        """Whatever can be refused without tokenising. Returns the number of sequences."""
        limits, names = self.limits, self.served.names
        if body.model and body.model not in names:
            message = f"{body.model[:80]!r} is not served here. Ask for {names[0]!r}, or set `aliases`."
            raise ApiError(404, message, "model", "model_not_found")
        count = body.n * (len(self._listed(body)) if isinstance(body, Completion) else 1)
        for param, what, value, limit in (
            ("n", "n", body.n, limits.n),
            ("prompt", "choices", count, min(limits.choices, limits.queue_depth)),
            ("stop", "stop_strings", len(body.stops), limits.stop_strings),
            ("stop_token_ids", "stop_strings", len(body.stop_token_ids), limits.stop_strings),
            ("stop", "stop_length", max(map(len, body.stops), default=0), limits.stop_length),
        ):
            if value > limit:
                raise ApiError(400, f"{param!r} is over limits.{what}: {value} against {limit}.", param)
        if body.max_tokens == 0 and not (isinstance(body, Completion) and body.echo):
            raise ApiError(400, "'max_tokens' must be at least 1, unless 'echo' is set.", "max_tokens")
        self._check_ids(list(body.logit_bias), "logit_bias")
        self._check_ids(body.stop_token_ids, "stop_token_ids")
        return count

    def _check_ids(self, ids: list[int], param: str) -> None:
        if ids and max(ids) >= self.served.width:
            raise ApiError(
                400, f"{param!r} has a token id above {self.served.width - 1}, the model's last.", param
            )

    @staticmethod
    def _listed(body: Completion) -> list[Any]:
        prompt = body.prompt
        return [prompt] if isinstance(prompt, str) or not prompt or isinstance(prompt[0], int) else prompt

    def _render(self, body: ChatCompletion) -> str:
        if not self.tokenizer.chat_template:
            raise ApiError(400, "This model has no chat template. Use /v1/completions.", "messages")
        if reserved := self._reserved & body.chat_template_kwargs.keys():
            raise ApiError(
                400, f"'chat_template_kwargs' may not set {min(reserved)}.", "chat_template_kwargs"
            )
        try:
            return str(
                self.tokenizer.apply_chat_template(
                    [message.for_template() for message in body.messages],
                    tokenize=False,
                    add_generation_prompt=body.add_generation_prompt and not body.continue_final_message,
                    continue_final_message=body.continue_final_message,
                    **body.chat_template_kwargs,
                )
            )
        except Exception as error:
            raise ApiError(400, f"The chat template refuses these messages: {error}", "messages") from error

    def _tokens(self, prompt: str | list[int], special: bool, most: int, param: str) -> list[int]:
        def too_long(size: str) -> ApiError:
            message = f"The prompt has {size} tokens, and the longest allowed is {most}."
            return ApiError(400, message, param, "context_length_exceeded")

        if isinstance(prompt, str):
            if len(prompt) > most * self._longest_token:
                raise too_long(f"over {most}")
            bos = self.tokenizer.bos_token
            special = special and not (bos and prompt.startswith(bos))
            try:
                # The batch call lets go of the GIL, so other streams keep moving.
                prompt = self.tokenizer.backend_tokenizer.encode_batch([prompt], add_special_tokens=special)[
                    0
                ].ids
            except (TypeError, UnicodeError) as error:
                raise ApiError(400, "The prompt is not valid Unicode.", param) from error
        tokens = list(map(int, prompt))
        if not tokens:
            raise ApiError(400, "The prompt is empty.", param)
        if len(tokens) > most:
            raise too_long(str(len(tokens)))
        self._check_ids(tokens, param)
        return tokens

    def requests(self, body: Completion | ChatCompletion, context: int) -> list[Request]:
        """One a choice, in the order of the choices' indices."""
        most = min(context - 1, self.limits.prompt_tokens or context)
        if isinstance(body, ChatCompletion):
            prompts = [self._tokens(self._render(body), False, most, "messages")]
            logprobs, echo = body.top_logprobs if body.logprobs else None, False
        else:
            prompts = [self._tokens(p, body.add_special_tokens, most, "prompt") for p in self._listed(body)]
            logprobs, echo = body.logprobs, body.echo
        ends = [*(() if body.ignore_eos else self.served.end_tokens), *body.stop_token_ids]
        wanted = context if body.max_tokens is None else max(body.max_tokens, 1)
        shared = {name: getattr(body, name) for name in _SHARED}
        return [
            Request(
                0,
                tokens,
                min(wanted, context - len(tokens)),
                Sampling(
                    **shared,
                    seed=None if body.seed is None else (body.seed + choice * _SEED_STRIDE) % 2**64,
                    prompt_length=len(tokens),
                    logprobs=logprobs,
                    score_prompt=echo and logprobs is not None,
                ),
                ends,
            )
            for tokens in prompts
            for choice in range(body.n)
        ]
