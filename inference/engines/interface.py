"""The engine interface. An engine is a paged forward pass: a ragged batch and block tables in, logits out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from inference.engines.recurrence import Recurrence
from inference.models.errors import ModelError
from protocol.messages import Capacity

__all__ = ["BLOCK", "Chunk", "Engine", "capacity_for"]

BLOCK = 32  # tokens in a KV block of the torch engine
_ANY_NUMBER_OF_BLOCKS = 2**16


class EngineLost(BaseException):
    """The engine has failed for good, whatever the request.

    This is not an Exception, so the handlers that blame a failure on one request don't catch it.
    """


class Chunk(NamedTuple):
    """Consecutive tokens of one sequence, whose first `start` tokens already have KV.

    The last `len(forks)` tokens are *forks*: alternatives to earlier tokens, as in tree attention. Each is
    computed at the position that `forks` gives, and attends only to itself and to what precedes that
    position. Its KV is written at its index in the chunk, like any other token's.
    """

    tokens: list[int]
    start: int
    blocks: list[int]  # the sequence's block table
    outputs: int  # logits are returned for this many tokens at the end of the chunk
    forks: Sequence[int] = ()
    recurrence: Recurrence | None = None  # for a model with recurrent layers


class Engine(Protocol):
    """What a stage needs from a model."""

    capacity: Capacity
    description: str

    @property
    def copy(self) -> Callable[[int, int], None] | None:
        """A function that copies one block's KV over another's, or None if the engine can't."""
        ...

    @property
    def move(self) -> Callable[[int, int], None] | None:
        """A function that copies one token's KV between slots. It is needed if `capacity.forks` is set."""
        ...

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        """Writes the chunks' KV and returns fp32 logits on the host, with one row for each output.

        A stage passes a `Batch`, which holds the same chunks as arrays. The caller may modify the logits.
        A part of a split model that is not the last returns every row's activations instead.
        """
        ...


@runtime_checkable
class Tuned(Protocol):
    """The further abilities of the tuned CPU engine."""

    threads: int  # may change from pass to pass
    # The panels of the output layer to compute, side by side, or None for all of them. It may change from
    # pass to pass.
    head_panels: np.ndarray | None
    panel: int  # how many consecutive token ids a panel holds
    identity: str  # names everything that the cost of a pass depends on
    kv_identity: str  # names everything but the tokens that the bits of its KV depend on

    def block_memory(self, block: int) -> list[np.ndarray]:
        """Returns views of all the memory that a KV block holds."""
        ...

    def state_memory(self, slot: int) -> list[np.ndarray]:
        """Returns views of all the memory that a slot of recurrent state holds."""
        ...


def capacity_for(kv_bytes: int, token_bytes: int, context: int) -> Capacity:
    """Returns the capacity of a KV cache of `kv_bytes`. Raises ModelError if not even one block fits."""
    if not token_bytes:  # A part of a split model may have only recurrent layers, and so empty blocks.
        return Capacity(_ANY_NUMBER_OF_BLOCKS, BLOCK, context, forks=True)
    blocks = kv_bytes // (token_bytes * BLOCK)
    if not blocks:
        needed = token_bytes * BLOCK / 2**20
        raise ModelError(f"kv_memory_mb is too small: one block of KV takes {needed:.2f} MB.")
    return Capacity(blocks, BLOCK, min(context, blocks * BLOCK), forks=True)


def split_chunk(chunk: Chunk, count: int) -> tuple[Chunk, Chunk]:
    """Cuts a chunk after `count` tokens, none of which may be a fork. The two parts must run in order."""
    middle = chunk.start + count
    later_outputs = min(chunk.outputs, len(chunk.tokens) - count)
    first = Chunk(chunk.tokens[:count], chunk.start, chunk.blocks, chunk.outputs - later_outputs)
    second = Chunk(chunk.tokens[count:], middle, chunk.blocks, later_outputs, chunk.forks)
    if not chunk.recurrence:
        return first, second
    slot, held, settled, saves = chunk.recurrence
    reached = min(settled, middle)
    early_saves = [save for save in saves if save.position <= reached]
    late_saves = [save for save in saves if save.position > reached]
    return (
        first._replace(recurrence=Recurrence(slot, held, reached, early_saves)),
        second._replace(recurrence=Recurrence(slot, reached, settled, late_saves)),
    )
