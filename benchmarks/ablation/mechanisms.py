"""The mechanisms, each with a patch that turns it off. The product has no switches for them."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest.mock import patch

from inference.drafter import drafter
from policies.adaptive import branching, filling, fleet, lengths, plan, policy, probing, turns
from policies.scheduler import calls

Switch = Callable[[], AbstractContextManager[Any]]


def _returning(owner: object, name: str, value: object) -> Switch:
    return partial(patch.object, owner, name, lambda *arguments: value)


def _without_mode(name: str) -> Switch:
    estimate = getattr(lengths, name)
    return partial(patch.object, lengths, name, lambda *given: estimate(*given)._replace(latency_s=math.inf))


def _all_drafters(self: Any, available: list[Any], context: float, now: float) -> None:
    self._state.team = available[::-1] or self._state.team


def _oldest_first(stage: Any, lags: dict[Any, int], seconds: float, share: Any = calls._share) -> Any:
    quotas = dict.fromkeys(lags, 0)
    for sequence, lag in lags.items():
        if seconds > 0:
            quotas |= share(stage, {sequence: lag}, seconds)
            seconds -= quotas[sequence] * calls._row_seconds(stage, sequence, lag)
    return quotas


class _Both:
    def __init__(self, *switches: Switch) -> None:
        self.patches = [switch() for switch in switches]

    def __enter__(self) -> None:
        for each in self.patches:
            each.__enter__()

    def __exit__(self, *error: Any) -> None:
        for each in self.patches:
            each.__exit__(*error)


_share_out = fleet._share_out
MECHANISMS: dict[str, Switch] = {
    "branches": partial(
        _Both, _returning(plan, "may_branch", False), _returning(branching, "may_branch", False)
    ),
    "mode together": _without_mode("_estimate_together"),
    "mode overlapped": _without_mode("_estimate_overlapped"),
    "mode ahead": _without_mode("_estimate_ahead"),
    "mode turns": partial(patch.object, turns, "_SIDE_BY_SIDE_MARGIN", math.inf),
    "drafting ahead": _returning(policy, "draft_ahead", None),
    "pricing a wait": partial(
        patch.object,
        policy.Adaptive,
        "_worth_waiting",
        lambda self, awaiting, *_: self.choice.mode != "ahead" or any(s.plan.probing for s in awaiting),
    ),
    "drafts past the plan": partial(patch.object, plan, "_OVERRUN_SHARE", 0),
    "probes": partial(patch.multiple, probing.Prober, probe=lambda *_: None, due_in_turn=lambda *_: None),
    "choosing drafters": partial(patch.object, fleet.Fleet, "_review", _all_drafters),
    "several drafters": partial(
        patch.object, fleet, "_share_out", lambda team, *rest: _share_out(team[:1], *rest)
    ),
    "forks": _returning(filling, "_offered_forks", ()),
    "recall": _returning(drafter, "remember", None),
    "chunks": partial(patch.multiple, calls, PREFILL_S=1e6, IDLE_PREFILL_S=1e6),
    "longer chunks when idle": partial(
        patch.multiple, calls, IDLE_PREFILL_S=calls.PREFILL_S, _IDLE_PREFILL_PASSES=calls._PREFILL_PASSES
    ),
    "short chunks linger": partial(patch.object, calls, "_LINGER_S", 0),
    "long prompts pause": partial(patch.object, calls, "_BRIEF_CHUNKS", math.inf),
    "brief prompts do not": partial(patch.object, calls, "_BRIEF_CHUNKS", 0),
    "shortest first": partial(patch.object, calls, "_share", _oldest_first),
    "half for the oldest": partial(patch.object, calls, "_OLDEST_SHARE", 0),
    "finishing a stub": partial(patch.object, calls, "_STUB", 1),
}
