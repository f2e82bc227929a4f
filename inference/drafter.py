"""The draft stage: a small model, lookup in the history, or whichever is likelier for each token."""

from bisect import bisect
from dataclasses import dataclass, field

import numpy as np

from inference.candidates import candidates
from inference.lookup import as_text, lookup
from inference.odds import Guess, Odds
from inference.runner import History, Runner, Step
from inference.stage import Stage
from protocol import DraftCall, DraftFeed, Floors, Fork, Outcome, agreement

RUNNERS_UP = 3  # how many of the model's next best tokens may become forks
DEBT = 24  # how many copied tokens the model may fall behind by
_COPY_PRIORS = (0.0, 0.2, 0.35, 0.5, 0.6, 0.65, 0.7, 0.75, 0.85)  # by the length of the match
_MODEL_EDGE = 0.05  # what the model must add to a copy's chance to be worth its pass


@dataclass(slots=True)
class _Trail:
    """A history as lookup reads it, and the guesses in it that no verdict has reached yet."""

    text: str = ""
    guesses: dict[int, list[Guess]] = field(default_factory=dict)


@dataclass(slots=True)
class _Draft:
    feed: DraftFeed
    history: History
    trail: _Trail
    start: int  # tokens that had KV before this call
    floor: float
    fork_floor: float
    mode: tuple[bool, bool]  # guesses fare differently when greedy, seeded or sampled
    match: tuple[int, int] = (-1, 0)  # what lookup says of the next token
    tokens: list[int] = field(default_factory=list)
    chances: bytearray = field(default_factory=bytearray)
    supports: list[bytes] = field(default_factory=list)
    forks: list[Fork] = field(default_factory=list)
    holds: float = 1.0

    def unaided(self) -> Guess:
        """The copy, as judged without the model."""
        copied, matched = self.match
        return Guess(copied, _COPY_PRIORS[matched], (("unaided", self.mode, matched),))

    def aided(self, token: int) -> Guess:
        """Whatever is chosen with the model's help, at such a match. It starts out trusted."""
        matched = self.match[1]
        return Guess(token, _COPY_PRIORS[matched] + 0.2, (("aided", self.mode, matched),))


class Drafter(Stage[DraftCall]):
    def __init__(
        self,
        runner: Runner | None,
        width: int = 0,
        vocabulary: np.ndarray | None = None,
        copy: bool = True,
        rng: np.random.Generator | None = None,
    ) -> None:
        """Without a runner, drafts by lookup alone.

        `width` is the number of ids that both models know. `vocabulary` gives the token of each
        logit, for a model whose head is cut.
        """
        super().__init__(runner)
        self.width, self.copy = width, copy
        self.vocabulary = np.arange(width) if vocabulary is None else vocabulary
        self.rng = rng or np.random.default_rng()
        self.odds = Odds()
        self.trails: dict[int, _Trail] = {}

    def release(self, sequences: list[int]) -> None:
        super().release(sequences)
        for sequence in sequences:
            self.trails.pop(sequence, None)

    def _answer(self, call: DraftCall) -> list[Outcome]:
        going = drafts = [self._begin(feed, call.floors) for feed in call.feeds]
        while going := [draft for draft in going if self._copy(draft)]:
            if (
                all(d.chances for d in going)
                and sum(d.holds - d.floor for d in going) < call.floors.model / 255
            ):
                break
            steps = zip(going, self._step(going), strict=True)
            going = [draft for draft, logits in steps if len(logits) and self._propose(draft, logits[0])]
        return [self._end(draft) for draft in drafts]

    def _begin(self, feed: DraftFeed, floors: Floors) -> _Draft:
        history, trail = self.histories[feed.sequence], self.trails.setdefault(feed.sequence, _Trail())
        # The verifier may have ids that this model can't embed. Any stand-in only costs acceptance.
        tokens = [token if token < self.width else 0 for token in feed.tokens] if self.runner else feed.tokens
        same = feed.base + agreement(history.tokens[feed.base :], tokens)
        settled = feed.base + len(tokens) - feed.unsettled
        trail.text = trail.text[: feed.base] + as_text(tokens)
        if self.runner:
            self.runner.rewrite(history, feed.base, tokens)
            self.runner.reuse(history, settled)
        else:
            history.tokens[feed.base :] = tokens
        for position in [at for at in trail.guesses if at < settled or at > same]:
            for guess in trail.guesses.pop(position):
                if position <= same:
                    self.odds.learn(guess, history.tokens[position])
        mode = (history.sampling.greedy, history.sampling.deterministic)
        return _Draft(feed, history, trail, history.computed, floors.token / 255, floors.fork / 255, mode)

    def _copy(self, draft: _Draft) -> bool:
        """Copies for as long as the model would add nothing. Says whether the model is needed."""
        history = draft.history
        while self.copy and draft.feed.length:
            draft.match = lookup(draft.trail.text)
            if not draft.match[1]:
                break
            guess = draft.unaided()
            if self.runner and (
                not history.sampling.deterministic
                or len(history.tokens) - history.computed > DEBT
                or self.odds.chance(draft.aided(-1)) > self.odds.chance(guess) + _MODEL_EDGE
            ):
                break
            if not self._append(draft, guess, [guess]):
                return False
        return self.runner is not None

    def _step(self, drafts: list[_Draft]) -> list[np.ndarray]:
        assert self.runner
        steps = []
        for draft in drafts:
            pending, quota = len(draft.history.tokens) - draft.history.computed, draft.feed.quota
            count = pending if pending <= quota + DEBT else quota
            steps.append(Step(draft.history, count, int(count == pending and draft.feed.length > 0)))
        return self.runner.run(steps)

    def _propose(self, draft: _Draft, logits: np.ndarray) -> bool:
        """Adds the model's token or the copied one, and says whether to go on."""
        history, mode, (copied, matched) = draft.history, draft.mode, draft.match
        count = 1 + RUNNERS_UP * (draft.holds > draft.fork_floor)
        found = candidates(logits[: len(self.vocabulary)], self.vocabulary, history, copied, count, self.rng)
        sure, backed = int(found.peak * 5), bisect((0.003, 0.03, found.peak), found.backing)
        detail = (mode, sure, matched, backed)
        own = Guess(
            found.tokens[0], found.beliefs[0], (("model", mode), ("model", mode, sure), ("model", *detail))
        )
        guesses = [own]
        if matched:
            guesses.append(Guess(copied, _COPY_PRIORS[matched], (("copy", mode, backed), ("copy", *detail))))
        best = max(guesses, key=self.odds.chance)
        if not history.sampling.deterministic:  # only the guess that is sent is put to the test
            return self._append(draft, best, [best], found.support if best is own else b"")

        for token, belief in zip(found.tokens[1:], found.beliefs[1:], strict=True):
            if token != copied:
                kinds = (("runner-up", mode, bisect((0.02, 0.05, 0.1, 0.2), belief)),)
                guesses.append(Guess(token, belief * (1 - _COPY_PRIORS[matched]), kinds))
        others = {guess.token: self.odds.chance(guess) for guess in guesses if guess.token != best.token}
        for token, chance in others.items():
            if draft.holds * chance > draft.fork_floor:
                draft.forks.append(Fork(len(draft.tokens), token, round(255 * chance)))
        return self._append(draft, best, guesses + [draft.unaided(), draft.aided(best.token)] * (matched > 0))

    def _append(self, draft: _Draft, guess: Guess, tested: list[Guess], support: bytes = b"") -> bool:
        history = draft.history
        draft.trail.guesses[len(history.tokens)] = tested
        draft.trail.text += chr(guess.token)
        history.tokens.append(guess.token)
        draft.tokens.append(guess.token)
        if self.runner and not history.sampling.deterministic:
            # Rejection sampling is exact only if a drawn token's value has no say in whether it
            # is verified. Later chances depend on it, so they are neither used nor sent.
            draft.supports.append(support)
        else:
            chance = self.odds.chance(guess)
            draft.chances.append(round(255 * chance))
            draft.holds *= chance
        return len(draft.tokens) < draft.feed.length and draft.holds >= draft.floor

    def _end(self, draft: _Draft) -> Outcome:
        feed, history = draft.feed, draft.history
        computed = length = feed.base + len(feed.tokens)
        if self.runner:
            self.runner.publish(history, length - feed.unsettled)
            computed = min(history.computed, length)
        fresh = max(computed - draft.start, 1) if self.runner else 1
        # The model's debt is the drafter's own affair: with a draft, it is as good as up to date.
        reached = length if draft.tokens else computed
        return Outcome(
            feed.sequence, reached, fresh, draft.tokens, bytes(draft.chances), draft.forks, draft.supports
        )
