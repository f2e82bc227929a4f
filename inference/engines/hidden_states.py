"""Where the hidden states lie that a draft head reads.

A verifier keeps each token's in the slot of its KV. So they are shared, copied, evicted and archived with
their blocks, and the prefix cache needs no word of them. After those slots come the head's own: one for each
sequence's latest step, and a last one of zeros, for a token that has none before it.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from inference.engines.batch import Batch, HiddenSlots
from inference.engines.interface import BLOCK
from inference.models.network.network import Network
from protocol.messages import MAX_SEQUENCES, Capacity

ZEROS = -1


@runtime_checkable
class KeepsHiddenStates(Protocol):
    def read_hidden(self, slots: np.ndarray) -> np.ndarray:
        """In float32, on the host."""
        ...


def own_slots(rows: np.ndarray) -> np.ndarray:
    """A head's, for these rows of its table. Were two to meet, that would only cost a draft."""
    return np.asarray(ZEROS - 1 - rows % MAX_SEQUENCES)


def hidden_shape(network: Network, capacity: Capacity) -> tuple[int, int]:
    return capacity.blocks * BLOCK + MAX_SEQUENCES + 1, network.hidden_width


def slots_of(network: Network, batch: Batch) -> HiddenSlots:
    """A head that is told none, as when it is timed, reads zeros."""
    _, _, slots, wanted = batch.rows
    if not network.hidden_in:
        return HiddenSlots(slots[:0], slots if network.every_row else slots[wanted])
    return batch.hidden_slots or HiddenSlots(np.full(len(slots), ZEROS), own_slots(wanted))
