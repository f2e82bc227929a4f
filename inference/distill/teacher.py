"""The verify model writes the training set: answers, and the prompts too if there are none."""

from collections.abc import Generator, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from inference.cache.input_batch import FEED
from inference.cache.model_runner import ModelRunner
from inference.engines.batch import STEP
from inference.engines.hidden_states import KeepsHiddenStates
from inference.sampler import top_k
from protocol.messages import Sampling

TARGETS = 32  # the most likely tokens that stand for each distribution
PROMPT_TOKENS, ANSWER_TOKENS = 192, 256
PARALLEL = 48
# Left to itself, a chat model asks much the same thing again and again.
OPENINGS = (
    "", "", "", "Write", "Explain", "What", "How", "Why", "Who", "When", "Which", "Can you", "I",
    "Describe", "Give me", "List", "Compare", "Solve", "If", "A", "The", "In", "Translate",
    "Summarize", "Rewrite", "Imagine", "Please", "Create", "Given", "Read",
)  # fmt: skip


class Example(NamedTuple):
    """Row i holds the teacher's distribution of token i + 1; zeros where that token was given."""

    tokens: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray


class HeadExample(NamedTuple):
    """An Example, with the hidden state that gave each distribution."""

    tokens: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray
    hidden: np.ndarray


AnyExample = Example | HeadExample


class Teacher:
    def __init__(
        self,
        runner: ModelRunner,
        tokenizer: Any,
        end_tokens: Sequence[int],
        prompts: Sequence[str],
        rng: np.random.Generator,
        for_a_head: bool = False,
    ) -> None:
        self._for_a_head = for_a_head
        self.runner, self.tokenizer, self.rng = runner, tokenizer, rng
        self.end_tokens, self.prompts = end_tokens, prompts
        self.limit = min(runner.engine.capacity.context, 1024)
        self.before, self.after = tokenizer.bos_token or "", ""
        if tokenizer.chat_template:
            turn = [{"role": "user", "content": "\0"}]
            text = tokenizer.apply_chat_template(turn, tokenize=False, add_generation_prompt=True)
            self.before, self.after = text.split("\0")

    def _encode(self, text: str) -> list[int]:
        return list(self.tokenizer.encode(text, add_special_tokens=False))

    def _converse(self, tokens: list[int]) -> Generator[None, np.ndarray, Example]:
        """Adds to `tokens`, and yields whenever it needs the logits that follow them."""
        targets = np.zeros((self.limit, TARGETS), np.int32)
        probabilities = np.zeros((self.limit, TARGETS), np.float16)

        def write(most: int, temperature: float) -> Generator[None, np.ndarray, None]:
            for _ in range(min(most, self.limit - len(tokens))):
                logits = yield
                best = top_k.best(np.ascontiguousarray(logits, np.float32), TARGETS)
                weights = np.exp(logits[best] - logits[best[0]])
                targets[len(tokens) - 1, : len(best)] = best
                probabilities[len(tokens) - 1, : len(best)] = weights / weights.sum()
                tempered = np.float64(weights) ** (1 / temperature)
                tokens.append(int(self.rng.choice(best, p=tempered / tempered.sum())))
                if tokens[-1] in self.end_tokens:
                    return

        if self.prompts:
            prompt = self.prompts[int(self.rng.integers(len(self.prompts)))]
            tokens += self._encode(self.before + prompt)[: self.limit // 2]
        else:
            opening = self._encode(self.before + OPENINGS[self.rng.integers(len(OPENINGS))])
            tokens += opening[: self.limit // 2] or [0]
            yield from write(min(PROMPT_TOKENS, self.limit // 4), 1.0)
            if tokens[-1] in self.end_tokens and self.after:
                tokens.pop()
        tokens += self._encode(self.after)[: self.limit // 8]
        yield from write(ANSWER_TOKENS, self.rng.choice([0.3, 0.7, 1.0]))
        rows = len(tokens) - 1
        return Example(np.array(tokens[:-1], np.int32), targets[:rows], probabilities[:rows])

    def _with_hidden_states(self, example: Example, row: int) -> HeadExample:
        engine, size = self.runner.engine, self.runner.block_size
        assert isinstance(engine, KeepsHiddenStates)
        block, offset = np.divmod(np.arange(len(example.tokens)), size)
        hidden = engine.read_hidden(self.runner.table.blocks[row, block] * size + offset)
        return HeadExample(*example, hidden.astype(np.float16))

    def examples(self) -> Iterator[AnyExample]:
        capacity = self.runner.engine.capacity
        parallel = min(PARALLEL, max(capacity.blocks // -(-self.limit // capacity.block_size), 1))
        parallel = min(parallel, capacity.sequences or parallel)
        texts: dict[int, list[int]] = {}  # by row of the runner's table
        talks: dict[int, Generator[None, np.ndarray, Example]] = {}
        while True:
            while len(texts) < parallel:
                row = self.runner.table.add(Sampling())
                talks[row] = self._converse(texts.setdefault(row, []))
                next(talks[row])
            for row, logits in zip(list(texts), self._next_logits(texts), strict=True):
                try:
                    talks[row].send(logits)
                except StopIteration as done:
                    example = self._with_hidden_states(done.value, row) if self._for_a_head else done.value
                    del texts[row]
                    self.runner.remove(row)
                    yield example

    def _next_logits(self, texts: dict[int, list[int]]) -> np.ndarray:
        runner = self.runner
        feeds = np.array([(row, 0, len(text), 0, 0, 0, 0) for row, text in texts.items()], FEED)
        runner.table.rewrite(feeds, list(chain.from_iterable(texts.values())), self.limit)
        runner.follow(feeds)
        computed = runner.table.rows["computed"]
        steps = [(row, computed[row], len(text) - computed[row], 1, 0) for row, text in texts.items()]
        return runner.compute(np.array(steps, STEP), runner.engine.forward)


def save_shard(examples: Sequence[AnyExample], file: Path) -> None:
    columns: Any = dict(
        zip(examples[0]._fields, map(np.concatenate, zip(*examples, strict=True)), strict=True)
    )
    with (partial := file.with_suffix(".partial")).open("wb") as stream:
        np.savez(stream, ends=np.cumsum([len(example.tokens) for example in examples]), **columns)
    partial.replace(file)


def load_shard(file: Path) -> list[AnyExample]:
    with np.load(file) as shard:
        kind = HeadExample if "hidden" in shard else Example
        columns = [np.split(shard[name], shard["ends"][:-1]) for name in kind._fields]
    return [kind(*parts) for parts in zip(*columns, strict=True)]
