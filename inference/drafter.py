"""The draft stage: a small model, lookup in the history, or whichever is likelier for each token."""

from bisect import bisect
from dataclasses import dataclass, field

import numpy as np

from inference.blocks import agreement
from inference.lookup import as_text, lookup
from inference.odds import Guess, Odds
from inference.runner import History, Runner
from inference.sampling import SUPPORT, adjust, coupled_draw, distribution, draw, is_adjusted, top_tokens
from inference.stage import Stage
from protocol import DraftCall, DraftFeed, Outcome

SUPPORT_SIZE = 32  # tokens in the cut distribution that a sampled draft is drawn from
_COPY_PRIORS = (0.0, 0.2, 0.35, 0.5, 0.6, 0.65, 0.7, 0.75, 0.85)  # by the length of the match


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
    tokens: list[int] = field(default_factory=list)
    chances: bytearray = field(default_factory=bytearray)
    supports: list[bytes] = field(default_factory=list)
    holds: float = 1.0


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
        self.width, self.vocabulary, self.copy = width, vocabulary, copy
        self.rng = rng or np.random.default_rng()
        self.odds = Odds()
        self.trails: dict[int, _Trail] = {}

    def release(self, sequences: list[int]) -> None:
        super().release(sequences)
        for sequence in sequences:
            self.trails.pop(sequence, None)

    def _begin(self, feed: DraftFeed) -> _Draft:
        history, trail = (self.histories[feed.sequence], self.trails.setdefault(feed.sequence, _Trail()))
        # The verifier may have ids that this model can't embed. Any stand-in only costs acceptance.
        tokens = [token if token < self.width else 0 for token in feed.tokens] if self.runner else feed.tokens
        same = feed.base + agreement(history.tokens[feed.base :], tokens)
        settled = feed.base + len(tokens) - feed.unsettled
        trail.text = trail.text[: feed.base] + as_text(tokens)
        if self.runner:
            self.runner.rewrite(history, feed.base, tokens)
            self.runner.reuse(history, settled)
        else:
            history.tokens[feed.base :], history.computed = tokens, len(trail.text) - 1
        for position in [at for at in trail.guesses if at < settled or at > same]:
            for guess in trail.guesses.pop(position):
                if position <= same:
                    self.odds.learn(guess, history.tokens[position])
        return _Draft(feed, history, trail, history.computed)

    def _answer(self, call: DraftCall) -> list[Outcome]:
        going = drafts = [self._begin(feed) for feed in call.feeds]
        while going:
            going = [
                draft
                for draft, logits in zip(going, self._step(going), strict=True)
                if (logits is None or len(logits)) and self._propose(draft, logits, call.floor / 255)
            ]
        return [self._end(draft) for draft in drafts]

    def _step(self, drafts: list[_Draft]) -> list[np.ndarray] | list[None]:
        if not self.runner:
            return [None] * len(drafts)
        steps = []
        for draft in drafts:
            pending = len(draft.history.tokens) - draft.history.computed
            count = min(pending, draft.feed.quota)
            steps.append((draft.history, count, int(count == pending and draft.feed.length > 0)))
        return self.runner.run(steps)

    def _candidates(self, history: History, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest tokens and their logits, best first."""
        vocabulary = self.vocabulary
        if is_adjusted(history.sampling):
            full = np.full(max([self.width, *history.sampling.logit_bias]) + 1, -np.inf)
            full[vocabulary if vocabulary is not None else slice(self.width)] = logits[: self.width]
            logits, vocabulary = adjust(full, history.tokens, history.sampling), None
        best = top_tokens(logits[: self.width], SUPPORT_SIZE)
        return (best if vocabulary is None else vocabulary[best]), logits[best]

    def _propose(self, draft: _Draft, logits: np.ndarray | None, floor: float) -> bool:
        """Adds a token if there is one to offer, and says whether to go on."""
        history, sampling = draft.history, draft.history.sampling
        position, support = len(history.tokens), b""
        copied, matched = lookup(draft.trail.text) if self.copy else (-1, 0)
        mode = (sampling.greedy, sampling.deterministic)
        sure = backed = 0
        guesses, blind = [], logits is not None and not sampling.deterministic
        if logits is not None:
            tokens, values = self._candidates(history, logits[0])
            belief = np.exp(values - values[0])
            belief /= belief.sum()
            backing = float(belief[tokens == copied].sum())
            sure, backed = int(belief[0] * 5), bisect((0.003, 0.03, float(belief[0])), backing)
            token, prior = int(tokens[0]), float(belief[0])
            if not sampling.greedy:
                q = distribution(values, sampling).astype(np.float32)
                if sampling.seed is not None:
                    token = coupled_draw(q, tokens, sampling.seed, position)
                    prior = float(q[tokens == token][0])
                else:
                    token, prior = int(tokens[draw(q, self.rng)]), prior**0.5
                    support = np.rec.fromarrays([tokens, q], SUPPORT)[q > 0].tobytes()
            guesses.append(
                Guess(
                    token,
                    prior,
                    (("model", mode), ("model", mode, sure), ("model", mode, sure, matched, backed)),
                )
            )
        if matched:
            guesses.append(
                Guess(
                    copied,
                    _COPY_PRIORS[matched],
                    (("copy", mode, backed), ("copy", mode, sure, matched, backed)),
                )
            )
        if not guesses or not draft.feed.length:
            return False

        best = max(guesses, key=self.odds.chance)
        if blind and best is not guesses[0]:  # the model's draw will not be put to the test
            guesses, support = [best], b""
        draft.trail.guesses[position] = guesses
        draft.trail.text += chr(best.token)
        history.tokens.append(best.token)
        draft.tokens.append(best.token)
        if blind:
            # Rejection sampling is exact only if a drawn token's value has no say in whether it
            # is verified. Later chances depend on it, so they are neither used nor sent.
            draft.supports.append(support)
        else:
            chance = self.odds.chance(best)
            draft.chances.append(round(255 * chance))
            draft.holds *= chance
        return len(draft.tokens) < draft.feed.length and draft.holds >= floor

    def _end(self, draft: _Draft) -> Outcome:
        feed, history = draft.feed, draft.history
        computed = length = feed.base + len(feed.tokens)
        if self.runner:
            self.runner.publish(history, length - feed.unsettled)
            computed = min(history.computed, length)
        return Outcome(
            feed.sequence,
            computed,
            computed - draft.start,
            draft.tokens,
            bytes(draft.chances),
            draft.supports,
        )
