"""A helper on the simulated clock. As on a server, it reads ahead, and the verifier never waits for it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from policies.costs.machines import HelperProfile
from policies.costs.pass_cost import verify_pass
from policies.costs.profile import StageProfile
from policies.simulator.machines import MachineRun, overlapped
from protocol.layer_plan import LONG_PROMPT_CHUNK, LONG_PROMPT_TOKENS, MIN_HELPER_CHUNK, plan_helper
from protocol.messages import StageReply, VerifyCall


class _ReadChunk(NamedTuple):
    start: int
    end: int
    arrives_at: float


@dataclass
class _Job:
    """A prompt that the helper reads."""

    length: int
    chunk: int
    known_at: float  # The helper hears of the prompt at this time.
    verifier_at: int  # The verifier's pass ends at this token, so only later tokens are of use to it.
    helper_at: int = 0
    results: deque[_ReadChunk] = field(default_factory=deque)

    def arrived_rows(self, start: int, end: int, now: float) -> int:
        """Returns how many of the tokens from `start` to `end` have their results here, without a gap."""
        while self.results and self.results[0].end <= start:
            self.results.popleft()
        position = start
        for result in self.results:
            if position >= end or result.start > position or result.arrives_at > now:
                break
            position = result.end
        return min(position, end) - start


class SimulatedHelpers:
    """Uses the helper that promises most, as the server does. The others stand by."""

    def __init__(self, helpers: Sequence[HelperProfile], verify: StageProfile) -> None:
        self._cost = verify.cost()
        layers, row_s = verify.shape.layers, self._cost.row_seconds(LONG_PROMPT_TOKENS / 2)
        plans = [
            plan_helper(
                helper.costs(layers, row_s),
                range(1, min(helper.max_layers + 1, layers)),
                LONG_PROMPT_TOKENS,
                LONG_PROMPT_CHUNK,
            )
            for helper in helpers
        ]
        best = max(range(len(plans)), key=lambda index: plans[index].gain)
        self.runs = [MachineRun(f"helper-{number}", range(plan.cut)) for number, plan in enumerate(plans, 1)]
        self._run = self.runs[best]
        self._cut = plans[best].cut
        self._speed = helpers[best].speed
        self._costs = helpers[best].costs(layers, row_s)
        self._jobs: dict[int, _Job] = {}  # By sequence.
        self._free_at = self._link_free_at = 0.0

    def _pays(self, job: _Job, position: int) -> bool:
        """Returns whether the helper speeds up a prompt from `position` on, once it has caught up."""
        delay_s = max(position - job.helper_at, 0) * self._cut * self._costs.helper_s
        plan = plan_helper(self._costs, [self._cut], job.length - position, job.chunk, lambda _: delay_s)
        return plan.cut > 0

    def _read_chunk(self, job: _Job) -> None:
        """Runs a job's next chunk, and sends its results back unless the verifier has passed it."""
        costs, start = self._costs, job.helper_at
        is_of_use = start >= job.verifier_at
        job.helper_at = end = min(start + job.chunk, job.length if is_of_use else job.verifier_at)
        whole_s = self._cost.seconds([verify_pass([(end - start, end, 0)])])
        began = max(self._free_at, job.known_at)
        self._free_at = began + whole_s * self._cut / costs.layers / self._speed
        self._run.passes.append((began, self._free_at))
        if is_of_use:
            sending_s = (end - start) * (costs.hidden_bytes + self._cut * costs.kv_bytes) / costs.bytes_per_s
            self._link_free_at = max(self._link_free_at, self._free_at) + sending_s
            job.results.append(_ReadChunk(start, end, self._link_free_at + costs.round_trip_s / 2))

    def _read_until(self, now: float) -> None:
        """Starts every chunk that is due by now, each time for the prompt on which the helper leads least."""
        while self._free_at <= now:
            jobs = [job for job in self._jobs.values() if job.helper_at < job.length and job.known_at <= now]
            if not jobs:
                self._free_at = now
                return
            self._read_chunk(min(jobs, key=lambda job: job.helper_at - job.verifier_at))

    def run_pass(self, call: VerifyCall, alone: StageReply, start: float) -> StageReply:
        if not self._cut:
            return alone
        self._read_until(start)
        rows = sum(output.fresh for output in alone.outputs)
        rows += sum(len(scheduled.draft) + len(scheduled.forks) for scheduled in call.scheduled)
        helped_rows, has_job = 0, False
        for scheduled, output in zip(call.scheduled, alone.outputs, strict=True):
            position, length = output.computed - output.fresh, scheduled.base + len(scheduled.tokens)
            job = self._jobs.pop(scheduled.sequence, None)
            if job:
                has_job = True
                helped_rows += job.arrived_rows(position, output.computed, start)
            if output.computed == length:
                continue
            known_at = start + self._costs.round_trip_s / 2
            job = job or _Job(length, max(rows, MIN_HELPER_CHUNK), known_at, output.computed)
            job.verifier_at = output.computed
            if job.helper_at > position or self._pays(job, position):
                has_job = True
                self._jobs[scheduled.sequence] = job

        # The verifier is spared `cut` of the layers on each row that was helped.
        seconds = alone.seconds * (1 - helped_rows / rows * self._cut / self._costs.layers)
        if has_job:
            self._run.alone_s += alone.seconds
            self._run.taken_s += seconds
        return overlapped(alone, seconds) if helped_rows else alone
