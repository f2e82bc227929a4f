"""The default policy. It plans from measured costs, and has no barrier between steps.

The verifier waits only for drafts that the plan counts on. All else that the drafter does
(guessing ahead, catching up on prompts, probing) is fitted into the verifier's passes.
"""

import math
from itertools import accumulate
from operator import attrgetter, mul

import numpy as np

from policies.lengths import choose
from policies.policy import DraftOrder, Picks, PlanView, Policy
from policies.state import Sequence, State

REPLAN_S = 0.1
PROBE_SHARE = 0.05  # of the drafter's time, while speculation does not pay
AHEAD_CHANCE = 0.15  # guesses made ahead must be at least this likely to be of use


class Adaptive(Policy):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.choice = choose(np.empty(0), 1, 0, state.draft, state.verify, 0)
        self._planned = (-1, -math.inf)  # the state's change count, and the time
        self._speculating: list[Sequence] = []
        self._context = self._floor = self._probe_at = 0.0
        self._near = self._extra = 0
        self._pays = True

    def _replan(self, now: float) -> None:
        state, options = self.state, self.state.options
        if self._planned[0] == state.changes and now < self._planned[1] + REPLAN_S:
            return
        state.acceptance.age(now - self._planned[1])
        self._planned, sequences = (state.changes, now), state.running.values()
        draft, verify = state.draft, state.verify
        self._context = context = sum([len(s.tokens) for s in sequences]) / len(sequences)
        # The drafter is near enough to wait for if catching up takes a small part of a pass.
        self._near = max(
            options.max_length + 2, int(verify.cost.table[0] / 4 / draft.cost.row_seconds(context))
        )
        ready = []
        for sequence in sequences:
            sequence.length, sequence.probe = 0, False
            if draft.up and sequence.draft_lag <= self._near and sequence.benched_until <= now:
                ready.append(sequence)
        fixed = options.length is not None
        rates = np.array([state.acceptance.of(sequence) for sequence in ready])
        longest = options.max_length if options.length is None else options.length
        choice = choose(rates, len(sequences) - len(ready), context, draft, verify, longest, fixed)
        for sequence, length in zip(ready, choice.lengths.tolist(), strict=True):
            sequence.length = length
        self.choice, self._speculating = choice, [s for s in ready if s.length]

        # What a drafted row costs the verifier: on average over the plan's, or else the first ones.
        plain = len(sequences)
        rows = np.array([plain, choice.pass_rows if choice.pass_rows > plain else 2 * plain])
        row_s = float(np.diff(verify.cost.of(rows, rows, 0, rows * context))[0] / np.diff(rows)[0])
        self._pays = fixed or state.acceptance.rate > choice.rate * row_s
        # A drafter that knows its chances stops where the next token would cost more than it
        # brings, and may run past the plan for a small part of a round.
        pass_s = draft.cost.table[0]
        price = choice.rate * (row_s + pass_s / max(len(self._speculating), 1))
        self._floor = 0.0 if fixed else min(price / max(state.acceptance.rate, 0.6), 0.9)
        self._extra = 0 if fixed else int(0.2 * choice.round_s / pass_s)

    def patience(self) -> float:
        draft = self.state.draft
        return draft.due_at + (draft.due_at - draft.sent_at) + max(self.choice.round_s, 0.02)

    def _wanting(self, now: float) -> list[Sequence]:
        """The sequences that sit out the verifier's pass until they have their draft."""
        return [
            s
            for s in self._speculating
            if s.verifying is None
            and len(s.guess) < s.length
            and s.asked < len(s.tokens)
            and s.limit - s.reach > 1
            and s.benched_until <= now
            and s.draft_lag <= self._near
            and not s.prefilling
            and (not s.guess or math.prod(s.chances) >= self._floor)
        ]

    def _half(self) -> int:
        return (len(self._speculating) + 1) // 2

    def to_verify(self, now: float) -> Picks:
        self._replan(now)
        draft, sequences = self.state.draft, list(self.state.running.values())
        prompt = not draft.call or draft.due_at - self.choice.round_s < now < self.patience()
        if prompt and self.state.drafter_answers(now):
            out = set(self._wanting(now))
            if self.choice.overlap:
                ready = sorted((s for s in self._speculating if s not in out), key=attrgetter("served_at"))
                out.update(ready[self._half() :])
            elif out:
                return []
            sequences = [sequence for sequence in sequences if sequence not in out]
        return list(zip(sequences, self._trim(sequences), strict=True))

    def _trim(self, sequences: list[Sequence]) -> list[int]:
        """How many guesses of each to check: all that bring more tokens than their rows cost."""
        options = self.state.options
        if options.length is not None:
            return [min(len(sequence.guess), options.length) for sequence in sequences]
        held: list[float] = []
        owners: list[int] = []
        for index, sequence in enumerate(sequences):
            if chances := sequence.chances[: options.max_length]:
                held += accumulate(chances, mul)
                owners += [index] * len(chances)
                if sequence.probe:
                    held[-len(chances)], sequence.probe, sequence.length = math.inf, False, 0
        if not held:
            return [0] * len(sequences)
        gains = np.array([0.0, *held]).clip(max=1e3)
        order = np.argsort(-gains[1:], kind="stable")
        gains[1:] = gains[1:][order]
        rows = np.arange(len(gains)) + len(sequences)
        if any(sequence.prefilling for sequence in sequences):
            rows += 16  # a prompt has used up the rows that come cheap
        seconds = self.state.verify.cost.of(rows, rows, 0, rows * self._context)
        best = int((gains.cumsum() - self.choice.rate * seconds).argmax())
        return list(np.bincount(np.array(owners)[order[:best]], minlength=len(sequences)).tolist())

    def _most(self, sequence: Sequence) -> int:
        length = sequence.length + self._extra * sequence.confident
        return min(length, self.state.options.max_length)

    def to_draft(self, now: float) -> DraftOrder | None:
        self._replan(now)
        if wanting := self._wanting(now):
            if self.choice.overlap:
                wanting = sorted(wanting, key=attrgetter("served_at"))[: self._half()]
            picks = [(s, self._most(s) - len(s.guess)) for s in wanting]
            return DraftOrder(picks, math.inf, self._floor)
        verify = self.state.verify
        if not verify.call or self.state.options.length == 0:
            return None
        spare_s = verify.due_at - now - self.state.draft.link_s
        if not self._speculating:  # nobody will be waiting for the drafter
            spare_s = min(max(spare_s, 0.05), 0.3)
        return self._catch_up(now, spare_s) or self._ahead(now, spare_s) or self._probe(now)

    def _catch_up(self, now: float, spare_s: float) -> DraftOrder | None:
        """Brings the drafter up to date on histories, the nearest first, if it has the time."""
        cost = self.state.draft.cost
        if not self._pays or (seconds := min(spare_s, 0.3) - cost.table[0]) <= 0:
            return None
        row_s, token_s = cost.row_seconds(self._context), len(self.state.running) / self.choice.rate
        behind = [
            s
            for s in self.state.running.values()
            if s.draft_lag > self._near
            and s.benched_until <= now
            and (not s.at_verify.computed or s.draft_lag * row_s < (s.limit - len(s.tokens)) * token_s)
        ]
        picks, rows = [], seconds / row_s
        for sequence in sorted(behind, key=attrgetter("draft_lag")):
            if rows <= 0:
                break
            picks.append((sequence, 0))
            rows -= sequence.draft_lag
        return DraftOrder(picks, seconds) if picks else None

    def _ahead(self, now: float, spare_s: float) -> DraftOrder | None:
        """Drafts the next round of sequences that are being verified, as if their guesses held."""
        acceptance, cost = self.state.acceptance, self.state.draft.cost
        likely = [
            (chance, s)
            for s in self._speculating
            if s.verifying is not None
            and len(s.guess) <= s.verifying + s.length // 2
            and (not s.guess or s.at_draft.known == s.reach)
            and s.asked < s.reach
            and s.benched_until <= now
            and s.limit - s.reach > 2
            and s.draft_lag <= self._near
            and (chance := math.prod(s.chances) * acceptance.of(s)) >= AHEAD_CHANCE
        ]
        picks = [(s, s.length + 1) for _, s in sorted(likely, key=lambda pair: -pair[0])]
        while picks:
            rows, context = len(picks), len(picks) * self._context
            passes = int(spare_s / cost.of(rows, rows, context, context))
            if passes >= max(length for _, length in picks):
                picks = [(s, min(self._most(s) + 1, passes)) for s, _ in picks]
                return DraftOrder(picks, math.inf, self._floor * acceptance.rate)
            del picks[rows // 2 :]
        return None

    def _probe(self, now: float) -> DraftOrder | None:
        """Guesses beside a plain step. The verdict comes free, and keeps α up to date."""
        if now < self._probe_at:
            return None
        idle = [s for s in self.state.running.values() if not (s.length or s.guess or s.benched_until > now)]
        if not idle:
            return None
        # Near sequences take turns. Failing those, the drafter works towards the nearest.
        sequence = min(idle, key=lambda s: (max(s.draft_lag, 4 * self._near), s.asked - len(s.tokens)))
        cost = self.state.draft.cost
        seconds = min(sequence.draft_lag * cost.row_seconds(self._context), 0.05) + 3 * cost.table[0]
        self._probe_at = now + max(seconds / PROBE_SHARE, 0.02)
        if not sequence.request.sampling.deterministic:
            # A sampled guess shows its worth only when it is verified, so one is waited for.
            sequence.length, sequence.probe = 1, True
            self._speculating.append(sequence)
            self._probe_at += 3 * self.state.draft.link_s / PROBE_SHARE
        return DraftOrder([(sequence, 3)], 0.05)

    def view(self) -> PlanView:
        running = self.state.running
        if not running:
            return PlanView()
        batches = [list(running)]
        if self.choice.overlap:
            halves = [
                [i for i, s in running.items() if (s.verifying is None) == out] for out in (False, True)
            ]
            batches = [half for half in halves if half]
        lengths = {i: sequence.length for i, sequence in running.items()}
        return PlanView(batches, lengths, self.choice.overlap, self.choice.round_s)
