"""Drafts from earlier answers, which agents and editors repeat (SuffixDecoding, arXiv 2411.04975).

The paper keeps a suffix tree. Here answers are written round a ring, so that the oldest are forgotten by
themselves. Each position is listed under a hash of the three tokens before it, and longer matches are
checked there.
"""

from typing import NamedTuple

import numpy as np

from inference.drafter.lookup import hash_of
from inference.kernels.compiling import Array, inner_kernel, kernel

CAPACITY = 2**17  # tokens of answers, which take 4 MB
MATCHES = (3, 5, 8, 16, 32)  # the lengths that are told apart
_KEY_SIZE, _LEAD_IN = MATCHES[0], MATCHES[-1]  # a prompt's end is kept, to tell how answers to it begin
_VOTERS, _MOST_VISITS = 8, 32
_BREAK = -1  # between two answers, so that no match runs from one into another


class Recall(NamedTuple):
    """A position counts all the tokens ever written. Only histories of the same scope find an answer."""

    tokens: Array  # this and the next two are by position, modulo the capacity
    scopes: Array
    earlier: Array  # the position before it in the same slot
    latest: Array  # by slot
    written: Array  # one number

    @classmethod
    def empty(cls, capacity: int = CAPACITY) -> "Recall":
        scopes, earlier, latest = np.zeros((3, capacity), np.int64)
        return cls(np.zeros(capacity, np.int32), scopes, earlier, latest, np.zeros(1, np.int64))


@kernel
def remember(recall: Recall, history: Array, prompt_length: int, scope: int) -> None:
    capacity = len(recall.tokens)
    if not capacity or len(history) <= prompt_length:
        return
    recall.tokens[recall.written[0] % capacity] = _BREAK
    recall.written[0] += 1
    for at in range(max(prompt_length - _LEAD_IN, 0), len(history)):
        place = recall.written[0] % capacity
        recall.tokens[place], recall.scopes[place] = history[at], scope
        if at >= max(prompt_length, _KEY_SIZE):
            slot = hash_of(history[at - _KEY_SIZE : at], scope) % capacity
            recall.earlier[place], recall.latest[slot] = recall.latest[slot], recall.written[0]
        recall.written[0] += 1


@inner_kernel
def _match_class(recall: Recall, history: Array, position: int, oldest: int) -> int:
    """The last of MATCHES that the tokens before `position` reach, or -1."""
    size, most = 0, min(len(history), position - oldest, _LEAD_IN)
    while size < most and recall.tokens[(position - 1 - size) % len(recall.tokens)] == history[-1 - size]:
        size += 1
    reached = -1
    for length in MATCHES:
        reached += size >= length
    return reached


@inner_kernel
def recollect(recall: Recall, history: Array, scope: int) -> tuple[int, int, int, int]:
    """What most often followed the longest matches; their class; its votes; and how many voted."""
    capacity, longest, voters, found = len(recall.tokens), 0, 0, 0
    if not recall.written[0] or len(history) < _KEY_SIZE:
        return 0, 0, 0, 0
    following, oldest = np.empty(_VOTERS, np.int64), max(recall.written[0] - capacity, 0)
    position = recall.latest[hash_of(history[-_KEY_SIZE:], scope) % capacity]
    for _ in range(_MOST_VISITS):
        if position <= oldest or found == _VOTERS:
            break
        place = position % capacity
        match = _match_class(recall, history, position, oldest) if recall.scopes[place] == scope else -1
        if match > longest:
            longest, voters = match, 0
        if match == longest:
            following[voters] = recall.tokens[place]
            voters += 1
        found, position = found + (match >= 0), recall.earlier[place]

    token = most = 0
    for candidate in following[:voters]:
        votes = 0
        for other in following[:voters]:
            votes += other == candidate
        if votes > most:
            token, most = candidate, votes
    return token, longest, most, voters
