"""`tandem chat`."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any

import httpx
from typer import Argument, Option

from cluster.cli.output import errors

_CONNECT_S = 5
_HELP = "/new starts afresh. End a line with \\ to go on. Ctrl-C stops an answer, and Ctrl-D leaves."


class _Refused(Exception):
    """The server is there, and the conversation can go on."""


def _harmless(text: str) -> str:
    """A model's text must not steer the terminal."""
    return "".join(each for each in text if each.isprintable() or each in "\n\t" or each > "\xa0")


def _message_of(response: httpx.Response) -> str:
    try:
        return str(json.loads(response.read())["error"]["message"])
    except (ValueError, LookupError, TypeError):
        return f"The server answered with HTTP {response.status_code}."


def _events(client: httpx.Client, body: dict[str, Any]) -> Iterator[dict[str, Any]]:
    with client.stream("POST", "/v1/chat/completions", json=body) as response:
        if response.is_error:
            raise _Refused(_message_of(response))
        for line in response.iter_lines():
            if line.startswith("data: {"):
                event = json.loads(line.removeprefix("data: "))
                if "error" in event:
                    raise _Refused(event["error"]["message"])
                yield event


@dataclass
class _Answer:
    sent_at: float = field(default_factory=time.monotonic)
    text: str = ""
    first_at: float = 0.0
    finish: str | None = None
    usage: dict[str, Any] = field(default_factory=dict)

    def add(self, event: dict[str, Any]) -> str:
        """Returns what is new to show."""
        self.usage, self.first_at = event.get("usage") or self.usage, self.first_at or time.monotonic()
        for choice in event["choices"]:
            self.finish = choice.get("finish_reason") or self.finish
            self.text += (content := choice["delta"].get("content") or "")
            return str(choice["delta"].get("reasoning_content") or "") + content
        return ""

    def figures(self) -> str:
        tokens, later_s = self.usage["completion_tokens"], time.monotonic() - self.first_at
        accepted = (self.usage.get("completion_tokens_details") or {}).get("accepted_prediction_tokens", 0)
        speed = [f"{(tokens - 1) / later_s:.1f} tokens/s"] if tokens > 1 else []
        first = f"first token in {self.first_at - self.sent_at:.2f} s"
        drafts = f"{accepted} of {tokens} tokens from drafts"
        return " · ".join([first, *speed, drafts, *["cut at its length"] * (self.finish == "length")])


def _ask(client: httpx.Client, body: dict[str, Any]) -> str:
    answer = _Answer()
    try:
        for event in _events(client, body):
            print(_harmless(answer.add(event)), end="", flush=True)
        note = answer.figures() if answer.usage else "the answer was cut off"
    except KeyboardInterrupt:
        note = "stopped"
    except _Refused as error:
        note = _harmless(str(error))
    except httpx.TransportError as error:
        note = f"no answer from {client.base_url}: {error}"
    print(flush=True)
    errors.print(f"[{note}]", style="dim", soft_wrap=True)
    return answer.text


def _questions() -> Iterator[str]:
    prompt, going_on = (">>> ", "... ") if sys.stdin.isatty() else ("", "")
    while True:
        try:
            text = input(prompt)
            while text.endswith("\\"):
                text = f"{text[:-1]}\n{input(going_on)}"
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
        hint = " Give --api-key, or set TANDEM_API_KEY." * (response.status_code == httpx.codes.UNAUTHORIZED)
        raise ValueError(_harmless(_message_of(response)) + hint)
    return str(response.json()["data"][0]["id"])


def chat(
    url: Annotated[str, Argument(help="The server's.")] = "http://127.0.0.1:8000",
    system: Annotated[str | None, Option(help="A system message.")] = None,
    temperature: Annotated[float | None, Option(min=0, max=2, show_default="the server's")] = None,
    max_tokens: Annotated[int | None, Option(min=1, help="For each answer.", show_default="no limit")] = None,
    api_key: Annotated[str | None, Option(envvar="TANDEM_API_KEY")] = None,
) -> None:
    """Talk to a running server, and see each answer's speed."""
    with suppress(ImportError):
        import readline  # noqa: F401  (gives `input` editing keys, and earlier lines)

    root = (url if "://" in url else f"http://{url}").rstrip("/").removesuffix("/v1")
    headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
    timeout = httpx.Timeout(None, connect=_CONNECT_S)
    opening = [{"role": "system", "content": system}] if system else []
    with httpx.Client(base_url=root, headers=headers, timeout=timeout, trust_env=False) as client:
        model, history = _served_model(client), list(opening)
        errors.print(f"{_harmless(model)}. {_HELP}", style="dim", soft_wrap=True)
        given = {"model": model, "temperature": temperature, "max_tokens": max_tokens}
        fields: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        fields |= {"stream": True, "stream_options": {"include_usage": True}}
        for question in _questions():
            if question.strip() == "/new":
                history = list(opening)
                continue
            messages = [*history, {"role": "user", "content": question}]
            if text := _ask(client, fields | {"messages": messages}):
                history = [*messages, {"role": "assistant", "content": text}]
