"""Remembers the log-probabilities of scored prompts, so that such prompts can use the prefix cache too.

The prefix cache has a prefix's KV, but not its logits. An evaluation scores each answer to a question after
the same long context, and would otherwise compute that context again for every answer.
"""

from typing import NamedTuple

from inference.kernels.compiling import Array
from protocol.messages import Sampling, TokenLogprobs

# A token takes about 600 bytes, and each alternative 150 more. So in units of 150 bytes, this is 40 MB.
_CAPACITY = 2**18
_UNITS_PER_TOKEN = 4


class _Node(NamedTuple):
    """A node of a trie. It stands for a prefix, and has the score of the prefix's last token."""

    score: TokenLogprobs | None  # A prompt's first token has none.
    children: dict[int, "_Node"]  # by the next token


class PromptScores:
    """A trie of the prompts that have been scored. It is emptied whenever it is full."""

    def __init__(self) -> None:
        # Prompts share scores only if they have the same salt, number of alternatives and first token.
        self._roots: dict[tuple[bytes, int | None, int], _Node] = {}
        self._paths: dict[int, list[_Node]] = {}  # by row: a node for each token that has been matched
        self._size = 0

    def known(self, row: int, sampling: Sampling, prompt: Array) -> int:
        """Returns the last position up to which every token of a row's prompt has a score here."""
        if row not in self._paths:
            key = (sampling.cache_salt, sampling.logprobs, int(prompt[0]))
            self._paths[row] = [self._roots.setdefault(key, _Node(None, {}))]
        path = self._paths[row]
        while len(path) < len(prompt) and (child := path[-1].children.get(int(prompt[len(path)]))):
            path.append(child)
        return len(path) - 1

    def between(self, row: int, first: int, last: int) -> list[TokenLogprobs]:
        """Returns the scores from position `first` to `last`, both included."""
        return [node.score for node in self._paths[row][first : last + 1] if node.score]

    def add(self, row: int, prompt: Array, scores: list[TokenLogprobs]) -> None:
        """Adds those of a pass's scores that continue the row's path through its prompt."""
        path = self._paths.get(row)
        for score in scores:
            if path and score.position == len(path) < len(prompt):
                path.append(path[-1].children.setdefault(int(prompt[score.position]), _Node(score, {})))
                self._size += _UNITS_PER_TOKEN + len(score.top)
        if self._size > _CAPACITY:
            self._roots = {}
            self._size = 0

    def remove(self, row: int) -> None:
        self._paths.pop(row, None)
