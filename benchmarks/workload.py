"""Prompts for the benchmarks, and how their results are printed."""

import argparse
import json
import random
import statistics
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, count
from pathlib import Path
from typing import Any

from cluster.cli.bench import BUILT_IN
from inference.models.sources.locate import locate
from inference.models.sources.resolve import DEFAULT_MODEL
from inference.models.tokenizer import load_tokenizer
from protocol.prompts import read_prompts

OUTPUT_TOKENS = 128


def parser(description: str | None, repeats: int | None = 3) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument(
        "--prompts", type=Path, default=BUILT_IN, help="published figures use Spec-Bench's question.jsonl"
    )
    if repeats:
        arguments.add_argument("--repeats", type=int, default=repeats)
    return arguments


@cache
def _tokenizer() -> Any:
    return load_tokenizer(DEFAULT_MODEL, locate(DEFAULT_MODEL, weights=False))


def length(prompt: str) -> int:
    """In tokens, chat template included."""
    return len(
        _tokenizer().apply_chat_template([{"role": "user", "content": prompt}], add_generation_prompt=True)[
            "input_ids"
        ]
    )


def prompts_of(file: Path, shortest: int = 0, longest: int = 128) -> list[str]:
    """In a fixed random order."""
    prompts = [prompt for prompt in read_prompts(file) if shortest <= length(prompt) <= longest]
    random.Random(0).shuffle(prompts)
    return prompts


def endless(prompts: Sequence[str]) -> Iterator[str]:
    """Later laps are marked at the front, so that no prefix cache has seen them."""
    yield from prompts
    for lap in count(2):
        yield from (f"({lap}) {prompt}" for prompt in prompts)


def chats(prompts: Iterable[str], tokens: int = OUTPUT_TOKENS, **fields: Any) -> list[dict[str, Any]]:
    common = {"model": "model", "max_tokens": tokens, "temperature": 0, "ignore_eos": True} | fields
    return [common | {"messages": [{"role": "user", "content": prompt}]} for prompt in prompts]


def completions(prompts: Iterable[str], tokens: int) -> list[dict[str, Any]]:
    common = {"model": "model", "max_tokens": tokens, "temperature": 0, "ignore_eos": True}
    return [common | {"prompt": prompt} for prompt in prompts]


def warm_up(tokens: int = 16) -> list[dict[str, Any]]:
    return chats(["Count upwards, in words."], tokens)


def spread(values: Sequence[float], digits: int = 1) -> str:
    """The median, and the range where there is more than one run."""
    text = f"{statistics.median(values):.{digits}f}"
    return f"{text} ({min(values):.{digits}f}–{max(values):.{digits}f})" if len(values) > 1 else text


def print_table(headings: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    for row in chain([headings, ["---"] * len(headings)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def save(name: str, results: Any) -> Path:
    (file := Path("results") / f"{name}.json").parent.mkdir(exist_ok=True)
    file.write_text(json.dumps(results, indent=1))
    return file
