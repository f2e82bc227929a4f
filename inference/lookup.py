"""Drafting by copying: what followed the last time that the history ended like this?"""

from collections.abc import Iterable

LONGEST_MATCH = 8


def as_text(tokens: Iterable[int]) -> str:
    """One character a token, so that Python's string search does the matching."""
    return "".join(map(chr, tokens))


def lookup(history: str) -> tuple[int, int]:
    """The token after the latest, longest repeat of the history's end, and that repeat's length."""
    token, matched, end = -1, 0, len(history) - 1
    for size in range(1, min(LONGEST_MATCH, end) + 1):
        if (at := history.rfind(history[-size:], 0, end)) < 0:
            break
        end = at + size  # a longer repeat can't end later than this one
        token, matched = ord(history[end]), size
    return token, matched
