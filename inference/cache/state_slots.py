"""Who has which slot of recurrent state. Those that no sequence needs hold saved states.

A state is tens of megabytes, so a sequence saves only a few, where another is likely to part from it.
"""

from collections import OrderedDict
from dataclasses import dataclass

_TEMPLATE_TAIL = 8  # tokens. A chat template may end a prompt with some that the next turn leaves out
_ROUND_LENGTH = 512


@dataclass(slots=True)
class HeldState:
    """A sequence's own."""

    slot: int
    position: int = 0  # the tokens that it has taken in
    junction: int = 0  # up to here the sequence is known to be like an earlier one
    latest: bytes = b""  # the key of its last save that was no landmark. The next one replaces that

    def landmarks(self, prompt_length: int, block_size: int) -> set[int]:
        """Where the next turn goes on; where a long system prompt may still be shared; and where one was."""
        end = max(prompt_length - _TEMPLATE_TAIL, 0)
        return {end - end % block_size, end - end % _ROUND_LENGTH, self.junction}


class SlotPool:
    """A saved state goes by the key of the block that it follows."""

    def __init__(self, size: int) -> None:
        self.free = list(reversed(range(size)))
        self._saved: OrderedDict[bytes, int] = OrderedDict()  # least recently used first

    def __contains__(self, key: bytes) -> bool:
        return key in self._saved

    @property
    def available(self) -> int:
        return len(self.free) + len(self._saved)

    def take(self) -> int:
        return self.free.pop() if self.free else self._saved.popitem(last=False)[1]

    def find(self, key: bytes) -> int:
        self._saved.move_to_end(key)
        return self._saved[key]

    def keep(self, key: bytes, slot: int) -> None:
        self.forget(key)
        self._saved[key] = slot

    def forget(self, key: bytes) -> None:
        if key in self._saved:
            self.free.append(self._saved.pop(key))
