"""Drafts from earlier answers, which agents and editors repeat (SuffixDecoding, arXiv 2411.04975).

The paper keeps a suffix tree. Here the answers go into a ring buffer, so the oldest are overwritten with no
further work. Each position is listed under a hash of the three tokens before it, and a search checks the
listed positions for longer matches.
"""

from typing import NamedTuple

import numpy as np

from inference.drafter.lookup import hash_of
from inference.kernels.compiling import Array, kernel

CAPACITY = 2**17  # tokens of answers, which take 4 MB
MATCHES = (3, 5, 8, 16, 32)  # A match's *class* is the index of the last of these lengths that it reaches.
_KEY_SIZE = MATCHES[0]
_LONGEST_MATCH = MATCHES[-1]
_MAX_VOTERS = 8  # the most matches that a search considers
_MAX_VISITS = 32  # the most positions that a search reads
_SEPARATOR = -1  # It is written between two answers, so that no match runs from one into the other.


class Recall(NamedTuple):
    """The ring buffer of earlier answers, and a hash table of linked lists over it.

    A position counts all the tokens ever written. `tokens`, `scopes` and `earlier` are indexed by position,
    modulo the capacity.
    """

    tokens: Array
    scopes: Array  # Only a sequence with the same scope, a digest of the cache salt, can find an answer.
    earlier: Array  # the next position in the same list
    latest: Array  # by hash slot: the first position in the slot's list
    written: Array  # Its only element is the number of tokens ever written.

    @classmethod
    def empty(cls, capacity: int = CAPACITY) -> "Recall":
        scopes, earlier, latest = np.zeros((3, capacity), np.int64)
        return cls(np.zeros(capacity, np.int32), scopes, earlier, latest, np.zeros(1, np.int64))


@kernel
def remember(recall: Recall, history: Array, prompt_length: int, scope: int) -> None:
    """Stores a finished sequence's answer.

    The end of the prompt is stored too, so that the answer's first tokens can be matched. Only the answer's
    positions are listed, so no token of a prompt is ever proposed.
    """
    capacity = len(recall.tokens)
    if not capacity or len(history) <= prompt_length:
        return
    recall.tokens[recall.written[0] % capacity] = _SEPARATOR
    recall.written[0] += 1
    for i in range(max(prompt_length - _LONGEST_MATCH, 0), len(history)):
        ring_index = recall.written[0] % capacity
        recall.tokens[ring_index] = history[i]
        recall.scopes[ring_index] = scope
        if i >= max(prompt_length, _KEY_SIZE):
            slot = hash_of(history[i - _KEY_SIZE : i], scope) % capacity
            recall.earlier[ring_index] = recall.latest[slot]
            recall.latest[slot] = recall.written[0]
        recall.written[0] += 1


@kernel
def _match_class(recall: Recall, history: Array, position: int, oldest: int) -> int:
    """Returns the class of the match between the tokens before `position` and the history's end, or -1."""
    limit = min(len(history), position - oldest, _LONGEST_MATCH)
    size = 0
    while size < limit and recall.tokens[(position - 1 - size) % len(recall.tokens)] == history[-1 - size]:
        size += 1
    match_class = -1
    for length in MATCHES:
        match_class += size >= length
    return match_class


@kernel
def search_answers(recall: Recall, history: Array, scope: int) -> tuple[int, int, int, int]:
    """Finds the longest matches of the history's end, each of which votes for the token that followed it.

    Returns the token with the most votes, the class of those matches, that token's votes, and the number of
    voters. All four are 0 if nothing matches.
    """
    if not recall.written[0] or len(history) < _KEY_SIZE:
        return 0, 0, 0, 0
    capacity = len(recall.tokens)
    oldest = max(recall.written[0] - capacity, 0)
    next_tokens = np.empty(_MAX_VOTERS, np.int64)
    best_class = voters = matches_seen = 0
    position = recall.latest[hash_of(history[-_KEY_SIZE:], scope) % capacity]
    for _ in range(_MAX_VISITS):
        if position <= oldest or matches_seen == _MAX_VOTERS:
            break
        ring_index = position % capacity
        in_scope = recall.scopes[ring_index] == scope
        match_class = _match_class(recall, history, position, oldest) if in_scope else -1
        if match_class > best_class:
            best_class = match_class
            voters = 0
        if match_class == best_class:
            next_tokens[voters] = recall.tokens[ring_index]
            voters += 1
        matches_seen += match_class >= 0
        position = recall.earlier[ring_index]

    best_token = best_votes = 0
    for candidate in next_tokens[:voters]:
        votes = 0
        for other in next_tokens[:voters]:
            votes += other == candidate
        if votes > best_votes:
            best_token, best_votes = candidate, votes
    return best_token, best_class, best_votes, voters
