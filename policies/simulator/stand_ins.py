"""The simulator's two stages, which only keep time and roll dice."""

import random
from dataclasses import dataclass, field

from policies.costs import passes_of
from policies.costs.profile import Profile
from protocol import (
    CONFIDENCE_SCALE,
    DraftCall,
    DraftFeed,
    Floors,
    Fork,
    Outcome,
    Reply,
    VerifyCall,
    VerifyFeed,
)

END, RIGHT, _WRONG = 0, 1, 2  # every true token is RIGHT, until the task's last


@dataclass(slots=True)
class _Draft:
    feed: DraftFeed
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
        # Each task reads the profile's chances in order from some point: easy tokens come in runs.
        self.offsets = [self.random.randrange(len(profile.chances)) for _ in lengths if profile.chances]

    def _draft_token(self, draft: _Draft, fork_floor: float) -> None:
        profile, feed, depth = self.profile, draft.feed, len(draft.tokens)
        chance, roll = profile.acceptance, self.random.random()
        if profile.chances:
            at = (self.offsets[feed.sequence] + feed.base + len(feed.tokens) + depth) % len(profile.chances)
            covered = chance = profile.chances[at]
            for other in profile.forks[at] if at < len(profile.forks) else ():
                if draft.survival * other > fork_floor:
                    token = RIGHT if covered <= roll < covered + other else _WRONG
                    draft.forks.append(Fork(depth, token, round(CONFIDENCE_SCALE * other)))
                covered += other
            draft.chances.append(round(CONFIDENCE_SCALE * chance))
            draft.survival *= chance
        draft.tokens.append(RIGHT if roll < chance else _WRONG)

    def _draft(self, going: list[_Draft], floors: Floors) -> None:
        floor = floors.token / CONFIDENCE_SCALE
        while going := [d for d in going if len(d.tokens) < d.feed.length and d.survival >= floor]:
            if going[0].chances and sum(d.survival - floor for d in going) < floors.model / CONFIDENCE_SCALE:
                break
            for draft in going:
                self._draft_token(draft, floors.fork / CONFIDENCE_SCALE)

    def _verify(self, feed: VerifyFeed) -> list[int]:
        accepted = [*feed.draft, _WRONG].index(_WRONG)
        tokens = [RIGHT] * (accepted + 1 + (Fork(accepted, RIGHT) in feed.forks))
        if (left := self.lengths[feed.sequence] - feed.base - len(feed.tokens)) <= len(tokens):
            tokens[left - 1] = END
        self.verified[feed.sequence] = feed.base + len(feed.tokens) + len(tokens)
        return tokens

    def history_since(self, sequence: int, position: int) -> list[int]:
        places = range(position, self.verified[sequence])
        return [END if place + 1 == self.lengths[sequence] else RIGHT for place in places]

    def answer(self, call: DraftCall | VerifyCall) -> Reply:
        drafting, outcomes, work, spans = isinstance(call, DraftCall), [], [], []
        for feed in call.feeds:
            length = feed.base + len(feed.tokens)
            start = min(self.computed.get((drafting, feed.sequence), 0), feed.base, length - 1)
            spans.append((start, min(start + feed.quota, length), start + feed.quota >= length))
        if isinstance(call, DraftCall):
            drafts = list(map(_Draft, call.feeds))
            self._draft([draft for draft, span in zip(drafts, spans, strict=True) if span[2]], call.floors)
            for draft, (start, end, _) in zip(drafts, spans, strict=True):
                found = (draft.tokens, bytes(draft.chances), draft.forks)
                outcomes.append(Outcome(draft.feed.sequence, end, end - start, *found))
                work.append((end - start, end, len(draft.tokens)))
        else:
            for sent, (start, end, whole) in zip(call.feeds, spans, strict=True):
                outcomes.append(Outcome(sent.sequence, end, end - start, self._verify(sent) if whole else []))
                work.append((end - start, end, len(sent.draft) + len(sent.forks)))
        for outcome in outcomes:
            self.computed[drafting, outcome.sequence] = outcome.computed + max(len(outcome.tokens) - 1, 0)
        return Reply(self.costs[drafting].seconds(passes_of(work, drafting)), outcomes)
