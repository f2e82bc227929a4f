"""`tandem chat`, a chat client for the terminal."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any

import httpx
from typer import Argument, Option

from cluster.cli.output import ApiKey, errors
from cluster.event_stream import parse_event

_CONNECT_S = 5
_HELP = "/new starts afresh. End a line with \\ to go on. Ctrl-C stops an answer, and Ctrl-D leaves."


class _Refused(Exception):
    """The server answered a request with an error. The conversation can go on."""


def _printable(text: str) -> str:
    """Removes control characters, so that a model's text can't send commands to the terminal."""
    return "".join(char for char in text if char.isprintable() or char in "\n\t" or char > "\xa0")


def _error_message(response: httpx.Response) -> str:
    try:
        return str(json.loads(response.read())["error"]["message"])
    except (ValueError, LookupError, TypeError):
        return f"The server answered with HTTP {response.status_code}."


def _events(client: httpx.Client, body: dict[str, Any]) -> Iterator[dict[str, Any]]:
    with client.stream("POST", "/v1/chat/completions", json=body) as response:
        if response.is_error:
            raise _Refused(_error_message(response))
        for event in filter(None, map(parse_event, response.iter_lines())):
            if "error" in event:
                raise _Refused(event["error"]["message"])
            yield event


@dataclass
class _Answer:
    """Collects a streamed answer, with its timings."""

    sent_at: float = field(default_factory=time.monotonic)
    text: str = ""
    first_event_at: float = 0.0
    finish_reason: str | None = None
    usage: dict[str, Any] = field(default_factory=dict)

    def add(self, event: dict[str, Any]) -> str:
        """Records an event, and returns the text to show for it. Reasoning is shown, but is not kept."""
        self.usage = event.get("usage") or self.usage
        self.first_event_at = self.first_event_at or time.monotonic()
        if not event["choices"]:
            return ""
        choice = event["choices"][0]
        self.finish_reason = choice.get("finish_reason") or self.finish_reason
        reasoning: str = choice["delta"].get("reasoning_content") or ""
        content: str = choice["delta"].get("content") or ""
        self.text += content
        return reasoning + content

    def figures(self) -> str:
        """Returns the line of speeds that follows a finished answer."""
        tokens = self.usage["completion_tokens"]
        accepted = (self.usage.get("completion_tokens_details") or {}).get("accepted_prediction_tokens", 0)
        parts = [f"first token in {self.first_event_at - self.sent_at:.2f} s"]
        if tokens > 1:
            decode_s = time.monotonic() - self.first_event_at
            parts.append(f"{(tokens - 1) / decode_s:.1f} tokens/s")
        parts.append(f"{accepted} of {tokens} tokens from drafts")
        if self.finish_reason == "length":
            parts.append("cut at its length")
        return " · ".join(parts)


def _ask(client: httpx.Client, body: dict[str, Any]) -> str:
    """Prints an answer as it streams, and returns as much of its text as arrived."""
    answer = _Answer()
    try:
        for event in _events(client, body):
            print(_printable(answer.add(event)), end="", flush=True)
        note = answer.figures() if answer.usage else "the answer was cut off"
    except KeyboardInterrupt:
        note = "stopped"
    except _Refused as error:
        note = _printable(str(error))
    except httpx.TransportError as error:
        note = f"no answer from {client.base_url}: {error}"
    print(flush=True)
    errors.print(f"[{note}]", style="dim", soft_wrap=True)
    return answer.text


def _user_messages() -> Iterator[str]:
    """Yields what the user types, until Ctrl-D. A line that ends in a backslash goes on in the next."""
    prompt, continuation_prompt = (">>> ", "... ") if sys.stdin.isatty() else ("", "")
    while True:
        try:
            text = input(prompt)
            while text.endswith("\\"):
                text = f"{text[:-1]}\n{input(continuation_prompt)}"
        except KeyboardInterrupt:
            print()
        except EOFError:
            return
        else:
            if text.strip():
                yield text


def _served_model(client: httpx.Client) -> str:
    try:
        response = client.get("/v1/models", timeout=_CONNECT_S)
    except httpx.TransportError as error:
        raise ValueError(
            f"Nothing answers at {client.base_url} ({error}). Start it with `tandem serve`."
        ) from None
    if response.is_error:
        message = _printable(_error_message(response))
        if response.status_code == httpx.codes.UNAUTHORIZED:
            message += " Give --api-key, or set TANDEM_API_KEY."
        raise ValueError(message)
    return str(response.json()["data"][0]["id"])


def chat(
    url: Annotated[str, Argument(help="The server's.")] = "http://127.0.0.1:8000",
    system: Annotated[str | None, Option(help="A system message.")] = None,
    temperature: Annotated[float | None, Option(min=0, max=2, show_default="the server's")] = None,
    max_tokens: Annotated[int | None, Option(min=1, help="For each answer.", show_default="no limit")] = None,
    api_key: ApiKey = None,
) -> None:
    """Talk to a running server, and see each answer's speed."""
    with suppress(ImportError):
        import readline  # noqa: F401  (The import gives `input` editing keys and a history.)

    root = (url if "://" in url else f"http://{url}").rstrip("/").removesuffix("/v1")
    headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
    timeout = httpx.Timeout(None, connect=_CONNECT_S)
    system_messages = [{"role": "system", "content": system}] if system else []
    with httpx.Client(base_url=root, headers=headers, timeout=timeout, trust_env=False) as client:
        model = _served_model(client)
        history = list(system_messages)
        errors.print(f"{_printable(model)}. {_HELP}", style="dim", soft_wrap=True)
        options = {"model": model, "temperature": temperature, "max_tokens": max_tokens}
        fields: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
        fields |= {"stream": True, "stream_options": {"include_usage": True}}
        for user_text in _user_messages():
            if user_text.strip() == "/new":
                history = list(system_messages)
                continue
            messages = [*history, {"role": "user", "content": user_text}]
            if text := _ask(client, fields | {"messages": messages}):
                history = [*messages, {"role": "assistant", "content": text}]
