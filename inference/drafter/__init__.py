"""The draft stage.

For each token it takes a cheap source's suggestion or the model's choice, whichever it has learned to trust
more. It stops when the draft is no longer likely to hold.
"""

import numpy as np
from msgspec.structs import replace

from inference.cache.runner import Runner
from inference.drafter.confidence import Calibrator, Proposal
from inference.drafter.draft import Draft, Trail
from inference.drafter.forks import RUNNERS_UP as RUNNERS_UP
from inference.drafter.forks import choose_forks, runners_up_wanted
from inference.drafter.guide import allows, forced_token
from inference.drafter.head import rare
from inference.drafter.lookup import as_text
from inference.drafter.model import MAX_MODEL_LAG, DraftModel, Logits
from inference.drafter.proposals import first_choices, runners_up, with_model, without_model
from inference.drafter.recall import Recall
from inference.drafter.sources import SOURCES, Suggestion
from inference.stage import Stage
from protocol import CONFIDENCE_SCALE, DraftCall, DraftFeed, Floors, Outcome, Reply, agreement

DEBT = MAX_MODEL_LAG  # its name in 0.1
_MODEL_EDGE = 0.05  # what the model must add to a suggestion's confidence to be worth its pass


class Drafter(Stage[DraftCall]):
    def __init__(
        self,
        runner: Runner | None,
        width: int = 0,
        vocabulary: np.ndarray | None = None,
        copy: bool = True,
        rng: np.random.Generator | None = None,
        recall: bool = False,
    ) -> None:
        """Without a runner, drafts from the cheap sources alone. Without `copy`, from the model alone.

        `width` is the number of ids that both models know. `vocabulary` gives the token of each
        logit, for a model whose head is cut. With `recall`, it also copies from earlier answers.
        """
        super().__init__(runner)
        self.width, self.copy = width, copy
        self.vocabulary = np.arange(width) if vocabulary is None else vocabulary
        self.rng = rng or np.random.default_rng()
        self.calibrator = Calibrator()
        self.trails: dict[int, Trail] = {}
        self._model = DraftModel(runner, self.vocabulary, self.rng) if runner else None
        self._sources = [source() for source in SOURCES]
        self._recall = Recall() if recall else None

    def release(self, sequences: list[int]) -> None:
        for sequence in sequences:
            if (trail := self.trails.pop(sequence, None)) and self._recall:
                sampling = self.histories[sequence].sampling
                self._recall.remember(
                    trail.text[: trail.settled], sampling.prompt_length, sampling.cache_salt
                )
        super().release(sequences)

    def handle(self, call: DraftCall) -> Reply:
        if not self._model:
            return super().handle(call)
        passes = self._model.passes = []
        return replace(super().handle(call), passes=passes)

    def _answer(self, call: DraftCall) -> list[Outcome]:
        growing = drafts = [self._begin(feed, call) for feed in call.feeds]
        while growing := [draft for draft in growing if self._add_free_tokens(draft)]:
            if not self._model or not _worth_a_pass(growing, call.floors):
                break
            stepped = zip(growing, self._model.step(growing), strict=True)
            growing = []
            for draft, logits in stepped:
                if logits is not None:
                    self._add_with_model(self._model, draft, logits)
                    if draft.goes_on:
                        growing.append(draft)
        return [self._end(draft) for draft in drafts]

    def _begin(self, feed: DraftFeed, call: DraftCall) -> Draft:
        """Brings the history up to date, and learns from the verdicts that this reveals."""
        history, trail = self.histories[feed.sequence], self.trails.setdefault(feed.sequence, Trail())
        # The verifier may have ids that this model can't embed. Any stand-in only costs acceptance.
        tokens = [token if token < self.width else 0 for token in feed.tokens] if self.runner else feed.tokens
        unchanged = feed.base + agreement(history.tokens[feed.base :], tokens)
        settled = feed.base + len(tokens) - feed.unsettled
        trail.text = trail.text[: feed.base] + as_text(tokens)
        trail.settled = settled
        trail.rare_tokens.update(rare(tokens))
        if self.runner:
            self.runner.rewrite(history, feed.base, tokens)
            self.runner.reuse(history, settled)
        else:
            history.tokens[feed.base :] = tokens
        trail.learn(self.calibrator, history.tokens, unchanged, settled)
        # A drawn draft's length is fixed beforehand: see `Outcome.may_be_trimmed_by_value`.
        may_run_on = feed.length and (history.sampling.deterministic or not self._model)
        longest = max(feed.length, call.longest_copy) if may_run_on else feed.length
        return Draft(feed, call.floors, history, trail, history.computed, longest)

    def _best_suggestion(self, draft: Draft) -> Suggestion | None:
        text, scope = draft.trail.text, draft.history.sampling.cache_salt
        offered = [found for source in self._sources if (found := source.suggest(text))]
        if self._recall and (recalled := self._recall.suggest(text, scope)):
            offered.append(recalled)
        offered = [suggestion for suggestion in offered if allows(draft.history, suggestion.token)]
        if len(offered) > 1:
            return max(
                offered,
                key=lambda each: self.calibrator.confidence(without_model(each, draft.history.sampling)),
            )
        return offered[0] if offered else None

    def _model_would_help(self, draft: Draft, suggestion: Suggestion) -> bool:
        sampling = draft.history.sampling
        if not self._model or not draft.feed.quota:
            return False
        if not sampling.deterministic:
            return True
        helped = self.calibrator.confidence(with_model(-1, suggestion, sampling))
        return helped > self.calibrator.confidence(without_model(suggestion, sampling)) + _MODEL_EDGE

    def _add_forced(self, draft: Draft) -> bool:
        """A token that the grammar forces is as sure as can be. It is still a draft: the verifier decides."""
        token = forced_token(draft.history)
        if token is None or (self.runner and token >= self.width):
            return False
        if draft.history.sampling.deterministic or not (self._model and draft.feed.quota):
            draft.append_chosen(token, 1.0, [])
        else:
            draft.append_drawn(Proposal(token, 1.0, ()), b"")
        return True

    def _add_suggested(self, draft: Draft) -> bool:
        """Unless the model would do better.

        That also holds once the model has had its passes. It can draft this position in the next call, and
        a weaker token here would stand in its way.
        """
        if not draft.suggestion or self._model_would_help(draft, draft.suggestion):
            return False
        proposal = without_model(draft.suggestion, draft.history.sampling)
        draft.append_chosen(proposal.token, self.calibrator.confidence(proposal), [proposal])
        return True

    def _add_free_tokens(self, draft: Draft) -> bool:
        """Adds tokens that need no pass of the model. Says whether the model is to go on."""
        while draft.feed.length:
            draft.suggestion = self._best_suggestion(draft) if self.copy else None
            far_behind = self._model and draft.may_use_the_model and self._model.lag(draft) > MAX_MODEL_LAG
            if far_behind or not (self._add_forced(draft) or self._add_suggested(draft)):
                break
            if not draft.goes_on:
                return False
        return draft.may_use_the_model

    def _add_with_model(self, model: DraftModel, draft: Draft, logits: Logits) -> None:
        """Adds the model's token or the suggested one."""
        sampling, suggestion = draft.history.sampling, draft.suggestion
        found = model.candidates(draft, logits, 1 + runners_up_wanted(draft.survival, draft.fork_floor))
        proposals = first_choices(found, suggestion, sampling)
        best = max(proposals, key=self.calibrator.confidence)
        if not sampling.deterministic:
            from_the_model = best is proposals[0]
            draft.append_drawn(best, found.support if from_the_model else b"")
            return

        proposals += runners_up(found, suggestion, sampling)
        others = [proposal for proposal in proposals if proposal.token != best.token]
        draft.forks += choose_forks(
            others, self.calibrator, len(draft.tokens), draft.survival, draft.fork_floor
        )
        if suggestion:  # so as to learn whether the pass was needed
            proposals += [without_model(suggestion, sampling), with_model(best.token, suggestion, sampling)]
        draft.append_chosen(best.token, self.calibrator.confidence(best), proposals)

    def _end(self, draft: Draft) -> Outcome:
        feed, history = draft.feed, draft.history
        computed = length = feed.base + len(feed.tokens)
        fresh = 1
        if self.runner:
            self.runner.publish(history, length - feed.unsettled)
            computed = min(history.computed, length)
            fresh = max(computed - draft.computed_before, 1)
        # The model's lag is the drafter's own affair: with a draft, it is as good as up to date.
        reached = length if draft.tokens and feed.quota else computed
        confidences = bytes(draft.confidences)
        return Outcome(
            feed.sequence, reached, fresh, draft.tokens, confidences, draft.forks, draft.distributions
        )


def _worth_a_pass(drafts: list[Draft], floors: Floors) -> bool:
    """All the drafts share one pass, so together they must exceed their floors by its price."""
    if not all(draft.confidences for draft in drafts):  # a first token, or a drawn draft, is always made
        return True
    return sum(draft.survival - draft.floor for draft in drafts) >= floors.model / CONFIDENCE_SCALE
