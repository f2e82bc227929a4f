"""Several drafters for one verifier, on toy stages and a simulated clock."""

from itertools import pairwise

import pytest
from msgspec.structs import replace

from policies.costs.profile import Profile
from policies.scheduler import Scheduler
from policies.scheduler.calls import PROFILING_SEQUENCE
from policies.scheduler.drafter_status import drafter_status
from policies.simulator import simulate, simulation
from policies.state.drafter import DrafterStats, PlannedGains
from policies.tasks.task import Task
from protocol.messages import DraftSource
from tests.policies.test_scheduler import plain
from tests.support.shared import ROOT
from tests.support.toys import Rig, chaotic, toy_stages

TOKENS = 450


def drafter(error=0.7):
    return toy_stages(draft=lambda history: chaotic(history, error=error), blocks=2048)[0]


def at_home(slowness=5, **options):
    """Its own drafter shares the verifier's cores, and is slow."""
    rig = Rig(drafter(), toy_stages(blocks=2048)[1], speedup=1.0, **options)
    rig.slowness["draft"], rig.scheduler.state.own_drafter.stage.cores.alone.table[:] = (
        slowness,
        rig.scheduler.state.own_drafter.stage.cost.table * slowness,
    )
    rig.scheduler.state.own_drafter.contention.assume(0.9)
    return rig


def accepted_from(rig, name):
    return rig.scheduler.state.drafters[name].stats.accepted.total()


def seconds_for(rig, clients=1):
    began, prompts = rig.now, [[client] for client in range(clients)]
    assert rig.generate(prompts, TOKENS) == [plain(prompt, TOKENS) for prompt in prompts]
    return rig.now - began


def status_of(rig, name):
    return drafter_status(rig.scheduler, rig.scheduler.state.drafters[name], rig.now)


def why_idle(rig, name):
    return status_of(rig, name).idle_because


@pytest.fixture(scope="module")
def alone_s():
    return seconds_for(at_home())


def test_drafting_moves_to_a_guest_that_pays_and_comes_home_when_it_leaves():
    rig = at_home()
    rig.submit([1], TOKENS)
    rig.run(until=lambda: len(rig.tokens(0)) > 100)
    rig.join("guest", drafter(), link_s=0.002)
    rig.run(until=lambda: len(rig.tokens(0)) > 300)
    at_first = accepted_from(rig, "draft")
    assert accepted_from(rig, "guest") > 100 > at_first
    assert (why_idle(rig, "guest"), why_idle(rig, "draft")) == (None, "another drafter gains more")
    assert rig.scheduler.state.verify.alone and not rig.stages["draft"].histories
    rig.lose("guest")
    rig.run()
    assert accepted_from(rig, "draft") > at_first + 50
    assert rig.tokens(0) == plain([1], TOKENS)


def test_the_gain_that_is_shown_is_the_one_that_the_clock_gives():
    rig, plain_s = Rig(None, toy_stages()[1]), seconds_for(Rig(*toy_stages(), "autoregressive"))
    rig.join("guest", drafter())
    gain = plain_s / seconds_for(rig)
    assert gain > 2
    assert status_of(rig, "guest").gain == pytest.approx(gain, rel=0.1)
    assert sum(accepted_from(rig, name) for name in ("draft", "guest")) == pytest.approx(
        rig.total("accepted"), abs=8
    )
    assert rig.scheduler.state.drafters["guest"].stats.accepted[DraftSource.FORK] > 0


@pytest.mark.parametrize("clients", [1, 4])
def test_a_guests_gain_is_over_the_server_with_its_own_drafter(clients):
    alone, joined = at_home(slowness=2), at_home(slowness=2)
    joined.join("guest", drafter(), link_s=0.002)
    plain_s = seconds_for(Rig(*toy_stages(blocks=2048), "autoregressive"), clients)
    alone_s, joined_s = seconds_for(alone, clients), seconds_for(joined, clients)
    assert plain_s > 1.25 * alone_s
    assert status_of(joined, "guest").gain == pytest.approx(alone_s / joined_s, rel=0.06)
    assert status_of(alone, "draft").gain == pytest.approx(plain_s / alone_s, rel=0.1)


@pytest.mark.parametrize(("own_speed", "clients"), [(1, 1), (0.4, 1), (0.02, 1), (0.02, 4)])
def test_a_further_drafters_gain_is_the_ratio_of_two_simulated_runs(own_speed, clients, monkeypatch):
    """The costs are those of SmolLM2 135M and 1.7B. The slowest own drafter does not pay."""
    schedulers = []
    monkeypatch.setattr(
        simulation, "Scheduler", lambda *a, **k: schedulers.append(Scheduler(*a, **k)) or schedulers[-1]
    )
    monkeypatch.setattr("policies.state.drafter._STATS_SPAN_S", 1e9)  # It then covers the whole run.

    def decoding_s(profile, seed):
        result = simulate([Task(input_tokens=20)] * 4, profile, "adaptive", 512, clients=clients, seed=seed)
        return sum(result.ends) - sum(result.first_tokens)

    profile = Profile.load(ROOT / "benchmarks" / "ablation" / "smollm2-profile.json")
    further = profile.draft.elsewhere(speed=3, link_s=0.002)
    profile.draft, profile.contention = profile.draft.elsewhere(own_speed, link_s=0.0), 0.0
    # The second drafter draws from the next seed, so both runs have the same runs of easy tokens.
    alone_s = decoding_s(profile, seed=1)
    true_gain = alone_s / decoding_s(profile.model_copy(update={"more_drafters": [further]}), seed=0)
    status = drafter_status(schedulers[-1], schedulers[-1].state.drafters["draft-2"], 0.0)
    assert status.gain == pytest.approx(true_gain, rel=0.07)
    if clients == 1:
        assert status.expected_gain == pytest.approx(true_gain, rel=0.12)


@pytest.mark.parametrize(("round_s", "rounds"), [(0.07, 18), (2.0, 4)], ids=["fast model", "slow model"])
def test_a_drafter_has_no_gain_until_it_has_had_more_than_a_few_rounds(round_s, rounds):
    stats, gains = DrafterStats(), []
    for _ in range(rounds):
        stats.add(1, round_s, round_s, PlannedGains(active=2.4, alone=2.0))
        gains.append(stats.gain_over_alone)
    assert gains[:3] == [None] * 3 and gains[-1] == pytest.approx(0.5)


@pytest.mark.parametrize("guest", [{"slowness": 40}, {"link_s": 0.2}], ids=["slow", "far"])
def test_a_guest_that_would_not_pay_is_never_shown_any_text(guest, alone_s):
    rig = at_home()
    rig.join("guest", drafter(), **guest)
    assert seconds_for(rig) < 1.01 * alone_s
    assert {feed.sequence for name, call, _ in rig.calls if name == "guest" for feed in call.scheduled} == {
        PROFILING_SEQUENCE
    }


def overconfident(outcome):
    return (
        replace(outcome, tokens=[5] * 30, confidences=b"\xff" * 30, forks=[], sources=b"")
        if outcome.tokens
        else outcome
    )


@pytest.mark.parametrize(
    "lie",
    [
        overconfident,
        lambda outcome: replace(outcome, computed=0, tokens=[], confidences=b"", forks=[], sources=b""),
    ],
    ids=["sure and wrong", "never ready"],
)
def test_a_guest_that_lies_soon_loses_its_sequences(lie, alone_s):
    rig, liar = at_home(), drafter()
    honestly = liar.handle
    liar.handle = lambda call: replace(
        reply := honestly(call), outputs=list(map(lie, reply.outputs)), branches=[]
    )
    rig.join("guest", liar)
    assert seconds_for(rig) < 1.15 * alone_s
    assert rig.scheduler.state.drafters["guest"].backoff.seconds >= 4


def test_a_guest_that_freezes_holds_up_one_round_and_its_sequence_goes_home():
    rig, heard = at_home(), {}
    rig.join("guest", drafter())
    rig.submit([1], TOKENS)
    rig.run(until=lambda: len(rig.tokens(0)) > 100)
    rig.hung.add("guest")
    rig.run(until=lambda: heard.setdefault(len(rig.tokens(0)), rig.now) is None)
    times = sorted(heard.values())
    assert max(later - earlier for earlier, later in pairwise(times)) < 0.15
    assert accepted_from(rig, "draft") > 100 and rig.tokens(0) == plain([1], TOKENS)


def test_sequences_are_shared_by_speed_and_a_hopeless_drafter_gets_none():
    rig = at_home(slowness=20)
    for name, slowness in {"quick": 4, "middling": 6, "hopeless": 200}.items():
        rig.join(name, drafter(), slowness)
    seconds_for(rig, clients=12)
    assert accepted_from(rig, "quick") > accepted_from(rig, "middling") > 100
    assert accepted_from(rig, "hopeless") == 0


def test_branches_spare_the_verifier_some_waits_and_change_no_token():
    def seconds(branches):
        rig = Rig(drafter(), toy_stages()[1], branches=branches)
        rig.link_s["draft"] = 0.005
        return seconds_for(rig), rig.scheduler.state.own_drafter.branch_hit_rate

    (without_s, none), (with_s, foreseen) = seconds(False), seconds(True)
    assert with_s < 0.95 * without_s and foreseen > 0.2 and none == 0


def test_the_simulator_takes_a_fleet_and_more_drafters_feed_a_verifier_that_one_cannot(tmp_path):
    def speed(profile):
        return simulate([Task(input_tokens=64)] * 16, profile, "adaptive", 256, clients=16).summary()[
            "tokens_per_s"
        ]

    one = Profile.preset("llama-1.1b", "llama-7b", 0.8)
    one.draft = one.draft.elsewhere(speed=1, link_s=0.005)
    fleet = one.model_copy(update={"more_drafters": [one.draft] * 7, "version": 2})
    (file := tmp_path / "fleet.json").write_text(fleet.model_dump_json())
    assert "more_drafters" not in one.model_dump()
    assert speed(Profile.load(file)) > 1.1 * speed(one)


@pytest.mark.parametrize("runs_layers", [False, True])
def test_a_drafter_whose_machine_runs_layers_reads_a_prompt_only_after_the_verifier(runs_layers):
    rig = Rig(*toy_stages(chaotic, chaotic, blocks=2048, context=2048))
    rig.scheduler.state.own_drafter.runs_layers = runs_layers
    sequence = rig.submit([1, 2, 3] * 300, 200)
    rig.run(until=lambda: rig.tokens(sequence))
    last_chunk = max(
        index
        for index, (name, call, _) in enumerate(rig.calls)
        if name == "verify" and call.scheduled[0].quota > 1
    )
    assert any(name == "draft" for name, _, _ in rig.calls[:last_chunk]) != runs_layers
    rig.run()
    assert rig.total("accepted") > 50


def test_two_slow_round_trips_are_a_hiccup_and_three_are_a_slower_link():
    rig = at_home()
    rig.join("guest", drafter(), link_s=0.002)
    seconds_for(rig)
    guest = rig.scheduler.state.drafters["guest"]
    rig.link_s["guest"], calls_before = 0.2, len(rig.calls)

    def link_after(replies):
        rig.run(until=lambda: sum(name == "guest" for name, _, _ in rig.calls[calls_before:]) > replies)
        return guest.stage.link_s

    rig.submit([5], TOKENS)
    assert link_after(2) < 0.01
    assert link_after(3) == pytest.approx(0.2)


@pytest.mark.parametrize(("guest", "cause"), [
    ({"slowness": 40}, "too slow"), ({"link_s": 0.2}, "too far"), ({}, "wrong too often"),
])  # fmt: skip
def test_an_idle_guest_is_told_the_one_cause_that_holds(guest, cause):
    rig = at_home()
    rig.join("guest", drafter(), **guest)
    rig.submit([1], TOKENS)
    rig.run(until=lambda: len(rig.tokens(0)) > 100)
    if not guest:
        state = rig.scheduler.state.drafters["guest"]
        state.is_active, state.planned_gain = False, 1.0
        state.acceptance.approach(0.01, 1)
    assert cause in why_idle(rig, "guest")
