"""The default policy. It plans from measured costs, and has no barrier between steps.

The verifier waits only for drafts that the plan counts on. All else that the drafter does
(guessing ahead, catching up on prompts, probing) is fitted into the verifier's passes.
"""

import math
from operator import attrgetter

import numpy as np

from policies.filling import Filling
from policies.lengths import choose
from policies.policy import DraftOrder, Picks, PlanView, Policy
from policies.state import Sequence, State
from protocol import Floors

REPLAN_S, REPLAN_ROUNDS = 0.1, 3  # a plan stands for whichever is longer
PROBE_SHARE = 0.05  # of the drafter's time, while speculation does not pay
PROBE_LOSS = 0.005  # of the verifier's, through contention
FORK_CHANCE = 0.04  # no less likely fork is sent
PASS_PRICE = 1.5  # a draft that stops short loses less than it seems: the verifier's own token restarts it
AHEAD_CHANCE = 0.2  # guesses made ahead must be at least this likely to be of use


class Adaptive(Policy):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.choice = choose(np.empty(0), 1, 0, state.draft, state.verify, 0)
        self._planned = (-1, -math.inf)  # the state's change count, and the time
        self._speculating: list[Sequence] = []
        self._context = self._probe_at = 0.0
        self._near = self._extra = 0
        self._awaited = False  # the draft in flight is one that the verifier waits for
        self._pays, self._floors = True, Floors()

    def reflect(self, now: float) -> None:
        self._replan(now, max(REPLAN_S, REPLAN_ROUNDS * self.choice.round_s))

    def _replan(self, now: float, age_s: float = math.inf) -> None:
        state, options = self.state, self.state.options
        if self._planned[0] == state.changes and now - self._planned[1] < age_s:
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
        choice = choose(
            rates, len(sequences) - len(ready), context, draft, verify, longest, fixed, state.contention.rate
        )
        for sequence, length in zip(ready, choice.lengths.tolist(), strict=True):
            sequence.length = length
        self.choice, self._speculating = choice, [s for s in ready if s.length]

        row_s = self._row_s(choice.pass_rows) + 2 * state.contention.rate * draft.cost.row_seconds(context)
        self._pays = fixed or bool(self._speculating) or state.acceptance.rate > choice.rate * row_s
        if not fixed:
            self._set_floors()

    def _set_floors(self) -> None:
        """A drafter that knows its chances stops where the next token would cost more than it brings.
        So it may be let run past the plan, for part of a round."""
        state, choice, pass_s = self.state, self.choice, self.state.draft.cost.table[0]
        row, model = choice.rate * self._row_s(1.5 * choice.pass_rows), choice.rate * pass_s  # in tokens
        following = max(state.acceptance.rate, 0.6)  # the chance of that next token
        fork = min(max(row / 2, FORK_CHANCE), 1) if state.verify.capacity.forks else 1
        planned = min(row, choice.rate * self._row_s(choice.pass_rows))  # a step beyond the plan is no bar
        floors = (min(planned / following, 0.9), PASS_PRICE * model / following, fork)
        self._floors = Floors(*(int(255 * floor) for floor in floors))
        self._extra = int(0.3 * choice.round_s / pass_s)

    def _row_s(self, pass_rows: float) -> float:
        """What a drafted row costs the verifier, on average up to a pass of this size."""
        plain = len(self.state.running)
        rows = np.array([plain, pass_rows if pass_rows > 1.5 * plain else 2 * plain])
        low, high = self.state.verify.cost.of(rows, rows, 0, rows * self._context)
        return float((high - low) / (rows[1] - plain))

    def patience(self) -> float:
        draft = self.state.draft
        return draft.due_at + (draft.due_at - draft.sent_at) + max(self.choice.round_s, 0.02)

    def _wanting(self, now: float) -> list[Sequence]:
        """The sequences that lack the draft planned for them."""
        floor = (self._floors.token + self._floors.model / max(len(self._speculating), 1)) / 255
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
            and (not s.guess or math.prod(s.chances) >= floor)
        ]

    def _half(self) -> int:
        return (len(self._speculating) + 1) // 2

    def to_verify(self, now: float) -> Picks:
        self._replan(now)
        state, sequences = self.state, list(self.state.running.values())
        draft, fixed, wanting = state.draft, state.options.length, []
        prompt = not draft.call or draft.due_at - self.choice.round_s < now < self.patience()
        if prompt and state.drafter_answers(now):
            wanting = self._wanting(now)
            if self.choice.overlap:
                out, wanting = set(wanting), []
                ready = sorted((s for s in self._speculating if s not in out), key=attrgetter("served_at"))
                out.update(ready[self._half() :])
                sequences = [sequence for sequence in sequences if sequence not in out]
        if fixed is not None:
            return [] if wanting else [(s, min(len(s.guess), fixed)) for s in sequences]
        filling = Filling(sequences, state, self.choice.rate, self._context)
        return [] if wanting and self._worth_waiting(wanting, filling, now) else filling.take()

    def _worth_waiting(self, wanting: list[Sequence], filling: Filling, now: float) -> bool:
        """If not, these sequences take a plain step, during which the drafter works ahead for them."""
        draft = self.state.draft
        if (draft.call and self._awaited) or any(sequence.probe for sequence in wanting):
            return True
        if self.choice.mode == "ahead" or not filling:
            return self.choice.mode != "ahead"
        gains, passes = [], 0
        for sequence in wanting:
            holds, rate = math.prod(sequence.chances), self.state.acceptance.of(sequence)
            missing = sequence.length - len(sequence.guess)
            gains += [holds * rate**depth for depth in range(1, missing + 1)]
            passes = max(passes, missing)
        rows, context = len(wanting), len(wanting) * self._context
        seconds = passes * draft.cost.of(rows, rows, context, context) + draft.link_s
        return bool(filling.worth_of(gains) > seconds + (draft.due_at - now if draft.call else 0))

    def _most(self, sequence: Sequence) -> int:
        length = sequence.length + self._extra * sequence.confident
        return min(length, self.state.options.max_length)

    def to_draft(self, now: float) -> DraftOrder | None:
        self._replan(now)
        wanting = self._wanting(now)
        self._awaited = bool(wanting)
        if wanting:
            if self.choice.overlap:
                wanting = sorted(wanting, key=attrgetter("served_at"))[: self._half()]
            picks = [(s, self._most(s) - len(s.guess)) for s in wanting]
            return DraftOrder(picks, math.inf, self._floors)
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
        seconds, token_s = min(spare_s, 0.3) - cost.table[0], len(self.state.running) / self.choice.rate
        if self.state.options.length and not self._speculating:  # drafts were asked for, paying or not
            seconds, token_s = max(seconds, 2 * cost.table[0]), math.inf
        if not self._pays or seconds <= 0:
            return None
        row_s = cost.row_seconds(self._context)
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
        acceptance, cost, contention = (
            self.state.acceptance,
            self.state.draft.cost,
            self.state.contention.rate,
        )
        chances = {
            s: math.prod(s.chances) * acceptance.of(s)
            for s in self._speculating
            if s.verifying is not None
            and len(s.guess) <= s.verifying + s.length // 2
            and s.asked < (reach := s.reach) < s.limit - 2
            and (not s.guess or s.at_draft.known == reach)
            and reach - s.at_draft.computed <= self._near
            and s.benched_until <= now
        }
        likely = [
            s for s, chance in chances.items() if not s.guess or chance >= max(AHEAD_CHANCE, contention)
        ]
        likely.sort(key=chances.__getitem__, reverse=True)
        while likely:
            rows, context = len(likely), len(likely) * self._context
            passes = int(spare_s / cost.of(rows, rows, context, context))
            if passes > min(max(s.length for s in likely), 2):
                picks = [
                    (s, min((s.verifying or 0) + 1 + self._most(s) - len(s.guess), passes)) for s in likely
                ]
                # The first token stands in for the verifier's own, and passes cost only by contention.
                floors, share = self._floors, min(contention / max(chances[likely[0]], 0.01), 1)
                floors = Floors(int(floors.token * acceptance.rate), int(floors.model * share), floors.fork)
                return DraftOrder(picks, math.inf, floors)
            del likely[rows // 2 :]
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
        share = min(PROBE_SHARE, PROBE_LOSS / max(self.state.contention.rate, 1e-3))
        self._probe_at = now + max(seconds / share, 0.02)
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
