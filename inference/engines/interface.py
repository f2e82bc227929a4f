"""An engine is a paged forward pass: a ragged batch and block tables in, logits out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from inference.engines.recurrence import Recurrence
from inference.models.errors import ModelError
from protocol.messages import Capacity

__all__ = ["BLOCK", "Chunk", "Engine", "capacity_for"]

BLOCK = 32  # tokens in a KV block of the torch engine


class EngineLost(BaseException):
    """The engine can't go on, whatever the request. It is no Exception, so no request is blamed."""


class Chunk(NamedTuple):
    """Consecutive tokens of one sequence, whose first `start` tokens already have KV.

    The last `len(forks)` are alternatives to earlier ones. Each is computed at the position given,
    and sees only itself and what precedes that position. Its KV goes where it is listed.
    """

    tokens: list[int]
    start: int
    blocks: list[int]
    outputs: int  # logits are wanted for this many last tokens
    forks: Sequence[int] = ()
    recurrence: Recurrence | None = None  # for a model with recurrent layers


class Engine(Protocol):
    capacity: Capacity
    description: str

    @property
    def copy(self) -> Callable[[int, int], None] | None:
        """Copies one block's KV over another's, if the engine can."""
        ...

    @property
    def move(self) -> Callable[[int, int], None] | None:
        """The same for one token, by slot. Engines have it if their capacity has `forks`."""
        ...

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        """Writes the chunks' KV and returns fp32 logits on the host, one row an output.

        A stage gives a `Batch`, which has the same as arrays, and may write in the logits.
        """
        ...


@runtime_checkable
class Tuned(Protocol):
    """What the tuned engine can do besides."""

    threads: int  # this and the next may change from pass to pass
    head_panels: np.ndarray | None  # if given, a pass has only the logits of these, side by side
    panel: int  # neighbouring ids in each of those
    identity: str  # all that the cost of its passes depends on
    kv_identity: str  # all that the bits of its KV depend on, but for the tokens

    def block_memory(self, block: int) -> list[np.ndarray]:
        """Views of all that it holds."""
        ...

    def state_memory(self, slot: int) -> list[np.ndarray]:
        """The same for a slot of recurrent state."""
        ...


def capacity_for(kv_bytes: int, token_bytes: int, context: int) -> Capacity:
    blocks = kv_bytes // (token_bytes * BLOCK)
    if not blocks:
        needed = token_bytes * BLOCK / 2**20
        raise ModelError(f"kv_memory_mb is too small: one block of KV takes {needed:.2f} MB.")
    return Capacity(blocks, BLOCK, min(context, blocks * BLOCK), forks=True)
