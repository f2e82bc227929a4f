"""From a request body to the sequences that it asks for, within the limits."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from msgspec import structs

from deployments.api.answer.reading import Echo, Reading
from deployments.api.errors import ApiError
from deployments.api.keys import ANYONE, Client
from deployments.api.limits import Limits
from deployments.api.prompts.chat import Chat
from deployments.api.prompts.checker import GrammarChecker
from deployments.api.prompts.checks import Checks
from deployments.api.prompts.constraints import Constraints
from deployments.api.prompts.encoder import Encoder
from deployments.api.request_log import current_record
from deployments.api.schemas.completions import ChatCompletion, Completion, Generate
from deployments.api.schemas.content import joined
from deployments.api.tools.argument_rules import Arguments
from deployments.api.tools.dialects import MIDDLE_ENDS, MIDDLE_FORMATS
from deployments.api.tools.output_parser import Syntax
from inference.text import decode
from protocol.messages import Request, Sampling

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
    sampling_defaults: tuple[tuple[str, float], ...] = ()  # for the fields that a request leaves out
    split_reasoning: bool = True  # even where a request does not ask for that
    parse_control_tokens: bool = False  # in user and tool messages
    suppressed: tuple[int, ...] = ()  # tokens that are never written
    passes_unknown_fields: bool = False


class _Prepared(NamedTuple):
    requests: list[Request]  # one a choice, in the order of the choices' indices
    readings: list[Reading]  # likewise


@contextmanager
def _valid_unicode(param: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise ApiError(400, "The request is not valid Unicode.", param) from error


def _salt(client: Client, text: str) -> bytes:
    """Names the cache that a request may use: that of its key's name and its own `cache_salt`.

    A stage takes it for the key of a block before the first. No true block's key can equal it.
    """
    content = text.encode(errors="surrogatepass")
    if client is not ANYONE:  # no name has a space, so two pairs never give the same bytes
        return hashlib.blake2b(f"{client.name} ".encode() + content, digest_size=16, person=b"key").digest()
    return hashlib.blake2b(content, digest_size=16, person=b"salt").digest() if text else b""


class Prompts:
    def __init__(self, tokenizer: Any, served: Served, limits: Limits) -> None:
        self.tokenizer, self.served, self.limits = tokenizer, served, limits
        self._encoder = Encoder(tokenizer)
        self._checks = Checks(
            served.names, served.width, limits, self._encoder, max(map(len, tokenizer.get_vocab()))
        )
        self._chat = Chat(tokenizer, self._encoder, served.parse_control_tokens)
        self._checker = GrammarChecker(tokenizer.backend_tokenizer.to_str, served.width, served.end_tokens)

    def check(self, body: Generate) -> int:
        """Whatever can be refused without tokenising. Returns the number of sequences."""
        return self._checks.fields(body)

    def _encode(self, text: str, add_special_tokens: bool) -> list[int]:
        bos = self.tokenizer.bos_token
        return self._encoder.encode(text, add_special_tokens and not (bos and text.startswith(bos)))

    def _known(self, spellings: tuple[str, ...]) -> list[int]:
        found = map(self.tokenizer.backend_tokenizer.token_to_id, spellings)
        return [token for token in found if token is not None and token < self.served.width]

    def _around_the_middle(self, prompt: str | list[int], body: Completion) -> list[int]:
        markers = next(
            (known for form in MIDDLE_FORMATS if len(known := self._known(form)) == len(form)), None
        )
        if not markers:
            raise ApiError(400, "'suffix' needs a model with fill-in-the-middle tokens.", "suffix")
        if body.echo:
            raise ApiError(400, "'suffix' can't be used with 'echo'.", "suffix")
        before, between, after = markers
        prefix = self._encoder.encode(prompt) if isinstance(prompt, str) else prompt
        start = [
            token
            for token in self._encode("", body.add_special_tokens)
            if token == self.tokenizer.bos_token_id
        ]
        return [*start, before, *prefix, between, *self._encoder.encode(body.suffix), after]

    def _text_prompt(self, prompt: str | list[int], body: Completion, most: int) -> list[int]:
        if isinstance(prompt, str):
            self._checks.text(prompt + body.suffix, most, "prompt")
        if body.suffix:
            prompt = self._around_the_middle(prompt, body)
        tokens = self._encode(prompt, body.add_special_tokens) if isinstance(prompt, str) else prompt
        return self._checks.tokens(tokens, most, "prompt")

    def _sampling(self, body: Completion | ChatCompletion, ends: list[int]) -> Sampling:
        """What all its choices share."""
        defaults = {
            name: value for name, value in self.served.sampling_defaults if name not in body.model_fields_set
        }
        logprobs = (
            body.logprobs if isinstance(body, Completion) else body.top_logprobs if body.logprobs else None
        )
        settings: dict[str, Any] = {name: getattr(body, name) for name in _SHARED} | defaults
        settings["logit_bias"] = body.logit_bias | dict.fromkeys(self.served.suppressed, -math.inf)
        return Sampling(
            **settings,
            logprobs=logprobs,
            score_prompt=isinstance(body, Completion) and body.echo and logprobs is not None,
            cache_salt=_salt(current_record().client, body.cache_salt),
            min_tokens=body.min_tokens,
            end_tokens=ends if body.min_tokens else [],
        )

    def _splits_reasoning(self, body: ChatCompletion) -> bool:
        """With `split_reasoning=false`, it is split off only for a request that needs that."""
        asked = body.include_reasoning is not None or body.reasoning_effort or body.thinking_token_budget
        return bool(self.served.split_reasoning or asked or body.offered or body.outputs)

    def _rendered(self, body: ChatCompletion, most: int) -> str:
        if len(body.messages) > (limit := self.limits.messages):
            raise ApiError(
                400, f"'messages' is over limits.messages: {len(body.messages)} against {limit}.", "messages"
            )
        # No template leaves these out, and rendering has to tokenise them.
        said = "\n".join(
            joined(each.content) for each in body.messages if each.role in ("user", "tool", "function")
        )
        self._checks.text(said, most, "messages")
        return self._checks.text(self._chat.render(body), most, "messages")

    def _read_chat(
        self, body: ChatCompletion, tools: Mapping[str, Arguments], most: int
    ) -> tuple[list[int], Reading]:
        text = self._rendered(body, most)
        syntax = self._chat.syntax(body, text, tools) if self._splits_reasoning(body) else Syntax()
        markers = self._encoder.markers(
            bool(syntax.reasoning or syntax.calls), body.stops, not body.skip_special_tokens
        )
        tokens = self._checks.tokens(self._encoder.encode_chat(text), most, "messages")
        return tokens, Reading.of(body, markers, syntax)

    def _read_text(self, prompt: str | list[int], body: Completion, most: int) -> tuple[list[int], Reading]:
        tokens = self._text_prompt(prompt, body, most)
        reading = Reading.of(
            body, self._encoder.markers(False, body.stops, not body.skip_special_tokens), Syntax()
        )
        if body.echo:
            sent = prompt if isinstance(prompt, str) else None
            reading = replace(reading, echo=Echo.of(self.tokenizer, tokens, sent, reading.show_special))
        return tokens, reading

    def _prepare(self, body: Completion | ChatCompletion, context: int) -> _Prepared:
        most = min(context - 1, self.limits.prompt_tokens or context)
        constraints, tools = Constraints(self._checker, self.limits, self.served.end_tokens), {}
        if isinstance(body, ChatCompletion):
            tools = constraints.tools(body)
            prompts, model_ends = [self._read_chat(body, tools, most)], list(self.served.end_tokens)
        else:
            prompts = [self._read_text(prompt, body, most) for prompt in self._checks.listed(body)]
            model_ends = [*self.served.end_tokens, *self._known(MIDDLE_ENDS if body.suffix else ())]
        _, first = prompts[0]
        grammar = constraints.grammar(body, tools, first.syntax, first.markers)
        for name in ("ignore_eos", "min_tokens"):
            if grammar and getattr(body, name):
                raise ApiError(
                    400, f"{name!r} can't be used with a schema or tools, which decide the end.", name
                )

        ends = [*(() if body.ignore_eos else model_ends), *body.stop_token_ids]
        shared, prepared = self._sampling(body, ends), _Prepared([], [])
        scored = (
            shared.score_prompt
            * body.n
            * sum(len(tokens) for tokens, _ in prompts)
            * (1 + (shared.logprobs or 0))
        )
        if scored > (limit := self.limits.echoed_logprobs):
            raise ApiError(400, f"'echo' is over limits.echoed_logprobs: {scored} against {limit}.", "echo")
        client = current_record().client.number
        wanted = context if body.max_tokens is None else max(body.max_tokens, 1)
        for tokens, reading in prompts:
            for choice in range(body.n):
                seed = None if body.seed is None else (body.seed + choice * _SEED_STRIDE) % 2**64
                sampling = structs.replace(shared, seed=seed, prompt_length=len(tokens), grammar=grammar)
                prepared.requests.append(
                    Request(0, tokens, min(wanted, context - len(tokens)), sampling, ends, client)
                )
                prepared.readings.append(reading)
        return prepared

    def prepare(self, body: Completion | ChatCompletion, context: int) -> _Prepared:
        with _valid_unicode("messages" if isinstance(body, ChatCompletion) else "prompt"):
            return self._prepare(body, context)

    def requests(self, body: Completion | ChatCompletion, context: int) -> list[Request]:
        """One a choice, in the order of the choices' indices."""
        return self.prepare(body, context).requests

    def tokenize(self, body: Completion | ChatCompletion) -> list[int]:
        """Its prompt, even if that is longer than the context."""
        self._checks.model(body.model)
        with _valid_unicode("messages" if isinstance(body, ChatCompletion) else "prompt"):
            if isinstance(body, ChatCompletion):
                return self._encoder.encode_chat(self._rendered(body, self.limits.tokenize))
            return self._encode(
                self._checks.text(str(body.prompt), self.limits.tokenize, "prompt"), body.add_special_tokens
            )

    def detokenize(self, tokens: list[int], model: str | None) -> str:
        self._checks.model(model)
        if len(tokens) > self.limits.tokenize:
            raise ApiError(400, f"'tokens' is over limits.tokenize, {self.limits.tokenize}.", "tokens")
        self._checks.ids(tokens, "tokens")
        return decode(self.tokenizer, tokens, skip_special=False)
