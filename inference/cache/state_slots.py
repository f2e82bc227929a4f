"""The allocator of slots for recurrent state. Slots that no sequence needs serve as its prefix cache.

A state takes tens of megabytes, so a sequence saves only a few, at the positions where another sequence is
likely to diverge from it.
"""

from collections import OrderedDict
from dataclasses import dataclass

_TEMPLATE_TAIL = 8  # A chat template may end a prompt with this many tokens that the next turn leaves out.
_CHECKPOINT_INTERVAL = 512  # tokens


@dataclass(slots=True)
class HeldState:
    """The recurrent state of a running sequence."""

    slot: int
    position: int = 0  # the number of tokens that the state has taken in
    shared_prefix: int = 0  # Up to this position, the sequence is known to match an earlier one.
    rolling_key: bytes = b""  # the key of the last save, unless that was a checkpoint. The next replaces it.

    def checkpoints(self, prompt_length: int, block_size: int) -> set[int]:
        """Returns the positions whose saved states are kept, and not replaced by the sequence's next save."""
        end = max(prompt_length - _TEMPLATE_TAIL, 0)
        next_turn_start = end - end % block_size
        # Another request with the same long system prompt may still match up to here.
        system_prompt_end = end - end % _CHECKPOINT_INTERVAL
        return {next_turn_start, system_prompt_end, self.shared_prefix}


class SlotPool:
    """Allocates slots, and caches saved states. A state's key is that of the KV block which it follows."""

    def __init__(self, size: int) -> None:
        self.free = list(reversed(range(size)))
        self._saved: OrderedDict[bytes, int] = OrderedDict()  # least recently used first

    def __contains__(self, key: bytes) -> bool:
        return key in self._saved

    @property
    def available(self) -> int:
        """The number of slots that `allocate` can return."""
        return len(self.free) + len(self._saved)

    def allocate(self) -> int:
        """Returns a free slot, or else evicts the least recently used saved state and returns its slot."""
        if self.free:
            return self.free.pop()
        _, slot = self._saved.popitem(last=False)
        return slot

    def find(self, key: bytes) -> int:
        """Returns the slot of a saved state, and marks that state as recently used."""
        self._saved.move_to_end(key)
        return self._saved[key]

    def keep(self, key: bytes, slot: int) -> None:
        """Caches the state in an allocated slot under this key."""
        self.forget(key)
        self._saved[key] = slot

    def forget(self, key: bytes) -> None:
        if key in self._saved:
            self.free.append(self._saved.pop(key))
