"""Times here are simulated, so they are the same on every machine."""

import numpy as np
import pytest

from policies.adaptive.lengths import Setup, choose_lengths
from policies.costs.contention import Contention
from policies.costs.pass_cost import KNOTS, PassCost, verify_pass
from policies.costs.profile import Profile
from policies.names import PolicyName
from policies.paper.models import PAIRS, System
from policies.paper.plan import plan
from policies.simulator import simulate
from policies.state.lane import Options
from policies.state.stage import StageState
from policies.tasks.task import Task, column, generate
from protocol.messages import PassSize


def seconds(tasks, pair, policy, acceptance=0.8):
    return simulate(tasks, Profile.preset(*pair, acceptance), policy, 2048).inference_s


def test_adaptive_against_the_papers_plan():
    tasks = generate(100)
    planned = plan(System.preset(*PAIRS[1]), column(tasks, "input_tokens"), 0.8)
    assert seconds(tasks, PAIRS[1], "adaptive") <= 0.42 * planned.inference_s(column(tasks, "output_tokens"))


@pytest.mark.parametrize(("count", "most"), [(100, 0.92), (10, 0.55)])
def test_adaptive_against_plain_decoding(count, most):
    tasks = generate(count)
    assert seconds(tasks, PAIRS[0], "adaptive") <= most * seconds(tasks, PAIRS[0], "autoregressive")


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
@pytest.mark.parametrize("count", [1, 4, 30])
def test_adaptive_is_never_much_slower_than_plain_decoding(pair, count):
    tasks = generate(count)
    assert max(seconds(tasks, pair, "adaptive", a) for a in (0.1, 0.4, 0.95)) <= 1.03 * seconds(
        tasks, pair, "autoregressive"
    )


def test_plain_decoding_takes_what_the_papers_equations_say():
    planned = plan(System.preset(*PAIRS[0]), np.array([100]), 0.8, "autoregressive", max_output=300)
    assert seconds([Task(input_tokens=100, output_tokens=300)], PAIRS[0], "autoregressive") == pytest.approx(
        planned.inference_s()
    )


@pytest.mark.parametrize("policy", PolicyName.__args__)
def test_every_policy_finishes_a_stream_of_arrivals(policy):
    tasks = generate(30, max_output=100, rate=20)
    result = simulate(tasks, Profile.preset(*PAIRS[1], 0.8), policy, 100)
    assert result.output_tokens == sum(column(tasks, "output_tokens"))
    assert all(
        arrival < first <= end
        for arrival, first, end in zip(result.arrivals, result.first_tokens, result.ends, strict=True)
    )
    assert (result.accepted > 0) == (policy != "autoregressive")


@pytest.mark.parametrize(
    ("policy", "overlaps"), [("paper", True), ("fixed-length", True), ("no-pipeline", False)]
)
def test_only_a_pipeline_overlaps_its_stages(policy, overlaps):
    result = simulate(generate(30, max_output=200), Profile.preset(*PAIRS[1], 0.8), policy, 200)
    assert (sum(span.end - span.start for span in result.spans) > 1.001 * result.inference_s) == overlaps


def test_a_slow_link_does_not_make_adaptive_slower_than_plain_decoding():
    profile, tasks = Profile.preset(*PAIRS[0], 0.6), generate(3)
    profile.draft.link_s = 0.2
    assert simulate(tasks, profile, "adaptive", 2048).inference_s <= 1.03 * seconds(
        tasks, PAIRS[0], "autoregressive"
    )


def cpu_profile(link_s=0.001, contention=0.0):
    """A verifier whose first six rows cost nearly what one does, and whose later ones cost in full."""
    profile = Profile.preset(*PAIRS[0], 0.8)
    profile.verify.pass_s, profile.draft.pass_s = (
        np.maximum(0.062 + 0.002 * KNOTS, 0.011 * KNOTS),
        0.005 + 0.001 * KNOTS,
    )
    profile.draft.link_s, profile.contention, profile.max_length = link_s, contention, 8
    return profile


@pytest.mark.parametrize(("link_s", "contention"), [(0.001, 0.0), (0.001, 0.3), (0.02, 0.0), (0.04, 0.3)])
@pytest.mark.parametrize("clients", [1, 2, 4, 8])
def test_adaptive_keeps_up_with_every_fixed_length(clients, link_s, contention):
    tasks, profile = [Task(input_tokens=20)] * 8, cpu_profile(link_s, contention)
    adaptive, *fixed = (
        simulate(tasks, profile, "adaptive", 200, length=length, clients=clients).inference_s
        for length in (None, 0, 1, 2, 3, 5)
    )
    # A fixed length is given the best value here, and otherwise has the same planner.
    assert adaptive <= 1.08 * min(fixed)


def test_a_fixed_length_is_kept_to_even_with_a_drafter_slower_than_the_verifier():
    profile = cpu_profile(contention=0.3)
    profile.verify.pass_s, profile.draft.pass_s = 0.02 + 1e-4 * KNOTS, 0.1 + 0.002 * KNOTS
    result = simulate([Task(input_tokens=200)], profile, "adaptive", 60, length=3)
    assert result.accepted > 0.2 * result.output_tokens


@pytest.mark.parametrize("clients", [1, 2, 8])
def test_a_fixed_length_is_kept_to_where_drafts_made_ahead_would_not_come(clients):
    profile = cpu_profile(link_s=0.0005)
    profile.verify.pass_s, profile.draft.pass_s = 0.001 + 1e-5 * KNOTS, 0.0003 + 1e-5 * KNOTS
    profile.acceptance = 0.3
    result = simulate([Task(input_tokens=8)] * clients, profile, "adaptive", 200, length=3)
    # A round of three draft tokens yields 1.42 tokens, so drafts in each round make 2.1 for a token.
    assert result.drafted > 1.9 * result.output_tokens


def test_with_rows_in_short_supply_the_verifier_waits_for_no_draft():
    result = simulate([Task(input_tokens=20)] * 4, cpu_profile(link_s=0.01), "adaptive", 400)
    assert result.summary()["idle_share"]["verify"] < 0.03
    assert result.accepted > 0.25 * result.output_tokens


@pytest.mark.parametrize("rate", [0.0, 0.3])
def test_contention_is_learned_from_noisy_passes(rate):
    rng, contention = np.random.default_rng(0), Contention()
    for shared in rng.uniform(0, 0.1, 400):
        alone = contention.learn(0.1, shared, 0.1 * rng.uniform(0.9, 1.3) + rate * shared)
    assert contention.rate == pytest.approx(rate, abs=0.06)
    assert 0.085 < alone < 0.135


def test_a_profile_survives_saving_and_names_its_version(tmp_path):
    profile, file = Profile.preset(*PAIRS[0], 0.7), tmp_path / "profile.json"
    file.write_text(profile.model_dump_json(), "utf-16")
    assert Profile.load(file) == profile
    file.write_text('{"version": 4}')
    with pytest.raises(ValueError, match="format version 4"):
        Profile.load(file)


def test_costs_follow_the_passes_that_are_run():
    def true(rows):
        return 0.02 if rows <= 5 else 0.032

    cost = PassCost(0.005 + 0.001 * KNOTS, [1e-9] * 3)
    for rows in np.random.default_rng(0).integers(1, 9, 3000).tolist():
        cost.learn([verify_pass([(rows, 10, 0)])], true(rows))
    sizes = range(1, 9)
    assert [cost.seconds([PassSize(rows, 1, 10, 10)]) for rows in sizes] == pytest.approx(
        list(map(true, sizes)), rel=0.15
    )


def test_lengths_follow_each_sequences_acceptance_and_the_kernels_steps():
    draft = StageState(PassCost(1e-4 + 1e-6 * KNOTS, [0, 0, 0]))
    sloped = StageState(PassCost(0.02 + 0.001 * KNOTS, [0, 0, 0]))
    (poor, fair, good), _ = choose_lengths(
        np.array([0.02, 0.6, 0.95]), 0, Setup(draft, sloped, 100), Options()
    )
    assert 0 == poor < fair < good
    stepped = StageState(PassCost(np.where(KNOTS <= 5, 0.02, 0.01 * KNOTS), [0, 0, 0]))
    assert choose_lengths(np.array([0.9]), 0, Setup(draft, stepped, 100), Options())[0] == [4]
