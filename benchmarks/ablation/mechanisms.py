"""The mechanisms, each with a patch that turns it off. The product needs no switches for this."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

from inference.drafter import drafter
from policies.adaptive import (
    branching,
    core_sharing,
    drafter_selection,
    lengths,
    plan,
    policy,
    row_selection,
    thresholds,
)
from policies.adaptive.probing import Prober
from policies.costs.pass_cost import PassCost
from policies.scheduler import chunking
from policies.scheduler.chunking import TokenCounts, size_chunks

Switch = Callable[[], AbstractContextManager[Any]]
_share_out = drafter_selection._share_out


def _setting(owner: object, name: str, value: object) -> Switch:
    return partial(patch.object, owner, name, value)


def _returning(owner: object, name: str, value: object) -> Switch:
    return _setting(owner, name, lambda *arguments: value)


def _without_mode(name: str) -> Switch:
    estimate = getattr(lengths, name)
    return _setting(lengths, name, lambda *arguments: estimate(*arguments)._replace(latency_s=math.inf))


@contextmanager
def _without_branches() -> Iterator[None]:
    with _returning(thresholds, "may_branch", False)(), _returning(branching, "may_branch", False)():
        yield


def _oldest_first(cost: PassCost, remaining: TokenCounts, budget_s: float) -> TokenCounts:
    chunks = dict.fromkeys(remaining, 0)
    for sequence, count in remaining.items():
        if budget_s > 0:
            chunks |= size_chunks(cost, {sequence: count}, budget_s)
            budget_s -= chunks[sequence] * chunking._row_s(cost, sequence, count)
    return chunks


MECHANISMS: dict[str, Switch] = {
    "mode turns": _setting(core_sharing, "_SIDE_BY_SIDE_MARGIN", math.inf),
    "mode together": _without_mode("_estimate_together"),
    "mode ahead": _without_mode("_estimate_ahead"),
    "drafting ahead": _returning(policy, "draft_ahead", None),
    "branches": _without_branches,
    "forks": _returning(row_selection, "_fork_rows", ()),
    "drafts past the plan": _setting(plan, "_OVERRUN_SHARE", 0),
    "recall": _returning(drafter, "remember", None),
    "probes": partial(patch.multiple, Prober, probe_beside=lambda *_: None, due_in_turn=lambda *_: None),
    "choosing drafters": _setting(
        drafter_selection.DrafterSelection, "_best_group", lambda _, ranked, *__: ranked
    ),
    "several drafters": _setting(
        drafter_selection, "_share_out", lambda group, *load: _share_out(group[:1], *load)
    ),
    "chunks": _setting(chunking, "_BUDGET_S", 1e6),
    "long prompts pause": _setting(chunking, "_LONG_PROMPT_CHUNKS", math.inf),
    "short prompts do not": _setting(chunking, "_LONG_PROMPT_CHUNKS", 0),
    "shortest first": _setting(chunking, "size_chunks", _oldest_first),
    "half for the oldest": _setting(chunking, "_OLDEST_SHARE", 0),
}


def turned_off(mechanism: str | None) -> AbstractContextManager[Any]:
    """With None, everything stays on."""
    return MECHANISMS[mechanism]() if mechanism else nullcontext()
