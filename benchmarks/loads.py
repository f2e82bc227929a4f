"""The prompts that the benchmarks send, and the loads that turn a server's answers into a speed."""

import importlib
import inspect
import json
import random
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from benchmarks.contest import Run
from benchmarks.servers import Server, others_paused
from benchmarks.workload import Body, chats
from cluster.cli.bench import BUILT_IN
from cluster.load_generator import Sample, summarise
from protocol.files import read_text
from protocol.prompts import read_prompts

Load = Callable[[Server], Run]
CODE_TOKENS, PROSE_TOKENS = 160, 96  # These are limits, and an answer may end sooner.
SAMPLED = {"temperature": 0.7, "top_p": 0.8, "top_k": 20, "min_p": 0}  # llama.cpp's default min_p is not 0.
# All of Spec-Bench's other categories are kinds of conversation.
_NOT_CONVERSATION = ("translation", "summarization", "math_reasoning", "rag", "qa")
_LONG_MODULES = ("argparse", "mailbox")

_PEOPLE = ("Ada Moreno", "Ivo Brandt", "Lena Okafor", "Ravi Dahl", "Mina Castell", "Otto Yilmaz")
_CITIES = ("Lisbon", "Tartu", "Osaka", "Quito", "Leeds", "Perth")
_PRODUCTS = ("desk lamps", "steel kettles", "wool blankets", "garden chairs", "phone chargers", "oak shelves")


def _closed_object(properties: Body) -> Body:
    """Returns the schema of an object that has exactly these properties."""
    return {
        "type": "object",
        "properties": properties,
        "required": list(properties),
        "additionalProperties": False,
    }


_ITEM = _closed_object({"product": {"type": "string"}, "quantity": {"type": "integer"}})
ORDER = _closed_object(
    {name: {"type": "string"} for name in ("customer_name", "email", "city", "delivery_date")}
    | {"items": {"type": "array", "items": _ITEM}, "gift_wrap": {"type": "boolean"}}
)
ORDER_FORMAT = {"type": "json_schema", "json_schema": {"name": "order", "schema": ORDER}}


def code_prompts() -> list[str]:
    return read_prompts(Path(__file__).with_name("code-prompts.txt"))


def prose_prompts(spec_bench: Path | None) -> list[str]:
    """Returns Spec-Bench's conversation and QA prompts in alternation, each in a fixed random order.

    Without that file, it returns the prompts of `tandem bench`.
    """
    if not spec_bench:
        return read_prompts(BUILT_IN)
    entries = list(map(json.loads, read_text(spec_bench).splitlines()))
    random.Random(0).shuffle(entries)
    conversation = [entry["turns"][0] for entry in entries if entry["category"] not in _NOT_CONVERSATION]
    questions = [entry["turns"][0] for entry in entries if entry["category"] == "qa"]
    return [prompt for pair in zip(conversation, questions, strict=False) for prompt in pair]


def long_prompts(tokenizer: Any, tokens: int) -> list[str]:
    """Returns prompts that share no text. Each is `tokens` of Python's library, and a question."""
    sources = [tokenizer.encode(inspect.getsource(importlib.import_module(name))) for name in _LONG_MODULES]
    starts = range(0, min(map(len, sources)) - tokens + 1, tokens)
    pieces = (tokenizer.decode(source[start : start + tokens]) for start in starts for source in sources)
    return [f"{piece}\n\nExplain what the code above does, at length." for piece in pieces]


def order_prompts() -> Iterator[str]:
    """Yields synthetic messages, each with an order to extract."""
    rng = random.Random(0)
    while True:
        name = rng.choice(_PEOPLE)
        email = f"{name.lower().replace(' ', '.')}@example.com"
        items = ", ".join(f"{rng.randint(2, 40)} {product}" for product in rng.sample(_PRODUCTS, 3))
        date = f"{rng.randint(1, 28)} March 2027"
        order = f"wants {items}, sent to {rng.choice(_CITIES)} by {date}, gift-wrapped"
        yield f"{name} ({email}) {order}. Extract the order as JSON."


def alone(server: Server, load: Load) -> Run:
    """Runs the load while the benchmark's other servers are paused."""
    with others_paused([server]):
        return load(server)


def output_run(samples: Sequence[Sample]) -> Run:
    """Counts the output tokens, and the time from the first request until the last answer has ended."""
    summary = summarise(samples)
    return Run(summary["output_tokens"], summary["seconds"])


def throughput(bodies: list[Body], clients: int, server: Server) -> Run:
    return output_run(server.samples(bodies, clients))


def answers(
    prompts: Iterator[str], turns: int, tokens: int, clients: int = 1, per_client: int = 1, **fields: Any
) -> list[Load]:
    """Returns a load for each turn. It measures output tokens/s, with the time to read the prompts."""
    loads: list[Load] = []
    for _ in range(turns):
        bodies = chats(islice(prompts, clients * per_client), tokens, ignore_eos=False, **fields)
        loads.append(partial(throughput, bodies, clients))
    return loads


def _prefill(body: Body, server: Server) -> Run:
    (sample,) = server.samples([body])
    return Run(sample.usage["prompt_tokens"], sample.ended_at - sample.sent_at)


def prefills(prompts: Sequence[str]) -> list[Load]:
    """Returns a load for each prompt. It measures prompt tokens/s, by asking for a single output token."""
    return [partial(_prefill, body) for body in chats(prompts, 1)]
