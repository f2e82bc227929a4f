"""The KV block allocator, with its prefix cache. One serves every engine."""

import hashlib
from array import array
from collections import OrderedDict
from collections.abc import Sequence
from itertools import islice

from protocol.messages import common_prefix_length

_SIBLINGS = 32  # how many blocks are compared for a partial match


def block_key(parent: bytes, tokens: Sequence[int]) -> bytes:
    """Names a block by its tokens and all before them. A collision would serve wrong text."""
    return hashlib.blake2b(parent + array("q", tokens).tobytes(), digest_size=16).digest()


class BlockPool:
    """A block is in `free` exactly when nobody uses it. A free block may still be found by key."""

    def __init__(self, size: int) -> None:
        self.users = [0] * size
        self.free = OrderedDict.fromkeys(range(size))  # next to be overwritten first
        self._by_key: dict[bytes, int] = {}
        self._keys: dict[int, tuple[bytes, bytes]] = {}  # a block's key, and its parent's
        self._children: dict[bytes, dict[int, list[int]]] = {}  # by parent: blocks, and their tokens

    def __contains__(self, key: bytes) -> bool:
        return key in self._by_key

    def take(self) -> int:
        block, _ = self.free.popitem(last=False)
        if block in self._keys:
            key, parent = self._keys.pop(block)
            del self._by_key[key], self._children[parent][block]
            if not self._children[parent]:
                del self._children[parent]
        self.users[block] = 1
        return block

    def share(self, key: bytes) -> int | None:
        block = self._by_key.get(key)
        if block is not None:
            self.free.pop(block, None)
            self.users[block] += 1
        return block

    def hold(self, blocks: Sequence[int]) -> None:
        """One more user for blocks that are in use."""
        for block in blocks:
            self.users[block] += 1

    def closest(self, parent: bytes, tokens: list[int]) -> tuple[int, int]:
        """How many of `tokens` the best recent block after `parent` starts with, and that block."""
        recent = islice(reversed(self._children.get(parent, {}).items()), _SIBLINGS)
        return max(
            ((common_prefix_length(theirs, tokens), block) for block, theirs in recent), default=(0, 0)
        )

    def publish(self, block: int, parent: bytes, tokens: list[int]) -> bytes:
        """From now on the block's content must not change. Returns its key."""
        if (key := block_key(parent, tokens)) not in self._by_key:
            self._by_key[key], self._keys[block] = block, (key, parent)
            self._children.setdefault(parent, {})[block] = tokens
        return key

    def release(self, blocks: Sequence[int]) -> None:
        # Backwards, so that a prefix outlives its continuations.
        for block in reversed(blocks):
            self.users[block] -= 1
            if not self.users[block]:
                self.free[block] = None
                self.free.move_to_end(block, last=block in self._keys)
