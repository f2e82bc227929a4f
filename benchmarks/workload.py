"""Builds the bodies of the benchmarks' requests, and prints their tables."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count
from typing import Any

Body = dict[str, Any]


def endless(prompts: Sequence[str]) -> Iterator[str]:
    """Repeats the prompts for ever. Later laps are numbered at the front, so that no prefix cache helps."""
    yield from prompts
    for lap in count(2):
        yield from (f"({lap}) {prompt}" for prompt in prompts)


def _greedy(tokens: int) -> Body:
    return {"model": "model", "max_tokens": tokens, "temperature": 0, "ignore_eos": True}


def chats(prompts: Iterable[str], tokens: int, **fields: Any) -> list[Body]:
    """Returns a chat request for each prompt. By default it asks for exactly `tokens` greedy tokens.

    Reasoning is turned off, or a short answer to a prompt for code would have no code in it.
    """
    fields = {"chat_template_kwargs": {"enable_thinking": False}} | fields
    return [_greedy(tokens) | fields | {"messages": [{"role": "user", "content": text}]} for text in prompts]


def completions(prompts: Iterable[str], tokens: int, **fields: Any) -> list[Body]:
    """Returns the same requests as `chats`, but for the completions endpoint."""
    return [_greedy(tokens) | fields | {"prompt": text} for text in prompts]


def warm_up(tokens: int) -> list[Body]:
    """Returns one request, whose prompt no benchmark times."""
    return chats(["Describe a lighthouse at night."], tokens)


def print_table(headings: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Prints a Markdown table."""
    for row in chain([headings, ["---"] * len(headings)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print(flush=True)
