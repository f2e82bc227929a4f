"""The simulator's stages, which only keep time and roll dice."""

import random
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from policies.costs.pass_cost import passes_of
from policies.costs.profile import Profile
from policies.scheduler.calls import PROFILING_SEQUENCE
from protocol.branches import answer_with_branches
from protocol.messages import (
    CONFIDENCE_SCALE,
    DraftCall,
    DraftSequence,
    DraftThresholds,
    Fork,
    ModelOutput,
    PassSize,
    ScheduledSequence,
    StageReply,
    VerifyCall,
    VerifySequence,
)

END, RIGHT, _WRONG = 0, 1, 2  # every true token is RIGHT, until the task's last


class _Span(NamedTuple):
    """The positions of a history that a feed computes."""

    start: int
    end: int
    whole: bool  # whether that is to its end


@dataclass(slots=True)
class _Draft:
    feed: DraftSequence
    tokens: list[int] = field(default_factory=list)
    chances: list[int] = field(default_factory=list)
    forks: list[Fork] = field(default_factory=list)
    survival: float = 1.0


class StandIns:
    def __init__(self, profile: Profile, lengths: list[int], seed: int) -> None:
        self.profile, self.lengths, self.random = profile, lengths, random.Random(seed)
        self.costs = {True: profile.draft.cost(), False: profile.verify.cost()}
        self.computed: dict[tuple[bool, int], int] = {}
        self.verified: dict[int, int] = {}  # the length of each history at the verifier
        self.drafted: dict[int, list[int]] = defaultdict(list)  # each history at the drafter
        self.parents: dict[int, int] = {PROFILING_SEQUENCE: 0}  # of each branch of the current call
        self._passes: list[PassSize] = []
        self._admissions: dict[int, int] = {}
        # Each task reads the profile's chances in order from some point: easy tokens come in runs.
        self.offsets = [self.random.randrange(len(profile.chances)) for _ in lengths if profile.chances]

    def _draft_token(self, draft: _Draft, fork_floor: float) -> None:
        profile, feed, depth = self.profile, draft.feed, len(draft.tokens)
        chance, roll = profile.acceptance, self.random.random()
        if profile.chances:
            at = (
                self.offsets[self.parents.get(feed.sequence, feed.sequence)]
                + feed.base
                + len(feed.tokens)
                + depth
            ) % len(profile.chances)
            covered = chance = profile.chances[at]
            for other in profile.forks[at] if at < len(profile.forks) else ():
                if draft.survival * other > fork_floor:
                    token = RIGHT if covered <= roll < covered + other else _WRONG
                    draft.forks.append(Fork(depth, token, round(CONFIDENCE_SCALE * other)))
                covered += other
            draft.chances.append(round(CONFIDENCE_SCALE * chance))
            draft.survival *= chance
        draft.tokens.append(RIGHT if roll < chance else _WRONG)

    def _draft(self, going: list[_Draft], floors: DraftThresholds) -> None:
        floor = floors.token / CONFIDENCE_SCALE
        while going := [d for d in going if len(d.tokens) < d.feed.length and d.survival >= floor]:
            if going[0].chances and sum(d.survival - floor for d in going) < floors.model / CONFIDENCE_SCALE:
                break
            for draft in going:
                self._draft_token(draft, floors.fork / CONFIDENCE_SCALE)

    def _verify(self, feed: VerifySequence) -> list[int]:
        accepted = [*feed.draft, _WRONG].index(_WRONG)
        tokens = [RIGHT] * (accepted + 1 + (Fork(accepted, RIGHT) in feed.forks))
        if (left := self.lengths[feed.sequence] - feed.base - len(feed.tokens)) <= len(tokens):
            tokens[left - 1] = END
        self.verified[feed.sequence] = feed.base + len(feed.tokens) + len(tokens)
        return tokens

    def history_since(self, sequence: int, position: int) -> list[int]:
        places = range(position, self.verified[sequence])
        return [END if place + 1 == self.lengths[sequence] else RIGHT for place in places]

    def answer(self, call: DraftCall | VerifyCall) -> StageReply:
        self._passes, branches = [], list[ModelOutput]()
        if isinstance(call, VerifyCall):
            outcomes = self._answer_verify(call)
        elif any(feed.branching for feed in call.scheduled):
            outcomes, branches = answer_with_branches(call, _Branchable(self), self._answer_draft)
            self.parents = {PROFILING_SEQUENCE: 0}
        else:
            outcomes = self._answer_draft(call)
        seconds = self.costs[isinstance(call, DraftCall)].seconds(self._passes)
        return StageReply(
            seconds, outcomes, passes=self._passes if isinstance(call, DraftCall) else None, branches=branches
        )

    def _span(self, drafting: bool, feed: ScheduledSequence) -> _Span:
        length = feed.base + len(feed.tokens)
        start = min(self.computed.get((drafting, feed.sequence), 0), feed.base, length - 1)
        return _Span(start, min(start + feed.quota, length), start + feed.quota >= length)

    def _account(self, drafting: bool, outcomes: list[ModelOutput], drafted: list[int]) -> list[ModelOutput]:
        work = [(each.fresh, each.computed, count) for each, count in zip(outcomes, drafted, strict=True)]
        self._passes += passes_of(work, drafting)
        for outcome in outcomes:
            self.computed[drafting, outcome.sequence] = outcome.computed + max(len(outcome.tokens) - 1, 0)
        return outcomes

    def _answer_draft(self, call: DraftCall) -> list[ModelOutput]:
        drafts, spans = list(map(_Draft, call.scheduled)), [self._span(True, feed) for feed in call.scheduled]
        self._draft([draft for draft, span in zip(drafts, spans, strict=True) if span.whole], call.floors)
        outcomes = []
        for draft, (start, end, _) in zip(drafts, spans, strict=True):
            feed = draft.feed
            self.drafted[feed.sequence][feed.base :] = feed.tokens + draft.tokens
            outcomes.append(
                ModelOutput(feed.sequence, end, end - start, draft.tokens, bytes(draft.chances), draft.forks)
            )
        return self._account(True, outcomes, [len(draft.tokens) for draft in drafts])

    def _answer_verify(self, call: VerifyCall) -> list[ModelOutput]:
        outcomes = []
        for feed in call.scheduled:
            start, end, whole = self._span(False, feed)
            if feed.sampling is not None:
                self._admissions[feed.sequence] = feed.admission
            tokens = self._verify(feed) if whole else []
            admission, position = self._admissions[feed.sequence], feed.base + len(feed.tokens)
            outcomes.append(
                ModelOutput(feed.sequence, end, end - start, tokens, admission=admission, position=position)
            )
        return self._account(False, outcomes, [len(feed.draft) + len(feed.forks) for feed in call.scheduled])


class _Branchable(NamedTuple):
    """The drafter's side of the stand-ins."""

    stand_ins: StandIns

    def history_since(self, sequence: int, position: int) -> list[int]:
        return self.stand_ins.drafted[sequence][position:]

    def branch_off(self, sequence: int, position: int) -> int:
        parents = self.stand_ins.parents
        parents[copy := PROFILING_SEQUENCE - len(parents)] = sequence
        self.stand_ins.computed[True, copy], self.stand_ins.drafted[copy] = position, []
        return copy
