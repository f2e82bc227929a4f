"""Drafting by copying: what followed the last time that the history ended like this?"""

from collections.abc import Iterable

LONGEST_MATCH = 8


def as_text(tokens: Iterable[int]) -> str:
    """One character a token, so that Python's string search does the matching."""
    return "".join(map(chr, tokens))


def lookup(history: str, sizes: Iterable[int] = range(1, LONGEST_MATCH + 1)) -> tuple[int, int]:
    """The token after the latest, longest repeat of the history's end, and that repeat's length.

    `sizes` are the lengths to try, in rising order.
    """
    token, matched, end = -1, 0, len(history) - 1
    for size in sizes:
        if (at := history.rfind(history[-size:], 0, end)) < 0:
            break
        end = at + size  # a longer repeat can't end later than this one
        token, matched = ord(history[end]), size
    return token, matched
