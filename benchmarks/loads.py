"""What `make bench` asks of the servers, and how an answer is turned into a speed."""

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
from benchmarks.servers import Server, hushed_except
from benchmarks.workload import chats, completions
from cluster.cli.bench import BUILT_IN
from cluster.load_generator import Sample, summarise
from protocol.files import read_text
from protocol.prompts import read_prompts

Body = dict[str, Any]
Load = Callable[[Server], Run]
CODE_TOKENS, PROSE_TOKENS = 200, 128  # at most: an answer may end sooner
SAMPLED = {"temperature": 0.7, "top_p": 0.8, "top_k": 20, "min_p": 0}  # llama.cpp's own min_p is not 0
_OTHER_TASKS = ("translation", "summarization", "math_reasoning", "rag", "qa")  # the rest is conversation
_LONG_MODULES = ("argparse", "mailbox")

_FILE = """class Inventory:
    def __init__(self):
        self.items = {}

    def add(self, name, count, price):
        item = self.items.setdefault(name, {"count": 0, "price": price})
        item["count"] += count

    def remove(self, name, count):
        if self.items[name]["count"] < count:
            raise ValueError(f"Not enough {name}")
        self.items[name]["count"] -= count

    def value(self):
        return sum(item["count"] * item["price"] for item in self.items.values())
"""
_EDITS = ("Rename `count` to `quantity`.", "Add a method that lists the names.", "Add type annotations.")


def code_prompts() -> list[str]:
    return read_prompts(Path(__file__).with_name("code-prompts.txt"))


def prose_prompts(spec_bench: Path | None) -> list[str]:
    """Conversation and QA in alternation, each in a fixed random order."""
    if not spec_bench:
        return read_prompts(BUILT_IN)
    entries = list(map(json.loads, read_text(spec_bench).splitlines()))
    random.Random(0).shuffle(entries)
    conversation = [entry["turns"][0] for entry in entries if entry["category"] not in _OTHER_TASKS]
    questions = [entry["turns"][0] for entry in entries if entry["category"] == "qa"]
    return [prompt for pair in zip(conversation, questions, strict=False) for prompt in pair]


def humaneval_prompts(file: Path) -> list[str]:
    return [f"Complete this function.\n\n```python\n{prompt}\n```" for prompt in read_prompts(file)]


def long_prompts(tokenizer: Any, tokens: int) -> list[str]:
    """The start of some modules of Python's library, and a question."""
    sources = (inspect.getsource(importlib.import_module(name)) for name in _LONG_MODULES)
    starts = (tokenizer.decode(tokenizer.encode(source)[:tokens]) for source in sources)
    return [f"{start}\n\nExplain what the code above does, at length." for start in starts]


def alone(server: Server, load: Load) -> Run:
    with hushed_except([server]):
        return load(server)


def throughput(bodies: list[Body], clients: int, server: Server) -> Run:
    summary = summarise(server.samples(bodies, clients))
    return Run(summary["output_tokens"], summary["seconds"])


def answers(
    prompts: Iterator[str], turns: int, tokens: int, clients: int = 1, each: int = 1, **fields: Any
) -> list[Load]:
    """Output tokens/s, reading the prompts included. Each client sends `each` requests a turn."""
    batches = (
        chats(islice(prompts, clients * each), tokens, ignore_eos=False, **fields) for _ in range(turns)
    )
    return [partial(throughput, bodies, clients) for bodies in batches]


def continuations(prompts: Iterator[str], turns: int) -> list[Load]:
    """As `answers`, for a model with no chat template."""
    return [partial(throughput, [body], 1) for body in completions(islice(prompts, turns), CODE_TOKENS)]


def _waited(sample: Sample) -> Run:
    return Run(sample.usage["prompt_tokens"], sample.chunks_at[0] - sample.sent_at)


def first_tokens(prompts: Sequence[str]) -> list[Load]:
    """Prompt tokens/s, until the first token comes."""
    return [lambda server, body=body: _waited(*server.samples([body])) for body in chats(prompts, 1)]


def decoding(prompt: str) -> Load:
    """Output tokens/s, from the first on."""

    def load(server: Server) -> Run:
        (sample,) = server.samples(chats([prompt], PROSE_TOKENS // 2))
        return Run(sample.tokens - 1, sample.ended_at - sample.chunks_at[0])

    return load


def rewriting(server: Server) -> Run:
    """One conversation, in which the server rewrites a file for each of some edits."""
    messages: list[Body] = []
    samples = []
    for edit in _EDITS:
        file = "" if messages else f"```python\n{_FILE}```\n"
        messages.append(
            {"role": "user", "content": f"{file}{edit} Reply with the whole file, and nothing else."}
        )
        (body,) = chats([""], CODE_TOKENS, ignore_eos=False)
        samples += server.samples([body | {"messages": messages}])
        messages.append({"role": "assistant", "content": samples[-1].text})
    return Run(sum(sample.tokens for sample in samples), sum(s.ended_at - s.sent_at for s in samples))


_ITEM = {"product": {"type": "string"}, "quantity": {"type": "integer"}}
_TOOL_TOKENS = 165  # of each, under Qwen's template
_PEOPLE = ("Ada Moreno", "Ivo Brandt", "Lena Okafor", "Ravi Dahl", "Mina Castell", "Otto Yilmaz")
_CITIES = ("Lisbon", "Tartu", "Osaka", "Quito", "Leeds", "Perth")
_PRODUCTS = ("desk lamps", "steel kettles", "wool blankets", "garden chairs", "phone chargers", "oak shelves")


def _record(properties: Body) -> Body:
    return {
        "type": "object",
        "properties": properties,
        "required": list(properties),
        "additionalProperties": False,
    }


ORDER = _record(
    {name: {"type": "string"} for name in ("customer_name", "email", "city", "delivery_date")}
    | {"items": {"type": "array", "items": _record(_ITEM)}, "gift_wrap": {"type": "boolean"}}
)
AS_ORDER = {"type": "json_schema", "json_schema": {"name": "order", "schema": ORDER}}


def order_prompts() -> Iterator[str]:
    """Synthetic messages, each with an order to extract."""
    dice = random.Random(0)
    while True:
        name, items = (
            dice.choice(_PEOPLE),
            [f"{dice.randint(2, 40)} {item}" for item in dice.sample(_PRODUCTS, 3)],
        )
        email, date = f"{name.lower().replace(' ', '.')}@example.com", f"{dice.randint(1, 28)} March 2027"
        wish = f"wants {', '.join(items)}, sent to {dice.choice(_CITIES)} by {date}, gift-wrapped"
        yield f"{name} ({email}) {wish}. Extract the order as JSON."


def agent_turns(server: Server, tokens: int) -> list[Body]:
    """The usage of a call among about this many tokens of synthetic tools, and of the turn after it."""
    tool = {"description": "Look up an order.", "parameters": ORDER}
    tools = [
        {"type": "function", "function": {"name": f"shop_{n}"} | tool} for n in range(tokens // _TOOL_TOKENS)
    ]
    (body,) = chats([next(order_prompts())], PROSE_TOKENS, ignore_eos=False, tools=tools)
    first = server.post(
        "/v1/chat/completions", body | {"tool_choice": "required", "parallel_tool_calls": False}
    )
    (call,) = (answer := first["choices"][0]["message"])["tool_calls"]
    turns = [
        *body["messages"],
        answer,
        {"role": "tool", "tool_call_id": call["id"], "content": "It has shipped."},
    ]
    second = server.post("/v1/chat/completions", body | {"messages": turns, "max_tokens": 1})
    return [first["usage"], second["usage"]]
