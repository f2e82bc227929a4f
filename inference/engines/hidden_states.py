"""The layout of the hidden states that a draft head reads, as one array of [slot, element].

A verifier keeps each token's hidden state under the same slot number as the token's KV. So hidden states are
shared, copied, evicted and saved to disk with their blocks, and the prefix cache need not know of them. The
head's own slots follow, one for each sequence's latest step. The last slot holds zeros, for a token that has
no hidden state before it.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from inference.engines.batch import Batch, HiddenSlots
from inference.engines.interface import BLOCK
from inference.models.network.network import Network
from protocol.messages import MAX_SEQUENCES, Capacity

ZEROS = -1  # the index of the slot of zeros


@runtime_checkable
class KeepsHiddenStates(Protocol):
    def read_hidden(self, slots: np.ndarray) -> np.ndarray:
        """Returns the hidden states in these slots, in float32 on the host."""
        ...


def own_slots(rows: np.ndarray) -> np.ndarray:
    """Returns a draft head's own slots for these rows of its input batch.

    If two rows were ever to share a slot, that would only cost a draft.
    """
    return np.asarray(ZEROS - 1 - rows % MAX_SEQUENCES)


def hidden_shape(network: Network, capacity: Capacity) -> tuple[int, int]:
    return capacity.blocks * BLOCK + MAX_SEQUENCES + 1, network.hidden_width


def slots_of(network: Network, batch: Batch) -> HiddenSlots:
    """Returns the slots of hidden states that a pass reads and writes.

    If a head's batch names no slots, as during profiling, the head reads zeros.
    """
    _, _, slots, logits_indices = batch.rows
    if not network.hidden_in:
        return HiddenSlots(slots[:0], slots if network.every_row else slots[logits_indices])
    return batch.hidden_slots or HiddenSlots(np.full(len(slots), ZEROS), own_slots(logits_indices))
