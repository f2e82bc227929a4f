"""An engine whose logits are any function of the history, and a driver without sockets."""

import zlib
from functools import lru_cache
from itertools import count

import numpy as np
from msgspec.structs import replace

from inference.cache.recurrent import runner_for
from inference.drafter.drafter import Drafter
from inference.engines.recurrence import UNSETTLED
from inference.verifier.verifier import Verifier
from policies.costs.pass_cost import KNOTS, PassCost, draft_passes, verify_pass
from policies.scheduler import AT_ONCE, Scheduler
from policies.state.lane import Options
from protocol.lease import NO_LEASE, next_call
from protocol.messages import Capacity, Lease, Release, Request, Sampling


class ToyEngine:
    """Reads each history back from its paged KV, so a wrong block gives wrong logits."""

    description = "toy"

    def __init__(self, logits, blocks=256, block_size=4, context=512):
        self.logits = logits
        self.capacity = Capacity(blocks, block_size, min(context, blocks * block_size), forks=True)
        self.kv = np.full((blocks, block_size), -1)
        self.rows = self.forks = 0

    def copy(self, source, target):
        self.kv[target] = self.kv[source]

    def move(self, source, target):
        self.kv.flat[target] = self.kv.flat[source]

    def forward(self, chunks):
        rows, size = [], self.capacity.block_size
        for chunk in chunks:
            end = chunk.start + len(chunk.tokens)
            assert chunk.start < end <= self.capacity.context
            for at, token in enumerate(chunk.tokens, chunk.start):
                self.kv[chunk.blocks[at // size], at % size] = token
            history = self.kv[chunk.blocks].ravel()[:end].tolist()
            positions = [*range(end - len(chunk.forks)), *chunk.forks]
            rows += [
                self.logits([*history[: positions[at]], history[at]])
                for at in range(end - chunk.outputs, end)
            ]
            self.forks += len(chunk.forks)
            self.rows += len(chunk.tokens)
        return np.array(rows, np.float32)


class RecurrentToyEngine(ToyEngine):
    """A state is the tokens that it has taken in. With its tape, it must spell what the KV does."""

    def __init__(self, logits, slots, **sizes):
        super().__init__(logits, **sizes)
        self.capacity = replace(self.capacity, forks=False, sequences=slots)
        self.states, self.tapes = [None] * slots, [None] * slots

    def copy_slot(self, source, target):
        self.states[target], self.tapes[target] = self.states[source], self.tapes[source]

    def forward(self, chunks):
        slots = [
            slot for chunk in chunks for _, slot in [*chunk.recurrence.saves, (0, chunk.recurrence.slot)]
        ]
        assert len(slots) == len(set(slots))
        for chunk in chunks:
            slot, held, settled, saves = chunk.recurrence
            state, tape = self.states[slot] if held else [], self.tapes[slot] or []
            history = state + tape[: chunk.start - held]
            assert len(state) == held and history == self.kv[chunk.blocks].ravel()[: chunk.start].tolist()
            history += chunk.tokens
            assert held <= settled <= len(history) <= settled + UNSETTLED and not chunk.forks
            for position, other in saves:
                assert held < position <= len(history)
                self.states[other], self.tapes[other] = history[:position], []
            self.states[slot], self.tapes[slot] = history[:settled], history[settled:]
        return super().forward(chunks)


def toy_engine(logits, slots=0, **sizes):
    return RecurrentToyEngine(logits, slots, **sizes) if slots else ToyEngine(logits, **sizes)


@lru_cache(maxsize=4096)
def _noise(seed, width):
    return np.random.default_rng(seed).normal(size=(2, width))


def chaotic(history, width=12, error=0.0):
    """Depends on every token of the history. With an `error`, it is a draft of itself."""
    own, off = _noise(zlib.crc32(bytes(token % 256 for token in history)), width)
    return 2 * own + error * off


def toy_stages(verify=chaotic, draft=lambda history: chaotic(history, error=0.7), width=12, **sizes):
    rng = np.random.default_rng(0)
    drafting, verifying = (runner_for(toy_engine(logits, **sizes)) for logits in (draft, verify))
    return Drafter(drafting, width, rng=rng), Verifier(verifying, rng)


COSTS = {"draft": 0.001 + 0.0002 * KNOTS, "verify": 0.02 + 0.0005 * KNOTS}


def _cost(name):
    return PassCost(COSTS.get(name, COSTS["draft"]), [0, 0, 0])


class Rig:
    """A scheduler and two real stages, on a clock that the cost model moves."""

    def __init__(self, drafter, verifier, policy="adaptive", speedup=None, slow_link=False, **options):
        """With a `speedup`, the stages share a machine, and are that much faster on all of its cores.

        Over a `slow_link`, what is sent to the verifier during a pass reaches it only during the next.
        """
        self.slow_link, self.lease, self.on_the_way, self.leased = slow_link, NO_LEASE, [], 0
        self.speedup, self.calls, self.slowness, self.link_s = speedup, [], {}, {}
        self.stages, self.preempted = {"draft": drafter, "verify": verifier}, 0
        self.scheduler, self.now, self.wake_at = (
            Scheduler(policy, Options(**options), leases=True),
            0.0,
            np.inf,
        )
        self.flying, self.outputs, self.ids, self.hung = {}, {}, count(), set()
        for name, stage in self.stages.items():
            if stage:
                self.connect(name)

    def join(self, name, drafter, slowness=1.0, link_s=0.0):
        """A further drafter. It claims the costs of the first, whatever its own are."""
        self.stages[name], self.slowness[name], self.link_s[name] = drafter, slowness, link_s
        self.scheduler.add_drafter(name)
        self.connect(name)

    def lose(self, name):
        self.scheduler.lost(name, self.now)
        return self.flying.pop(name, None)

    def connect(self, name):
        stage = self.stages[name]
        stage.release(list(stage.histories))
        if name == "verify":
            self.on_the_way.clear()
        capacity = stage.capacity if stage.runner else Capacity(2**20, 1, 2**20)
        self.scheduler.connected(name, capacity, _cost(name))
        if self.speedup and name in COSTS:
            self.scheduler.share_cores({"draft": 2, "verify": 2})

    def submit(self, prompt, max_tokens, ends=(), **sampling):
        request = Request(
            next(self.ids), prompt, max_tokens, Sampling(prompt_length=len(prompt), **sampling), list(ends)
        )
        self.outputs[request.sequence] = []
        self.scheduler.arrive(request, self.now)
        return request.sequence

    def step(self):
        work = self.scheduler.step(self.now)
        self.preempted += work.preempted
        self.wake_at, in_a_pass = work.wake_at, "verify" in self.flying
        for name, message in work.messages:
            if name == "verify" and self.slow_link and in_a_pass:
                self.on_the_way.append(message)
            else:
                self._receive(name, message)
        if "verify" in self.flying:
            self.scheduler.run_deferred_work(self.now)
        for output in work.outputs:
            self.outputs[output.sequence].append(output)
        if work.job:
            work.job()()
        if work.job or work.wake_at == AT_ONCE:
            self.step()

    def _receive(self, name, message):
        if isinstance(message, Release):
            self.stages[name].release(message.sequences)
        elif isinstance(message, Lease):
            self.lease = message
        else:
            self.lease = NO_LEASE if name == "verify" else self.lease
            self._start(name, message)

    def _start(self, name, call):
        assert name not in self.flying
        self.calls.append((name, call, bool(self.flying)))
        self.flying[name] = (call, self._answer(name, call))

    def _answer(self, name, call):
        reply, drafting = self.stages[name].handle(call), name != "verify"
        guesses = {f.sequence: len(f.draft) + len(f.forks) for f in call.scheduled if not drafting}
        work = [(o.fresh, o.computed, guesses.get(o.sequence, len(o.tokens))) for o in reply.outputs]
        passes = reply.passes
        if passes is None:
            passes = draft_passes(work) if drafting else [verify_pass(work)]
        seconds = _cost(name).seconds(passes) * self.slowness.get(name, 1)
        return replace(reply, seconds=seconds / self.speedup if call.alone else seconds)

    def _due(self, name):
        return self.scheduler.stages[name].sent_at + self.flying[name][1].seconds + self.link_s.get(name, 0)

    def deliver(self, name):
        self.now = max(self.now, self._due(name))
        call, reply = self.flying.pop(name)
        following = (
            next_call(self.lease, reply, self.stages[name].history_since) if name == "verify" else None
        )
        self.scheduler.replied(call, replace(reply, next_call=following), self.now)
        if following:
            self.leased += 1
            self._start(name, following)
        while name == "verify" and self.on_the_way:
            self._receive(name, self.on_the_way.pop(0))

    def run(self, until=lambda: False):
        for _ in range(200_000):
            self.step()
            if until() or not (self.scheduler.state.running or self.scheduler.waiting):
                return
            due = {name: self._due(name) for name in self.flying.keys() - self.hung}
            if due and min(due.values()) <= self.wake_at:
                self.deliver(min(sorted(due), key=due.get))
            else:
                assert self.wake_at < np.inf, "the scheduler is stuck"
                self.now = self.wake_at
        raise AssertionError("the requests never ended")

    def tokens(self, sequence):
        return [token for output in self.outputs[sequence] for token in output.tokens]

    def total(self, field):
        return sum(getattr(output, field) for outputs in self.outputs.values() for output in outputs)

    def generate(self, prompts, max_tokens, **sampling):
        ids = [self.submit(prompt, max_tokens, **sampling) for prompt in prompts]
        self.run()
        return list(map(self.tokens, ids))
