"""The parts of a split verifier on the simulated clock.

As on a server, a pass is cut into microbatches. The chunk of a prompt needs no logits, so it may still be in
the pipeline when its pass is answered.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import astuple, replace

from policies.costs.machines import PartProfile
from policies.costs.pass_cost import SequenceWork, verify_pass
from policies.costs.profile import StageProfile
from policies.costs.split_cost import split_cost
from policies.simulator.machines import MachineRun, overlapped
from protocol.layer_plan import microbatch_count
from protocol.messages import StageReply, VerifyCall


class _Microbatch(NamedTuple):
    arrives_at: float  # It reaches the last part at this time.
    whole_s: float  # The whole model would take this long for it on the verifier's machine.
    has_outputs: bool


class SimulatedParts:
    def __init__(self, parts: Sequence[PartProfile], verify: StageProfile) -> None:
        self._whole = verify.cost()
        self._parts = [part.cost(verify.shape.layers) for part in parts]
        self.cost = split_cost(self._whole, self._parts)  # The scheduler starts from this.
        self.runs = [
            MachineRun(f"part-{number}", range(part.first_layer, part.end_layer))
            for number, part in enumerate(parts, 1)
        ]
        self._free_at = [0.0] * len(parts)
        self._in_flight: deque[_Microbatch] = deque()

    def _run_on(self, index: int, arrives_at: float, whole_s: float) -> float:
        """Runs a microbatch on one part, and returns the time at which the verifier has the result."""
        part = self._parts[index]
        began = max(arrives_at + part.link_s / 2, self._free_at[index])
        self._free_at[index] = ended = began + part.share * whole_s
        self.runs[index].passes.append((began, ended))
        return ended + part.link_s / 2

    def _send(self, whole_s: float, has_outputs: bool, now: float) -> None:
        """Passes a microbatch through all the parts but the last."""
        for index in range(len(self._parts) - 1):
            now = self._run_on(index, now, whole_s)
        self._in_flight.append(_Microbatch(now, whole_s, has_outputs))

    def _send_with_outputs(self, work: list[SequenceWork], now: float) -> None:
        size = verify_pass(work)

        def whole_s(rows: float) -> float:
            return float(self._whole.of(*(term * rows / size.rows for term in astuple(size))))

        # A sequence's last token stays with its draft, so only its history can be cut.
        count = microbatch_count(size.rows, len(self._parts), whole_s)
        for _ in range(count):
            self._send(whole_s(size.rows / count), has_outputs=True, now=now)

    def _must_wait(self) -> bool:
        """Returns whether logits are still to come, or the earlier parts have more than a microbatch each."""
        has_outputs = any(microbatch.has_outputs for microbatch in self._in_flight)
        return has_outputs or len(self._in_flight) >= len(self._parts)

    def run_pass(self, call: VerifyCall, alone: StageReply, start: float) -> StageReply:
        with_outputs: list[SequenceWork] = []
        without_outputs: list[SequenceWork] = []
        for scheduled, output in zip(call.scheduled, alone.outputs, strict=True):
            work = (output.fresh, output.computed, len(scheduled.draft) + len(scheduled.forks))
            (with_outputs if output.tokens else without_outputs).append(work)
        has_overlap = bool(self._in_flight or without_outputs)
        if with_outputs:
            self._send_with_outputs(with_outputs, start)
        if without_outputs:
            self._send(self._whole.seconds([verify_pass(without_outputs)]), has_outputs=False, now=start)

        now = start
        while self._must_wait():
            microbatch = self._in_flight.popleft()
            now = self._run_on(-1, max(now, microbatch.arrives_at), microbatch.whole_s)
        for run in self.runs:
            run.alone_s += alone.seconds
            run.taken_s += now - start
        return overlapped(alone, now - start) if has_overlap else replace(alone, seconds=now - start)
