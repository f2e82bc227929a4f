"""Has the verify model write the training set: its answers, and the prompts too if none are given."""

import math
from collections.abc import Generator, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from inference.cache.input_batch import SCHEDULED_SEQUENCE
from inference.cache.model_runner import ModelRunner
from inference.engines.batch import STEP
from inference.engines.hidden_states import KeepsHiddenStates
from inference.sampler import top_k
from protocol.messages import Sampling

TARGETS = 32  # each distribution is stored as this many of its most likely tokens
PROMPT_TOKENS, ANSWER_TOKENS = 192, 256  # the most that the teacher writes of each
PARALLEL = 48  # the most conversations in one pass
_MAX_EXAMPLE_TOKENS = 1024
# Each prompt starts with one of these, because a chat model left to itself keeps asking much the same thing.
OPENINGS = (
    "", "", "", "Write", "Explain", "What", "How", "Why", "Who", "When", "Which", "Can you", "I",
    "Describe", "Give me", "List", "Compare", "Solve", "If", "A", "The", "In", "Translate",
    "Summarize", "Rewrite", "Imagine", "Please", "Create", "Given", "Read",
)  # fmt: skip


class Example(NamedTuple):
    """One conversation, with the teacher's distributions.

    Row i of `targets` and `probabilities` is the distribution of token i + 1. It is all zeros if the teacher
    did not write that token.
    """

    tokens: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray


class HeadExample(NamedTuple):
    """An `Example` that also has the hidden state from which each distribution came."""

    tokens: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray
    hidden: np.ndarray


AnyExample = Example | HeadExample
# A conversation yields whenever it needs the next token's logits, and is resumed by sending them.
_Conversation = Generator[None, np.ndarray, Example]


class Teacher:
    """Generates examples from the verify model, many conversations at a time."""

    def __init__(
        self,
        runner: ModelRunner,
        tokenizer: Any,
        end_tokens: Sequence[int],
        prompts: Sequence[str],
        rng: np.random.Generator,
        for_a_head: bool = False,
    ) -> None:
        """With no `prompts`, the model writes its own. With `for_a_head`, examples have hidden states."""
        self.runner = runner
        self.tokenizer = tokenizer
        self.end_tokens = end_tokens
        self.prompts = prompts
        self.rng = rng
        self._for_a_head = for_a_head
        self.max_tokens = min(runner.engine.capacity.context, _MAX_EXAMPLE_TOKENS)
        # These are the texts that the chat template puts around the user's prompt.
        self.before_prompt = tokenizer.bos_token or ""
        self.after_prompt = ""
        if tokenizer.chat_template:
            turn = [{"role": "user", "content": "\0"}]
            text = tokenizer.apply_chat_template(turn, tokenize=False, add_generation_prompt=True)
            self.before_prompt, self.after_prompt = text.split("\0")

    def _encode(self, text: str) -> list[int]:
        return list(self.tokenizer.encode(text, add_special_tokens=False))

    def _converse(self, tokens: list[int]) -> _Conversation:
        """Writes a prompt and its answer into `tokens`, yielding whenever it needs the next logits."""
        targets = np.zeros((self.max_tokens, TARGETS), np.int32)
        probabilities = np.zeros((self.max_tokens, TARGETS), np.float16)

        def write(count: int, temperature: float) -> Generator[None, np.ndarray, None]:
            """Samples up to `count` tokens, and records each distribution before the temperature."""
            for _ in range(min(count, self.max_tokens - len(tokens))):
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
            tokens += self._encode(self.before_prompt + prompt)[: self.max_tokens // 2]
        else:
            opening = self._encode(self.before_prompt + OPENINGS[self.rng.integers(len(OPENINGS))])
            tokens += opening[: self.max_tokens // 2] or [0]
            yield from write(min(PROMPT_TOKENS, self.max_tokens // 4), 1.0)
            if tokens[-1] in self.end_tokens and self.after_prompt:
                tokens.pop()  # the template's text ends the turn instead
        tokens += self._encode(self.after_prompt)[: self.max_tokens // 8]
        yield from write(ANSWER_TOKENS, self.rng.choice([0.3, 0.7, 1.0]))
        rows = len(tokens) - 1
        return Example(np.array(tokens[:-1], np.int32), targets[:rows], probabilities[:rows])

    def _with_hidden_states(self, example: Example, row: int) -> HeadExample:
        engine = self.runner.engine
        size = self.runner.block_size
        assert isinstance(engine, KeepsHiddenStates)
        block, offset = np.divmod(np.arange(len(example.tokens)), size)
        hidden = engine.read_hidden(self.runner.input_batch.blocks[row, block] * size + offset)
        return HeadExample(*example, hidden.astype(np.float16))

    def examples(self) -> Iterator[AnyExample]:
        """Yields examples without end, each as soon as its conversation is complete."""
        capacity = self.runner.engine.capacity
        blocks_per_example = math.ceil(self.max_tokens / capacity.block_size)
        parallel = min(PARALLEL, max(capacity.blocks // blocks_per_example, 1))
        parallel = min(parallel, capacity.sequences or parallel)
        texts: dict[int, list[int]] = {}  # each conversation's tokens, keyed by its row in the input batch
        conversations: dict[int, _Conversation] = {}
        while True:
            while len(texts) < parallel:
                row = self.runner.input_batch.add(Sampling())
                texts[row] = []
                conversations[row] = self._converse(texts[row])
                next(conversations[row])
            for row, logits in zip(list(texts), self._next_logits(texts), strict=True):
                try:
                    conversations[row].send(logits)
                except StopIteration as done:
                    example = self._with_hidden_states(done.value, row) if self._for_a_head else done.value
                    del texts[row]
                    self.runner.remove(row)
                    yield example

    def _next_logits(self, texts: dict[int, list[int]]) -> np.ndarray:
        """Runs one pass over the new tokens of all conversations, and returns each one's last logits."""
        runner = self.runner
        scheduled = np.array(
            [(row, 0, len(text), 0, 0, 0, 0) for row, text in texts.items()], SCHEDULED_SEQUENCE
        )
        runner.input_batch.rewrite(scheduled, list(chain.from_iterable(texts.values())), self.max_tokens)
        runner.follow(scheduled)
        computed = runner.input_batch.rows["computed"]
        steps = [(row, computed[row], len(text) - computed[row], 1, 0) for row, text in texts.items()]
        return runner.compute(np.array(steps, STEP), runner.engine.forward)


def save_shard(examples: Sequence[AnyExample], file: Path) -> None:
    """Saves examples as one concatenated array for each field, with the offsets at which they end."""
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(example, name) for example in examples]) for name in examples[0]._fields
    }
    partial = file.with_suffix(".partial")
    with partial.open("wb") as stream:
        np.savez(stream, ends=np.cumsum([len(example.tokens) for example in examples]), **columns)
    partial.replace(file)


def load_shard(file: Path) -> list[AnyExample]:
    with np.load(file) as shard:
        kind = HeadExample if "hidden" in shard else Example
        columns = [np.split(shard[name], shard["ends"][:-1]) for name in kind._fields]
    return [kind(*parts) for parts in zip(*columns, strict=True)]
