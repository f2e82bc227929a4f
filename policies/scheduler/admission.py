"""Decides which requests run: the waiting queue, fairness between API keys, and preemption."""

from collections import Counter, abc, deque

from policies.policy import Pick
from policies.scheduler.work import WorkBuilder
from policies.state.lane import LaneState
from policies.state.sequence import Sequence
from protocol.messages import Fork, Request, RequestOutput


class Admission:
    def __init__(self, state: LaneState, out: WorkBuilder) -> None:
        self._state = state
        self._out = out
        self.waiting: deque[Sequence] = deque()
        self._window_ends_at = 0.0
        self._has_several_clients = False
        self._stalled_since: float | None = None

    def add(self, request: Request, now: float) -> None:
        if not self.waiting:
            self._window_ends_at = now + self._state.options.window_s
        limit = len(request.tokens) + request.max_tokens
        sequence = Sequence(request.sequence, request, list(request.tokens), limit)
        sequence.progress.arrived_at = now
        self.waiting.append(sequence)
        if request.client != 0:
            self._has_several_clients = True

    def cancel(self, sequence_id: int) -> None:
        if sequence := self._state.running.get(sequence_id):
            self._state.remove(sequence)
        else:
            self.waiting = deque(sequence for sequence in self.waiting if sequence.id != sequence_id)

    def admit(self, now: float) -> None:
        """Starts as many waiting sequences as there is room for."""
        if self.waiting and not self._state.verify.up:
            self._await_verifier(now)
            return
        self._stalled_since = None
        if self.waiting and self._state.running and now < self._window_ends_at:
            self._out.wake(now, self._window_ends_at)
            return
        while self.waiting:
            sequence, victim = self._next_in_line()
            if len(sequence.tokens) > self._state.verify.capacity.context:
                self.waiting.remove(sequence)
                self.fail(sequence, "The prompt is longer than the verifier's context.")
            elif self._reserve_prompt(sequence):
                self._start(sequence, now)
            elif victim:
                self._preempt(victim)
            else:
                break

    def _await_verifier(self, now: float) -> None:
        """Fails the waiting requests once the verifier has been gone for too long."""
        if self._stalled_since is None:
            self._stalled_since = now
        recovery_s = self._state.options.recovery_s
        deadline = self._stalled_since + recovery_s
        self._out.wake(now, deadline)
        while self.waiting and now >= deadline:
            self.fail(self.waiting.popleft(), f"The verifier was unavailable for {recovery_s:g} s.")

    def _next_in_line(self) -> tuple[Sequence, Sequence | None]:
        """Returns the sequence to admit next, and a running one that must make way if there is no room.

        The client with the fewest running sequences goes first, and its own requests go in order. The client
        with the most gives up its youngest, if it would then still have no fewer than the other.
        """
        if not self._has_several_clients:
            return self.waiting[0], None
        running = self._state.running.values()
        counts = Counter(sequence.request.client for sequence in running)
        chosen = min(self.waiting, key=lambda sequence: counts[sequence.request.client])
        for client, count in counts.most_common(1):
            if count > counts[chosen.request.client] + 1:
                return chosen, next(other for other in reversed(running) if other.request.client == client)
        return chosen, None

    def _reserve_prompt(self, sequence: Sequence) -> bool:
        state = self._state
        if len(state.running) >= state.options.max_sequences:
            return False
        # Each running sequence is left a block to grow into.
        return state.verify.reserve(sequence.verify_kv, len(sequence.tokens), spare_blocks=len(state.running))

    def _start(self, sequence: Sequence, now: float) -> None:
        self.waiting.remove(sequence)
        sequence.limit = min(sequence.limit, self._state.verify.capacity.context)
        sequence.progress.admitted(now)
        self._state.running[sequence.id] = sequence
        self._state.changes += 1

    def reserve(self, sequence: Sequence, length: int, forks: abc.Sequence[Fork] = ()) -> Pick:
        """Reserves the verifier's KV for a pick, and returns as much of the pick as fits.

        If KV is short, the draft is dropped first. Then the youngest sequences are preempted, which may
        include this one.
        """
        verify, kv = self._state.verify, sequence.verify_kv
        room = sequence.limit - len(sequence.tokens) - 1  # The verifier's own token takes the last place.
        if length + len(forks) > room:
            length, forks = max(min(length, room), 0), ()
        while kv.blocks and not verify.reserve(kv, len(sequence.tokens) + length + len(forks)):
            if length or forks:
                length, forks = 0, ()
            else:
                self._preempt(next(reversed(self._state.running.values())))
        return Pick(sequence, length, forks)

    def _preempt(self, sequence: Sequence) -> None:
        self._out.work.preempted += 1
        self.requeue(sequence)

    def requeue(self, sequence: Sequence) -> None:
        """Frees a sequence's KV, and puts it first in the queue. It is recomputed when it is admitted."""
        self._state.remove(sequence)
        sequence.progress.verifying = None
        self._state.assign(sequence, self._state.own_drafter)
        self.waiting.appendleft(sequence)

    def fail(self, sequence: Sequence, reason: str) -> None:
        self._state.remove(sequence)
        self._out.work.outputs.append(RequestOutput(sequence.id, [], finish="error", error=reason))
