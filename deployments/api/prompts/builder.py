"""Turns a request body into the sequences that it asks for, within the limits."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from msgspec import structs

from deployments.api.answer.output_options import Echo, OutputOptions
from deployments.api.errors import ApiError
from deployments.api.keys import ANYONE, Client
from deployments.api.limits import Limits
from deployments.api.prompts.chat import ChatRenderer
from deployments.api.prompts.encoder import Encoder
from deployments.api.prompts.grammar_builder import GrammarBuilder
from deployments.api.prompts.grammar_checker import GrammarChecker
from deployments.api.prompts.validation import RequestValidator, prompts_of
from deployments.api.request_log import current_record
from deployments.api.schemas.completions import ChatCompletion, Completion, Generate
from deployments.api.schemas.content import join_text
from deployments.api.served_model import ServedModel
from deployments.api.tools.argument_rules import ArgumentSchema
from deployments.api.tools.dialects import FIM_END_TOKENS, FIM_FORMATS
from deployments.api.tools.output_parser import OutputSyntax
from inference.text import decode
from protocol.messages import Request, Sampling

_SAMPLING_FIELDS = (
    "temperature", "top_p", "top_k", "min_p", "presence_penalty", "frequency_penalty",
    "repetition_penalty", "logit_bias",
)  # fmt: skip
# The choices' seeds lie this far apart, so that choice 1 of seed 7 is not choice 0 of seed 8.
_SEED_STRIDE = 0x9E3779B97F4A7C15


class PreparedRequests(NamedTuple):
    """The sequences of one HTTP request. Both lists have one entry for each choice, in index order."""

    requests: list[Request]
    options: list[OutputOptions]


class _Prompt(NamedTuple):
    tokens: list[int]
    options: OutputOptions


@contextmanager
def _valid_unicode(param: str) -> Iterator[None]:
    """Turns a UnicodeError into a 400 that names `param`."""
    try:
        yield
    except UnicodeError as error:
        raise ApiError(400, "The request is not valid Unicode.", param) from error


def _cache_salt(client: Client, text: str) -> bytes:
    """Returns the salt of the prefix cache that a request may use, from its key's name and its `cache_salt`.

    A stage uses the salt as the hash of a block before the first. No real block's hash can equal it.
    """
    content = text.encode(errors="surrogatepass")
    if client is not ANYONE:  # No name has a space, so two different pairs never give the same bytes.
        return hashlib.blake2b(f"{client.name} ".encode() + content, digest_size=16, person=b"key").digest()
    return hashlib.blake2b(content, digest_size=16, person=b"salt").digest() if text else b""


class Prompts:
    """Checks and tokenises requests. Its methods run on the admission's threads."""

    def __init__(self, tokenizer: Any, served: ServedModel, limits: Limits) -> None:
        self.tokenizer = tokenizer
        self.served = served
        self.limits = limits
        self._encoder = Encoder(tokenizer)
        longest_token = max(map(len, tokenizer.get_vocab()))
        self._validator = RequestValidator(served.names, served.width, limits, self._encoder, longest_token)
        self._chat = ChatRenderer(tokenizer, self._encoder, served.parse_control_tokens)
        self._grammar_checker = GrammarChecker(
            tokenizer.backend_tokenizer.to_str, served.width, served.end_tokens
        )

    def check(self, body: Generate) -> int:
        """Refuses whatever can be refused without tokenising, and returns the number of sequences."""
        return self._validator.check_fields(body)

    def _encode(self, text: str, add_special_tokens: bool) -> list[int]:
        """Tokenises a prompt. One that spells out its BOS token does not get a second one."""
        bos = self.tokenizer.bos_token
        return self._encoder.encode(text, add_special_tokens and not (bos and text.startswith(bos)))

    def _token_ids(self, spellings: tuple[str, ...]) -> list[int]:
        """Returns the ids of those spellings that are tokens of the model."""
        tokens = map(self.tokenizer.backend_tokenizer.token_to_id, spellings)
        return [token for token in tokens if token is not None and token < self.served.width]

    def _fim_tokens(self) -> list[int]:
        """Returns the model's three fill-in-the-middle tokens."""
        for spellings in FIM_FORMATS:
            tokens = self._token_ids(spellings)
            if len(tokens) == len(spellings):
                return tokens
        raise ApiError(400, "'suffix' needs a model with fill-in-the-middle tokens.", "suffix")

    def _fill_in_the_middle(self, prompt: str | list[int], body: Completion) -> list[int]:
        """Returns the prompt that asks for the text between `prompt` and the request's suffix."""
        before, between, after = self._fim_tokens()
        if body.echo:
            raise ApiError(400, "'suffix' can't be used with 'echo'.", "suffix")
        prefix = self._encoder.encode(prompt) if isinstance(prompt, str) else prompt
        added = self._encode("", body.add_special_tokens)
        start = [token for token in added if token == self.tokenizer.bos_token_id]
        return [*start, before, *prefix, between, *self._encoder.encode(body.suffix), after]

    def _text_tokens(self, prompt: str | list[int], body: Completion, max_length: int) -> list[int]:
        if isinstance(prompt, str):
            self._validator.check_text(prompt + body.suffix, max_length, "prompt")
        if body.suffix:
            prompt = self._fill_in_the_middle(prompt, body)
        tokens = self._encode(prompt, body.add_special_tokens) if isinstance(prompt, str) else prompt
        self._validator.check_tokens(tokens, max_length, "prompt")
        return tokens

    def _sampling(self, body: Completion | ChatCompletion, end_tokens: list[int]) -> Sampling:
        """Returns the sampling settings that all choices of a request share."""
        defaults = {
            name: value for name, value in self.served.sampling_defaults if name not in body.model_fields_set
        }
        if isinstance(body, Completion):
            logprobs = body.logprobs
        else:
            logprobs = body.top_logprobs if body.logprobs else None
        settings: dict[str, Any] = {name: getattr(body, name) for name in _SAMPLING_FIELDS} | defaults
        settings["logit_bias"] = body.logit_bias | dict.fromkeys(self.served.suppressed, -math.inf)
        return Sampling(
            **settings,
            logprobs=logprobs,
            score_prompt=isinstance(body, Completion) and body.echo and logprobs is not None,
            cache_salt=_cache_salt(current_record().client, body.cache_salt),
            min_tokens=body.min_tokens,
            end_tokens=end_tokens if body.min_tokens else [],
        )

    def _splits_reasoning(self, body: ChatCompletion) -> bool:
        """Returns whether to split the reasoning from the content.

        With `split_reasoning=false`, that is done only for a request that needs it.
        """
        asked = body.include_reasoning is not None or body.reasoning_effort or body.thinking_token_budget
        return bool(self.served.split_reasoning or asked or body.offered or body.outputs)

    def _render_chat(self, body: ChatCompletion, max_length: int) -> str:
        """Returns a conversation's prompt as text, unless it is surely over `max_length` tokens."""
        count = len(body.messages)
        limit = self.limits.messages
        if count > limit:
            raise ApiError(400, f"'messages' is over limits.messages: {count} against {limit}.", "messages")
        # Rendering has to tokenise these messages, and no template leaves them out. So check them first.
        user_text = "\n".join(
            join_text(message.content)
            for message in body.messages
            if message.role in ("user", "tool", "function")
        )
        self._validator.check_text(user_text, max_length, "messages")
        text = self._chat.render(body)
        self._validator.check_text(text, max_length, "messages")
        return text

    def _chat_prompt(
        self, body: ChatCompletion, tools: Mapping[str, ArgumentSchema], max_length: int
    ) -> _Prompt:
        text = self._render_chat(body, max_length)
        syntax = self._chat.syntax(body, text, tools) if self._splits_reasoning(body) else OutputSyntax()
        markers = self._encoder.markers(
            with_formats=bool(syntax.reasoning or syntax.calls),
            stops=body.stops,
            show_special=not body.skip_special_tokens,
        )
        tokens = self._encoder.encode_chat(text)
        self._validator.check_tokens(tokens, max_length, "messages")
        return _Prompt(tokens, OutputOptions.of(body, markers, syntax))

    def _text_prompt(self, prompt: str | list[int], body: Completion, max_length: int) -> _Prompt:
        tokens = self._text_tokens(prompt, body, max_length)
        markers = self._encoder.markers(
            with_formats=False, stops=body.stops, show_special=not body.skip_special_tokens
        )
        options = OutputOptions.of(body, markers, OutputSyntax())
        if body.echo:
            sent = prompt if isinstance(prompt, str) else None
            options = replace(options, echo=Echo.of(self.tokenizer, tokens, sent, options.show_special))
        return _Prompt(tokens, options)

    def _check_echoed_logprobs(self, prompts: list[_Prompt], n: int, sampling: Sampling) -> None:
        if not sampling.score_prompt:
            return
        # Each prompt token of each choice gets its own log-probability, and those of its alternatives.
        per_token = 1 + (sampling.logprobs or 0)
        count = n * sum(len(prompt.tokens) for prompt in prompts) * per_token
        limit = self.limits.echoed_logprobs
        if count > limit:
            raise ApiError(400, f"'echo' is over limits.echoed_logprobs: {count} against {limit}.", "echo")

    def _prepare(self, body: Completion | ChatCompletion, context: int) -> PreparedRequests:
        max_length = min(context - 1, self.limits.prompt_tokens or context)
        grammar_builder = GrammarBuilder(self._grammar_checker, self.limits, self.served.end_tokens)
        model_end_tokens = list(self.served.end_tokens)
        if isinstance(body, ChatCompletion):
            tools = grammar_builder.tools(body)
            prompts = [self._chat_prompt(body, tools, max_length)]
        else:
            tools = {}
            prompts = [self._text_prompt(prompt, body, max_length) for prompt in prompts_of(body)]
            if body.suffix:
                model_end_tokens += self._token_ids(FIM_END_TOKENS)

        # All prompts of a request have the same syntax and markers.
        first = prompts[0].options
        grammar = grammar_builder.grammar(body, tools, first.syntax, first.markers)
        for name in ("ignore_eos", "min_tokens"):
            if grammar and getattr(body, name):
                message = f"{name!r} can't be used with a schema or tools, which decide the end."
                raise ApiError(400, message, name)

        end_tokens = [] if body.ignore_eos else model_end_tokens
        end_tokens += body.stop_token_ids
        shared = self._sampling(body, end_tokens)
        self._check_echoed_logprobs(prompts, body.n, shared)

        client = current_record().client.number
        # A stage always generates a token. If `max_tokens` is 0, the gateway drops it.
        max_tokens = context if body.max_tokens is None else max(body.max_tokens, 1)
        prepared = PreparedRequests([], [])
        for tokens, options in prompts:
            new_tokens = min(max_tokens, context - len(tokens))
            for choice in range(body.n):
                seed = None if body.seed is None else (body.seed + choice * _SEED_STRIDE) % 2**64
                sampling = structs.replace(shared, seed=seed, prompt_length=len(tokens), grammar=grammar)
                prepared.requests.append(Request(0, tokens, new_tokens, sampling, end_tokens, client))
                prepared.options.append(options)
        return prepared

    def prepare(self, body: Completion | ChatCompletion, context: int) -> PreparedRequests:
        """Tokenises a request and writes its grammar. No sequence will be longer than `context`."""
        with _valid_unicode("messages" if isinstance(body, ChatCompletion) else "prompt"):
            return self._prepare(body, context)

    def requests(self, body: Completion | ChatCompletion, context: int) -> list[Request]:
        """Returns one request for each choice, in index order."""
        return self.prepare(body, context).requests

    def tokenize(self, body: Completion | ChatCompletion) -> list[int]:
        """Returns the tokens of a request's prompt, even if it is longer than the context."""
        self._validator.check_model(body.model)
        with _valid_unicode("messages" if isinstance(body, ChatCompletion) else "prompt"):
            if isinstance(body, ChatCompletion):
                return self._encoder.encode_chat(self._render_chat(body, self.limits.tokenize))
            text = str(body.prompt)
            self._validator.check_text(text, self.limits.tokenize, "prompt")
            return self._encode(text, body.add_special_tokens)

    def detokenize(self, tokens: list[int], model: str | None) -> str:
        self._validator.check_model(model)
        if len(tokens) > self.limits.tokenize:
            raise ApiError(400, f"'tokens' is over limits.tokenize, {self.limits.tokenize}.", "tokens")
        self._validator.check_token_ids(tokens, "tokens")
        return decode(self.tokenizer, tokens, skip_special=False)
