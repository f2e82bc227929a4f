"""Compares the speeds of contestants that are up together and take turns on the same loads.

A shared host's speed can halve within a minute. A ratio between neighbouring runs is barely affected by that.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

Load = TypeVar("Load")
_CONTENDER_SHARE = 0.8  # A rival with less than this share of the best rival's speed is dropped.
_RESAMPLES = 10_000


class Run(NamedTuple):
    """What one contestant did in one turn."""

    tokens: float
    seconds: float


def speed(runs: Iterable[Run]) -> float:
    """Returns the tokens a second over all the runs together."""
    tokens, seconds = map(sum, zip(*runs, strict=True))
    return float(tokens / seconds)


class Result(NamedTuple):
    """Our runs and those of the best rival, turn by turn."""

    ours: list[Run]
    theirs: list[Run]
    rival: str  # the name of the best rival
    contenders: list[str]  # the rivals that were close to the best one in the first turn

    @property
    def ratio(self) -> float:
        return speed(self.ours) / speed(self.theirs)

    @property
    def summary(self) -> str:
        """Formats the ratio over all turns, with the lowest and the highest ratio of a single turn."""
        if len(self.ours) == 1:
            return f"{self.ratio:.2f}"
        turns = zip(self.ours, self.theirs, strict=True)
        ratios = [speed([ours]) / speed([theirs]) for ours, theirs in turns]
        return f"{self.ratio:.2f} ({min(ratios):.2f}–{max(ratios):.2f})"

    @property
    def interval(self) -> tuple[float, float]:
        """Returns a 95% bootstrap interval for the ratio. It is too narrow with under about ten turns.

        Whole turns are resampled, so that the two runs that met the same state of the host stay together.
        """
        turns = len(self.ours)
        resampled_turns = np.random.default_rng(0).integers(turns, size=(_RESAMPLES, turns))

        def resampled_speeds(runs: list[Run]) -> np.ndarray:
            tokens, seconds = np.array(runs)[resampled_turns].sum(axis=1).T
            return tokens / seconds

        low, high = np.percentile(resampled_speeds(self.ours) / resampled_speeds(self.theirs), [2.5, 97.5])
        return float(low), float(high)


def contest(
    ours: Callable[[Load], Run], rivals: Mapping[str, Callable[[Load], Run]], loads: Iterable[Load]
) -> Result:
    """Runs each load as one turn, on our contestant and on the rivals. The order reverses with each turn.

    All the rivals take the first turn, the best two take the second, and the best one takes any others.
    Each load should have prompts of its own, so that no cache helps.
    """
    our_runs: list[Run] = []
    rival_runs: dict[str, list[Run]] = {name: [] for name in rivals}
    remaining = list(rivals)
    contenders: list[str] = []
    for turn, load in enumerate(loads):
        order = [(ours, our_runs), *((rivals[name], rival_runs[name]) for name in remaining)]
        if turn % 2:
            order.reverse()
        for run, runs in order:
            runs.append(run(load))

        speeds = {name: speed(rival_runs[name]) for name in remaining}
        ranked = sorted(speeds, key=speeds.__getitem__, reverse=True)
        if turn == 0:
            contenders = [name for name in ranked if speeds[name] >= _CONTENDER_SHARE * speeds[ranked[0]]]
            remaining = contenders[:2]
        else:
            remaining = ranked[:1]
    best = remaining[0]
    return Result(our_runs, rival_runs[best], best, contenders)
