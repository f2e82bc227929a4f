import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from inference.cache.recurrent import runner_for
from inference.drafter.drafter import Drafter
from policies.names import PolicyName
from policies.policy import DraftOrder, Policy
from protocol.messages import Sampling
from tests.support import toys
from tests.support.plain_sampler import accept
from tests.support.toys import COSTS, Rig, chaotic, toy_engine, toy_stages

CONTEXT = 40
STAGE = st.sampled_from(["draft", "verify", "verify", "guest-1", "guest-2"])


def plain(prompt, max_tokens, ends=(), context=512, **sampling):
    tokens, sampling = list(prompt), Sampling(prompt_length=len(prompt), **sampling)
    while len(tokens) < min(len(prompt) + max_tokens, context):
        tokens += accept(np.float32([chaotic(tokens)]), tokens, [], [], sampling, None)
        if tokens[-1] in ends:
            break
    return tokens[len(prompt) :]


class Anything(RuleBasedStateMachine):
    """Whatever happens in whatever order, each request ends once, with the verifier's own tokens."""

    slots = st.just(0)

    @initialize(
        policy=st.sampled_from(["adaptive"] * 6 + list(PolicyName.__args__)),
        length=st.sampled_from([None, None, 1, 4]), blocks=st.sampled_from([10, 16, 64]),
        draft_blocks=st.sampled_from([0, 4, 12, 64]), error=st.sampled_from([0.0, 0.7, 9.0]),
        speedup=st.sampled_from([None, 1.05, 1.9]), longest_copy=st.sampled_from([0, 32]),
        slow_link=st.booleans(), data=st.data(),
    )  # fmt: skip
    def start(self, policy, length, blocks, draft_blocks, error, speedup, longest_copy, slow_link, data):
        engine = toy_engine(
            lambda history: chaotic(history, error=error), data.draw(self.slots), blocks=draft_blocks
        )
        drafter = Drafter(runner_for(engine) if draft_blocks else None, 12, recall=True)
        length = None if policy == "autoregressive" else length
        verifier = toy_stages(blocks=blocks, context=CONTEXT, slots=data.draw(self.slots))[1]
        self.rig = Rig(
            drafter, verifier, policy, speedup, slow_link,
            length=length, max_length=4, max_sequences=5, recovery_s=1e9, longest_copy=longest_copy,
        )  # fmt: skip
        for name in ("guest-1", "guest-2"):
            guest = toy_stages(
                draft=lambda history: chaotic(history, error=error), blocks=draft_blocks or 64
            )[0]
            self.rig.join(name, guest, data.draw(st.sampled_from([0.2, 1, 30])))
            if data.draw(st.booleans()):
                self.rig.lose(name)
        self.expected, self.cancelled, self.stale = {}, set(), []

    @rule(
        prompt=st.lists(st.integers(0, 1), min_size=1, max_size=30), most=st.integers(1, 40),
        ends=st.sampled_from([(), (3,)]), copies=st.integers(1, 3),
        sampling=st.sampled_from([{}, {"temperature": 1.0, "seed": 5}, {"frequency_penalty": 0.5}]),
    )  # fmt: skip
    def arrive(self, prompt, most, ends, copies, sampling):
        for _ in range(copies):
            self.expected[self.rig.submit(prompt, most, ends, **sampling)] = plain(
                prompt, most, ends, CONTEXT, **sampling
            )
        self.rig.step()

    @rule(names=st.lists(STAGE, min_size=1, max_size=12))
    def reply(self, names):
        for name in names:
            if name in self.rig.flying:
                self.rig.deliver(name)
                self.rig.step()

    @rule(seconds=st.sampled_from([0.01, 0.2, 2.0]))
    def wait(self, seconds):
        self.rig.now += seconds
        self.rig.step()

    @precondition(lambda self: self.expected)
    @rule(data=st.data())
    def cancel(self, data):
        self.cancelled.add(sequence := data.draw(st.sampled_from(list(self.expected))))
        self.rig.scheduler.cancel(sequence)
        self.rig.step()

    @rule(name=STAGE)
    def lose_or_regain(self, name):
        if self.rig.scheduler.stages[name].up:
            self.stale += [self.rig.flying.pop(name)] if name in self.rig.flying else []
            self.rig.scheduler.lost(name)
        else:
            self.rig.connect(name)
        self.rig.step()

    @rule(name=STAGE)
    def forget_quietly(self, name):
        self.rig.stages[name].release(list(self.rig.stages[name].histories))

    @precondition(lambda self: self.stale)
    @rule()
    def reply_from_the_dead(self):
        self.rig.scheduler.replied(*self.stale.pop(), self.rig.now)
        self.rig.step()

    @invariant()
    def budgets_hold(self):
        state = self.rig.scheduler.state
        for name, stage in self.rig.scheduler.stages.items():
            mirrors = [
                sequence.verify_kv if name == "verify" else sequence.draft_kv
                for sequence in state.running.values()
                if name in ("verify", sequence.progress.drafter)
            ]
            assert sum(mirror.blocks for mirror in mirrors) == stage.reserved <= stage.capacity.blocks

    def teardown(self):
        if not (rig := getattr(self, "rig", None)):
            return
        for name, stage in rig.scheduler.stages.items():
            if not stage.up:
                rig.connect(name)
        rig.run()
        while "verify" in rig.flying:  # what is on its way to it arrives
            rig.deliver("verify")
            rig.step()
        for sequence, expected in self.expected.items():
            tokens, outputs = rig.tokens(sequence), rig.outputs[sequence]
            assert tokens == expected[: len(tokens)]
            assert not any(output.finish for output in outputs[:-1])
            if sequence not in self.cancelled:
                assert outputs[-1].finish
                assert tokens == expected or "died 3 times" in outputs[-1].error
        for name, stage in rig.stages.items():
            assert (stage.histories, stage.kv_used, rig.scheduler.stages[name].reserved) == ({}, 0, 0)
            if stage.runner and (slots := stage.runner.engine.capacity.sequences):
                assert (stage.runner.slots.available, rig.scheduler.stages[name].holders) == (slots, 0)


class AnythingRecurrent(Anything):
    slots = st.sampled_from([1, 2, 4, 16])


TestAnything, TestAnythingRecurrent = Anything.TestCase, pytest.mark.slow(AnythingRecurrent.TestCase)
TestAnything.settings = TestAnythingRecurrent.settings = settings(max_examples=150, stateful_step_count=40)


@pytest.mark.parametrize("policy", ["adaptive", "paper", "fixed-length", "no-pipeline"])
def test_streams_go_on_within_two_seconds_of_a_hung_drafter_and_drafting_resumes(policy):
    rig = Rig(*toy_stages(), policy)
    ids = [rig.submit([i], 300) for i in range(3)]
    rig.run(until=lambda: len(rig.tokens(0)) > 10)
    rig.hung.add("draft")
    hung_at, heard = rig.now, []
    rig.run(until=lambda: heard.append((rig.now, len(rig.tokens(0)))) or len(rig.tokens(0)) > 120)
    moments = [hung_at, *{count: now for now, count in reversed(heard)}.values()]
    assert np.diff(sorted(moments)).max() < 2
    rig.hung.clear()
    accepted = rig.total("accepted")
    rig.run()
    assert rig.total("accepted") > accepted + 50
    assert [rig.tokens(i) for i in ids] == [plain([i], 300) for i in range(3)]


def test_requests_fail_clearly_once_the_verifier_has_been_gone_too_long():
    rig = Rig(*toy_stages(), recovery_s=30)
    rig.submit([1], 100)
    rig.run(until=lambda: rig.tokens(0))
    rig.scheduler.lost("verify")
    rig.flying.pop("verify", None)
    rig.run()
    assert rig.outputs[0][-1].error == "The verifier was unavailable for 30 s."
    assert rig.now >= 30


def test_a_prompt_that_kills_the_verifier_in_a_later_chunk_fails_after_three_deaths():
    rig, deaths = Rig(*toy_stages(blocks=2048, context=8000), "autoregressive"), 0
    rig.stages["verify"].runner.prefix_cache = False  # a new process would have none
    rig.submit([1] * 3000, 5)
    while not rig.outputs[0] and deaths < 9:
        rig.run(until=lambda: rig.outputs[0] or rig.flying["verify"][1].outputs[0].computed > 1000)
        if rig.flying.pop("verify", None):
            deaths += 1
            rig.scheduler.lost("verify")
            rig.connect("verify")
    assert (deaths, rig.outputs[0][-1].error) == (3, "The verifier died 3 times on this request.")


def test_only_a_busy_cluster_waits_out_the_window():
    rig = Rig(*toy_stages(), "autoregressive", window_s=0.5)
    rig.submit([1], 100)
    rig.step()
    assert "verify" in rig.flying
    late = [rig.submit([2], 5), rig.submit([3], 5)]
    rig.run(until=lambda: rig.tokens(late[0]))
    assert 0.5 < rig.now < 0.6
    assert rig.tokens(late[1])


def test_a_long_prompt_is_read_between_the_tokens_of_others():
    rig = Rig(*toy_stages(blocks=2048, context=8000), "autoregressive")
    stream, long, short = rig.submit([1], 400), rig.submit([2] * 4000, 1), rig.submit([3] * 20, 1)
    rig.run(until=lambda: rig.tokens(short))
    assert len(rig.tokens(stream)) <= 2
    rig.run(until=lambda: rig.tokens(long))
    alone = rig.now / COSTS["verify"][0]
    assert 0.5 * alone < len(rig.tokens(stream)) < 0.8 * alone


def test_a_request_that_arrives_during_a_long_prompt_waits_for_one_short_chunk():
    rig = Rig(*toy_stages(blocks=2048, context=8000), "autoregressive")
    long = rig.submit([2] * 6000, 1)
    rig.run(until=lambda: rig.now > 1.5)
    arrived_at, late = rig.now, rig.submit([1], 1)
    rig.run(until=lambda: rig.tokens(late))
    assert rig.now - arrived_at < 0.3 and not rig.tokens(long)


def test_a_slow_model_reads_a_lone_prompt_in_whole_tiles_but_not_beside_a_stream(monkeypatch):
    monkeypatch.setitem(toys.COSTS, "verify", 0.02 + 0.02 * toys.KNOTS)

    def largest_chunk(streams):
        rig = Rig(*toy_stages(), "autoregressive")
        for _ in range(streams):
            rig.submit([1], 400)
        prompt = rig.submit([2] * 100, 1)
        rig.run(until=lambda: rig.tokens(prompt))
        return max(
            item.quota for _, call, _ in rig.calls for item in call.scheduled if item.sequence == prompt
        )

    assert largest_chunk(streams=0) == 24 and largest_chunk(streams=1) < 12


def test_a_brief_prompt_is_read_in_a_few_passes_beside_a_stream():
    rig = Rig(*toy_stages(blocks=2048, context=8000), "autoregressive")
    stream, brief = rig.submit([1], 400), rig.submit([2] * 800, 1)
    rig.run(until=lambda: rig.tokens(brief))
    assert len(rig.tokens(stream)) <= 5


def test_a_scored_prompt_of_that_length_takes_many_passes_and_so_rests_between_them():
    rig = Rig(*toy_stages(blocks=2048, context=8000), "autoregressive")
    stream, scored = rig.submit([1], 400), rig.submit([2] * 800, 1, logprobs=0, score_prompt=True)
    rig.run(until=lambda: rig.tokens(scored))
    assert len(rig.tokens(stream)) > 0.5 * rig.now / COSTS["verify"][0]


def test_drafts_do_not_overrun_the_context():
    rig = Rig(*toy_stages(chaotic, chaotic, context=16), "fixed-length", length=5)
    assert rig.generate([[1] * 14], 99) == [plain([1] * 14, 2)]
    assert rig.outputs[0][-1].finish == "length"


@pytest.mark.parametrize("policy", ["adaptive", "fixed-length"])
def test_a_prompt_beyond_the_drafts_context_goes_on_without_drafts(policy):
    rig = Rig(toy_stages(context=16)[0], toy_stages(context=64)[1], policy)
    assert rig.generate([[1] * 20], 30) == [plain([1] * 20, 30)]
    assert rig.total("accepted") + rig.total("rejected") == 0


@pytest.mark.parametrize("sampling", [{}, {"temperature": 1.0}], ids=["greedy", "sampled"])
def test_adaptive_gives_up_on_a_poor_draft_and_returns_when_it_improves(sampling):
    good = False
    drafter, verifier = toy_stages(
        lambda h: chaotic(h, 200),
        lambda h: chaotic(h, 200) if good else -chaotic(h, 200),
        200,
        blocks=9000,
        context=2000,
    )
    drafter.copy, rig = False, Rig(drafter, verifier)
    for client in range(32):
        rig.submit([client], 1000, **sampling)

    def lengths():
        return set(rig.scheduler.policy.view().speculation_lengths.values())

    rig.run(until=lambda: rig.now > 2)
    assert lengths() == {0}
    good = True
    rig.run(until=lambda: min(lengths()) > 0)
    assert len(rig.scheduler.state.running) == 32


def test_one_client_keeps_the_verifier_busy_by_drafting_ahead():
    rig = Rig(*toy_stages(chaotic, chaotic))
    rig.submit([1], 400)
    rig.run(until=lambda: len(rig.tokens(0)) > 100)
    idle = []
    rig.run(until=lambda: idle.append("verify" not in rig.flying) or len(rig.tokens(0)) > 350)
    assert not any(idle)
    assert rig.total("accepted") > 280


@pytest.mark.parametrize("speedup", [None, 1.9], ids=["two nodes", "in turns"])
def test_requests_that_share_a_long_cached_prefix_get_drafts_at_once(speedup):
    def short_sighted(history):
        return chaotic(history[-9:], 200)

    drafter, verifier = toy_stages(short_sighted, short_sighted, 200, blocks=9000, context=8000)
    drafter.copy, prefix = False, [at % 199 for at in range(3000)]
    rig = Rig(drafter, verifier, speedup=speedup)
    rig.generate([prefix], 400)
    later = [rig.submit([*prefix, last], 24) for last in range(4)]
    rig.run()
    assert all(sum(output.accepted for output in rig.outputs[each]) >= 12 for each in later)


def test_a_policy_written_as_the_manual_says_may_return_plain_pairs():
    class TwoTokens(Policy):
        def to_draft(self, now):
            idle = [s for s in self.state.running.values() if s.progress.verifying is None]
            return DraftOrder([(s, 2) for s in idle if s.draft.drafted_at < len(s.tokens) < s.limit - 1])

        def to_verify(self, now):
            if self.to_draft(now).picks:
                return []
            return [(sequence, len(sequence.draft.tokens)) for sequence in self.state.running.values()]

    rig = Rig(*toy_stages(), "autoregressive")
    rig.scheduler.policy = TwoTokens(rig.scheduler.state)
    assert rig.generate([[1], [2]], 60) == [plain([1], 60), plain([2], 60)]
    assert rig.total("accepted") > 30


def test_time_on_anothers_prompt_counts_as_waiting():
    def waited_and_own_s(with_a_long_prompt):
        rig = Rig(None, toy_stages(blocks=2048)[1], "autoregressive", window_s=0)
        if with_a_long_prompt:
            rig.submit([1, 2, 3] * 150, 1)
            rig.step()
        arrived_at, short = rig.now, rig.submit([4] * 8, 1)
        rig.run(until=lambda: rig.tokens(short))
        waited_s = rig.outputs[short][-1].queued_s
        return waited_s, rig.now - arrived_at - waited_s

    (waited_alone_s, alone_s), (waited_s, own_s) = waited_and_own_s(False), waited_and_own_s(True)
    assert waited_alone_s == 0 and waited_s > 2 * alone_s and 0 < own_s <= alone_s
