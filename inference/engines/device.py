"""Engines whose logits stay on their device. A stage asks a question about each row, and gets a token back.

A row's answer needs no other row's: its history is the draft before it, as if that held. So all are answered
at once, and the host keeps those that the draft really reaches.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from inference.engines.interface import Chunk
from inference.sampler.adjustment import Adjustment

if TYPE_CHECKING:
    from torch import Tensor

Result = TypeVar("Result")
NO_TOKEN = -1


class Draw(NamedTuple):
    """How a token is drawn, if not greedily."""

    temperature: float
    top_p: float
    top_k: int
    min_p: float
    key: int  # of the race, from the request's seed and the position, or else at random
    # For rejection sampling: the draft token, what it was drawn from, and a uniform random number.
    drafted: int = NO_TOKEN
    support: bytes = b""
    uniform: float = 0.0


class Question(NamedTuple):
    draw: Draw | None = None
    adjustment: Adjustment | None = None
    allowed: np.ndarray | None = None  # a grammar's mask, eight tokens a byte
    alternatives: int | None = None  # if the row is to be scored, how many to list
    given: int = NO_TOKEN  # a prompt's token, which is scored where otherwise one is chosen


class Answer(NamedTuple):
    token: int  # NO_TOKEN if the logits are not finite
    logprob: float = 0.0
    top: Sequence[tuple[int, float]] = ()


class DeviceEngine(ABC):
    """torch is imported late, as the gateway and a drafter with no model never need it."""

    @abstractmethod
    def _reduced(self, chunks: Sequence[Chunk], reduce: Callable[["Tensor"], Result]) -> Result:
        """One pass. `reduce` runs where the logits are, and may be pickled to get there."""

    def check_health(self) -> None:  # noqa: B027
        """Raises EngineLost, if it is."""

    def close(self) -> None:  # noqa: B027
        """Ends any processes of its own."""

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        from inference.sampler.device import to_host

        return self._reduced(chunks, to_host)

    def decide(self, chunks: Sequence[Chunk], questions: Sequence[Question]) -> list[Answer]:
        from inference.sampler.device import decide

        return self._reduced(chunks, partial(decide, questions=questions))

    def shortlist(
        self, chunks: Sequence[Chunk], questions: Sequence[Question], width: int, count: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each row's `count` best adjusted logits among the first `width`, and their tokens, rising."""
        from inference.sampler.device import shortlist

        return self._reduced(chunks, partial(shortlist, questions=questions, width=width, count=count))
