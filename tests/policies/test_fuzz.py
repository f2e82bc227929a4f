"""Keys, leases, delays, preemption, cancelling and lost stages, all at once and in a seeded order.

The toy verifier's logits depend on the whole history, so one misplaced token changes all that follow.
"""

import random
from collections import Counter, deque
from functools import cache
from itertools import count

import pytest
from msgspec.structs import replace

from policies.costs.pass_cost import PassCost
from policies.scheduler import AT_ONCE, Scheduler
from policies.state.lane import Options
from protocol.lease import NO_LEASE, next_call
from protocol.messages import Lease, Release, Request, Sampling, VerifyCall
from tests.policies.test_scheduler import plain
from tests.support.toys import COSTS, toy_stages

CONTEXT, EVENTS = 96, 1200
POLICIES = ["adaptive"] * 4 + ["autoregressive"] * 2 + ["paper", "fixed-length", "no-pipeline"]
SAMPLINGS = [(), (("temperature", 1.0), ("seed", 5)), (("frequency_penalty", 0.5),)]


class WrongTextError(AssertionError):
    pass


@cache
def right_answer(prompt, max_tokens, ends, sampling):
    return plain(prompt, max_tokens, ends, CONTEXT, **dict(sampling))


class LinkedStage:
    """A stage at the end of a link that keeps messages in order, but may delay each for any time."""

    def __init__(self, stage):
        self.stage, self.inbox, self.replies = stage, deque(), deque()
        self.call, self.lease = None, NO_LEASE
        stage.release(list(stage.rows))

    def _read(self):
        message = self.inbox.popleft()
        if isinstance(message, Lease):
            self.lease = message
        elif isinstance(message, Release):
            self.stage.release(message.sequences)
        else:
            assert self.call is None, "a call came during a pass"
            self.call, self.lease = message, NO_LEASE

    def work(self, rng):
        """Reads a message, or runs a pass and then reads whichever messages have arrived during it."""
        if not self.call:
            return self._read() if self.inbox else None
        reply, following = self.stage.handle(self.call), None
        if isinstance(self.call, VerifyCall):
            for _ in range(rng.choice([0, len(self.inbox), rng.randint(0, len(self.inbox))])):
                self._read()
            following = next_call(self.lease, reply, self.stage.history_since)
        self.replies.append(replace(reply, seconds=0.02, next_call=following))
        self.call = following


class Fuzzer:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        policy = rng.choice(POLICIES)
        length = None if policy == "autoregressive" else rng.choice([None, None, 3])
        options = Options(length, 4, rng.choice([0, 0.005]), rng.choice([2, 2, 3, 5]), recovery_s=1e9)
        self.scheduler, self.now = Scheduler(policy, options, leases=True), 0.0
        sizes = {"blocks": rng.choice([24, 64, 256]), "context": CONTEXT, "slots": rng.choice([0, 0, 0, 4])}
        self.stages = dict(zip(("draft", "verify"), toy_stages(**sizes), strict=True))
        if policy == "adaptive" and rng.random() < 0.5:
            self.stages["guest-1"] = toy_stages(**sizes)[0]
            self.scheduler.add_drafter("guest-1")
        self.shares_cores = rng.random() < 0.3
        self.links, self.ids, self.counts = {}, count(), Counter()
        self.unwritten = {}  # what is left of the right answer of each open request
        for name in self.stages:
            self.connect(name)

    def connect(self, name):
        self.links[name] = LinkedStage(stage := self.stages[name])
        cost = PassCost(COSTS.get(name, COSTS["draft"]), [0, 0, 0])
        self.scheduler.connected(name, stage.runner.engine.capacity, cost)
        if self.shares_cores:
            self.scheduler.share_cores({"draft": 2, "verify": 2})

    def arrive(self):
        """Key 1 sends batches of long answers, and the others push in with short ones."""
        rng = self.rng
        client = rng.choice([1, 2, 2, 2, 3])
        copies, max_tokens = (rng.randint(1, 4), 40) if client == 1 else (1, rng.choice([1, 1, 6]))
        prompt = tuple(rng.choices([0, 1], k=rng.choice([1, 3, 30])))
        ends, sampling = rng.choice([(), (), (3,)]), rng.choice(SAMPLINGS)
        for _ in range(copies if len(self.unwritten) < 8 or client != 1 else 0):
            settings = Sampling(prompt_length=len(prompt), **dict(sampling))
            request = Request(next(self.ids), list(prompt), max_tokens, settings, list(ends), client)
            self.unwritten[request.sequence] = right_answer(prompt, max_tokens, ends, sampling)
            self.scheduler.arrive(request, self.now)

    def cancel(self):
        if self.unwritten:
            self.scheduler.cancel(sequence := self.rng.choice(list(self.unwritten)))
            del self.unwritten[sequence]
            self.counts["cancelled"] += 1

    def lose(self):
        if self.links.pop(name := self.rng.choice(list(self.stages)), None):
            self.scheduler.lost(name, self.now)
            self.counts["lost"] += 1

    def regain(self):
        for name in sorted(self.stages.keys() - self.links.keys()):
            self.connect(name)

    def forget(self):
        stage = self.rng.choice(list(self.stages.values()))
        stage.release(list(stage.rows))

    def wait(self):
        self.now += self.rng.choice([0.2, 2.0])

    def work(self):
        for link in self.links.values():
            for _ in range(self.rng.choice([0, 1, 1, 3])):
                link.work(self.rng)

    def deliver(self):
        for name, link in self.links.items():
            for _ in range(min(self.rng.choice([0, 1, 1, 4]), len(link.replies))):
                reply = link.replies.popleft()
                self.counts["leased"] += reply.next_call is not None
                self.scheduler.replied(self.scheduler.stages[name].call, reply, self.now)

    def check(self, output):
        unwritten = self.unwritten.pop(output.sequence)
        if output.error:
            assert "died 3 times" in output.error
            return
        rest = unwritten[len(output.tokens) :]
        if output.tokens + rest != unwritten or bool(output.finish) == bool(rest):
            raise WrongTextError(f"{output} does not continue with {unwritten}")
        self.counts["accepted"] += output.accepted
        if rest:
            self.unwritten[output.sequence] = rest

    def step(self):
        self.now += 0.004
        work = self.scheduler.step(self.now)
        self.counts["preempted"] += work.preempted
        for name, message in work.messages:
            self.links[name].inbox.append(message)
        for output in work.outputs:
            self.check(output)
        if self.scheduler.state.verify.call:
            self.scheduler.run_deferred_work(self.now)
        if work.job:
            work.job()()
        if work.job or work.wake_at == AT_ONCE:
            self.step()

    @property
    def is_busy(self):
        return self.unwritten or any(link.inbox or link.call or link.replies for link in self.links.values())

    def run(self):
        weights = {
            self.work: 100, self.deliver: 100, self.arrive: 12, self.regain: 10,
            self.cancel: 2, self.lose: 1, self.forget: 0.5, self.wait: 1,
        }  # fmt: skip
        for event in self.rng.choices(list(weights), list(weights.values()), k=EVENTS):
            event()
            self.step()
        self.regain()
        deadline = self.now + 600
        while self.is_busy:
            assert self.now < deadline, "the requests never ended"
            self.work()
            self.deliver()
            self.step()
        for name, stage in self.stages.items():
            assert (stage.rows, stage.kv_used, self.scheduler.stages[name].reserved) == ({}, 0, 0)
        return self.counts


@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 80), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_every_answer_is_the_verifiers(seeds):
    counts = sum((Fuzzer(seed).run() for seed in seeds), Counter())
    for event in ("preempted", "leased", "cancelled", "lost", "accepted"):
        assert counts[event] > 2 * len(seeds)


def test_the_fuzzer_finds_wrong_text_if_any_output_is_committed(monkeypatch):
    monkeypatch.setattr("policies.scheduler.scheduler.continues_history", lambda sequence, output: True)
    with pytest.raises(WrongTextError):
        [Fuzzer(seed).run() for seed in range(20)]


def test_a_verifier_whose_history_has_parted_from_ours_is_sent_it_again():
    fuzzer = Fuzzer(seed=0)
    deliver = fuzzer.deliver

    def misplace_some_outputs():
        replies = fuzzer.links["verify"].replies if "verify" in fuzzer.links else []
        if replies and fuzzer.rng.random() < 0.05:
            wrong = [replace(each, tokens=[7], position=each.position + 1) for each in replies[0].outputs]
            replies[0] = replace(replies[0], outputs=wrong)
            fuzzer.counts["misplaced"] += len(wrong)
        deliver()

    fuzzer.deliver = misplace_some_outputs
    assert fuzzer.run()["misplaced"] > 10
