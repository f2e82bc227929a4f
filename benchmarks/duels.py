"""Two servers that are up together and take turns on the same requests.

A shared host's speed can halve within a minute. Ratios of neighbouring runs survive that.
"""

import statistics
from collections.abc import Iterable
from typing import Any, NamedTuple

from benchmarks.servers import Server
from benchmarks.workload import spread

Load = tuple[list[dict[str, Any]], int]  # requests, and how many clients send them


class Duel(NamedTuple):
    ours: list[float]  # tokens/s
    theirs: list[float]

    @property
    def ratios(self) -> list[float]:
        return [a / b for a, b in zip(self.ours, self.theirs, strict=True)]

    def cells(self) -> list[str]:
        return [*(f"{statistics.median(speeds):.1f}" for speeds in self), spread(self.ratios, 2)]


def duel(ours: Server, theirs: Server, loads: Iterable[Load]) -> Duel:
    """Each load should have prompts of its own, so that no cache helps. Who goes first alternates."""
    result = Duel([], [])
    for turn, load in enumerate(loads):
        for server, speeds in list(zip((ours, theirs), result, strict=True))[:: (-1) ** turn]:
            speeds.append(server.speed(*load))
    return result
