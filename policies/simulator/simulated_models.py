"""The simulator's models. They compute nothing: they take a cost profile's time, and are right by chance."""

import random
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from policies.costs.pass_cost import draft_passes, verify_pass
from policies.costs.profile import Profile, StageProfile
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

# There are three tokens. The verifier always writes RIGHT, except that a task's last token is END.
END, RIGHT, _WRONG = 0, 1, 2


class _Chunk(NamedTuple):
    """The positions of a history that one call computes."""

    start: int
    end: int
    is_last: bool


class _SimulatedModel:
    def __init__(self, profile: StageProfile) -> None:
        self._cost = profile.cost()
        self._computed: dict[int, int] = {}  # Each sequence has KV for this many tokens.

    def _next_chunk(self, scheduled: ScheduledSequence) -> _Chunk:
        length = scheduled.base + len(scheduled.tokens)
        start = min(self._computed.get(scheduled.sequence, 0), scheduled.base, length - 1)
        end = min(start + scheduled.quota, length)
        return _Chunk(start, end, end == length)

    def _note_computed(self, output: ModelOutput) -> None:
        self._computed[output.sequence] = output.computed + max(len(output.tokens) - 1, 0)


class SimulatedVerifier(_SimulatedModel):
    def __init__(self, profile: StageProfile, final_lengths: list[int]) -> None:
        """Each task ends at its entry of `final_lengths`."""
        super().__init__(profile)
        self._final_lengths = final_lengths
        self._lengths: dict[int, int] = {}
        self._admissions: dict[int, int] = {}

    def _verify(self, scheduled: VerifySequence, position: int) -> list[int]:
        accepted = [*scheduled.draft, _WRONG].index(_WRONG)
        if Fork(accepted, RIGHT) in scheduled.forks:
            accepted += 1
        tokens = [RIGHT] * (accepted + 1)
        remaining = self._final_lengths[scheduled.sequence] - position
        if remaining <= len(tokens):
            tokens[remaining - 1] = END
        self._lengths[scheduled.sequence] = position + len(tokens)
        return tokens

    def history_since(self, sequence: int, position: int) -> list[int]:
        last = self._final_lengths[sequence] - 1
        return [END if index == last else RIGHT for index in range(position, self._lengths[sequence])]

    def handle(self, call: VerifyCall) -> StageReply:
        outputs, work = [], []
        for scheduled in call.scheduled:
            if scheduled.sampling is not None:
                self._admissions[scheduled.sequence] = scheduled.admission
            chunk = self._next_chunk(scheduled)
            position = scheduled.base + len(scheduled.tokens)
            output = ModelOutput(
                scheduled.sequence,
                computed=chunk.end,
                fresh=chunk.end - chunk.start,
                tokens=self._verify(scheduled, position) if chunk.is_last else [],
                admission=self._admissions[scheduled.sequence],
                position=position,
            )
            self._note_computed(output)
            outputs.append(output)
            work.append((output.fresh, output.computed, len(scheduled.draft) + len(scheduled.forks)))
        return StageReply(self._cost.seconds([verify_pass(work)]), outputs)


@dataclass(slots=True)
class _Draft:
    scheduled: DraftSequence
    chunk: _Chunk
    tokens: list[int] = field(default_factory=list)
    confidences: list[int] = field(default_factory=list)
    forks: list[Fork] = field(default_factory=list)
    survival: float = 1.0


class SimulatedDrafter(_SimulatedModel):
    """Each token is right with the profile's acceptance rate, or with one of its recorded confidences."""

    def __init__(self, stage: StageProfile, profile: Profile, tasks: int, seed: int) -> None:
        super().__init__(stage)
        self._profile = profile
        self._random = random.Random(seed)
        self._histories: dict[int, list[int]] = defaultdict(list)
        self._passes: list[PassSize] = []  # The current call has run these.
        # A branch, or the sequence that a drafter is timed on, takes its confidences from this task.
        self._tasks_of = {PROFILING_SEQUENCE: 0}
        # Easy tokens come in runs, so each task reads the recorded confidences in order, from a random start.
        self._offsets = [
            self._random.randrange(len(profile.chances)) for _ in range(tasks) if profile.chances
        ]

    def _add_token(self, draft: _Draft, fork_threshold: float) -> None:
        profile, scheduled, depth = self._profile, draft.scheduled, len(draft.tokens)
        roll = self._random.random()
        if not profile.chances:
            draft.tokens.append(RIGHT if roll < profile.acceptance else _WRONG)
            return
        offset = self._offsets[self._tasks_of.get(scheduled.sequence, scheduled.sequence)]
        index = (offset + scheduled.base + len(scheduled.tokens) + depth) % len(profile.chances)
        confidence = profile.chances[index]
        # The token and its forks each own a slice of [0, 1). The one whose slice has the roll is right.
        slice_start = confidence
        for fork_confidence in profile.forks[index] if index < len(profile.forks) else ():
            if draft.survival * fork_confidence > fork_threshold:
                token = RIGHT if slice_start <= roll < slice_start + fork_confidence else _WRONG
                draft.forks.append(Fork(depth, token, round(CONFIDENCE_SCALE * fork_confidence)))
            slice_start += fork_confidence
        draft.tokens.append(RIGHT if roll < confidence else _WRONG)
        draft.confidences.append(round(CONFIDENCE_SCALE * confidence))
        draft.survival *= confidence

    def _grow(self, drafts: list[_Draft], thresholds: DraftThresholds) -> None:
        """Adds a token a pass to each draft, and stops by the real drafter's rules."""
        threshold = thresholds.token / CONFIDENCE_SCALE
        while True:
            drafts = [
                draft
                for draft in drafts
                if len(draft.tokens) < draft.scheduled.length and draft.survival >= threshold
            ]
            if not drafts:
                return
            worth = sum(draft.survival - threshold for draft in drafts)
            if drafts[0].confidences and worth < thresholds.model / CONFIDENCE_SCALE:
                return
            for draft in drafts:
                self._add_token(draft, thresholds.fork / CONFIDENCE_SCALE)

    def _draft(self, call: DraftCall) -> list[ModelOutput]:
        drafts = [_Draft(scheduled, self._next_chunk(scheduled)) for scheduled in call.scheduled]
        self._grow([draft for draft in drafts if draft.chunk.is_last], call.thresholds)
        outputs = []
        for draft in drafts:
            scheduled, (start, end, _) = draft.scheduled, draft.chunk
            self._histories[scheduled.sequence][scheduled.base :] = scheduled.tokens + draft.tokens
            output = ModelOutput(
                scheduled.sequence, end, end - start, draft.tokens, bytes(draft.confidences), draft.forks
            )
            self._note_computed(output)
            outputs.append(output)
        self._passes += draft_passes(
            [(output.fresh, output.computed, len(output.tokens)) for output in outputs]
        )
        return outputs

    def history_since(self, sequence: int, position: int) -> list[int]:
        return self._histories[sequence][position:]

    def branch_off(self, sequence: int, position: int) -> int:
        copy = PROFILING_SEQUENCE - len(self._tasks_of)
        self._tasks_of[copy] = sequence
        self._computed[copy] = position
        self._histories[copy] = []
        return copy

    def handle(self, call: DraftCall) -> StageReply:
        self._passes = []
        if any(scheduled.branching for scheduled in call.scheduled):
            outputs, branches = answer_with_branches(call, self, self._draft)
            self._tasks_of = {PROFILING_SEQUENCE: 0}
        else:
            outputs, branches = self._draft(call), []
        return StageReply(self._cost.seconds(self._passes), outputs, passes=self._passes, branches=branches)
