"""The KV block allocator and its prefix cache. Every engine uses this same allocator."""

import hashlib
from array import array
from collections import OrderedDict
from collections.abc import Sequence
from itertools import islice

from protocol.messages import common_prefix_length

_MAX_SIBLINGS = 32  # the most blocks that are compared in the search for a partial match


def block_key(parent: bytes, tokens: Sequence[int]) -> bytes:
    """Returns the prefix cache's key for a block, given the key of the block before it.

    The key so covers every earlier token. The hash is cryptographic, as a collision would serve wrong text.
    """
    return hashlib.blake2b(parent + array("q", tokens).tobytes(), digest_size=16).digest()


class BlockPool:
    """Allocates reference-counted KV blocks, and finds cached blocks by their keys.

    A block is in `free` exactly when its count is zero. It stays in the prefix cache until it is reallocated.
    """

    def __init__(self, size: int) -> None:
        self.ref_counts = [0] * size
        self.free = OrderedDict.fromkeys(range(size))  # in the order in which they will be overwritten
        self._by_key: dict[bytes, int] = {}
        self._keys: dict[int, tuple[bytes, bytes]] = {}  # by block: its key and its parent's key
        self._children: dict[bytes, dict[int, list[int]]] = {}  # by parent key and block: the block's tokens

    def __contains__(self, key: bytes) -> bool:
        return key in self._by_key

    def allocate(self) -> int:
        """Returns a free block, and evicts its old content from the prefix cache."""
        block, _ = self.free.popitem(last=False)
        if block in self._keys:
            key, parent = self._keys.pop(block)
            del self._by_key[key]
            del self._children[parent][block]
            if not self._children[parent]:
                del self._children[parent]
        self.ref_counts[block] = 1
        return block

    def acquire_cached(self, key: bytes) -> int | None:
        """Adds a reference to the cached block with this key and returns it, or returns None on a miss."""
        block = self._by_key.get(key)
        if block is not None:
            self.free.pop(block, None)
            self.ref_counts[block] += 1
        return block

    def hold(self, blocks: Sequence[int]) -> None:
        """Adds a reference to each of these blocks, which must already be in use."""
        for block in blocks:
            self.ref_counts[block] += 1

    def longest_partial_match(self, parent: bytes, tokens: list[int]) -> tuple[int, int]:
        """Finds the recent child of `parent` that shares the longest prefix with `tokens`.

        Returns the length of that prefix, which is 0 if there is none, and the block.
        """
        recent = islice(reversed(self._children.get(parent, {}).items()), _MAX_SIBLINGS)
        matches = ((common_prefix_length(cached, tokens), block) for block, cached in recent)
        return max(matches, default=(0, 0))

    def publish(self, block: int, parent: bytes, tokens: list[int]) -> bytes:
        """Adds a full block to the prefix cache and returns its key. The block is read-only from now on."""
        key = block_key(parent, tokens)
        if key not in self._by_key:
            self._by_key[key] = block
            self._keys[block] = (key, parent)
            self._children.setdefault(parent, {})[block] = tokens
        return key

    def release(self, blocks: Sequence[int]) -> None:
        """Drops a reference to each block. Free blocks that hold nothing cached are overwritten first."""
        # The last block is freed first, so that a prefix stays cached for longer than its continuations.
        for block in reversed(blocks):
            self.ref_counts[block] -= 1
            if not self.ref_counts[block]:
                self.free[block] = None
                self.free.move_to_end(block, last=block in self._keys)
