"""Times here are simulated, so they are the same on every machine."""

import numpy as np
import pytest

from policies import PolicyName
from policies.costs import KNOTS, PassCost, passes_of
from policies.lengths import choose
from policies.paper.models import PAIRS, System
from policies.paper.plan import plan
from policies.profile import Profile
from policies.simulator import simulate
from policies.state import Stage
from policies.tasks import Task, column, generate
from protocol import Pass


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


def test_a_profile_survives_saving_and_names_its_version(tmp_path):
    profile, file = Profile.preset(*PAIRS[0], 0.7), tmp_path / "profile.json"
    file.write_text(profile.model_dump_json(), "utf-16")
    assert Profile.load(file) == profile
    file.write_text('{"version": 2}')
    with pytest.raises(ValueError, match="format version 2"):
        Profile.load(file)


def test_costs_follow_the_passes_that_are_run():
    def true(rows):
        return 0.02 if rows <= 5 else 0.032

    cost = PassCost(0.005 + 0.001 * KNOTS, [1e-9] * 3)
    for rows in np.random.default_rng(0).integers(1, 9, 3000).tolist():
        cost.learn(passes_of([(rows, 10, 0)], False), true(rows))
    sizes = range(1, 9)
    assert [cost.seconds([Pass(rows, 1, 10, 10)]) for rows in sizes] == pytest.approx(
        list(map(true, sizes)), rel=0.15
    )


def test_lengths_follow_each_sequences_acceptance_and_the_kernels_steps():
    draft = Stage(PassCost(1e-4 + 1e-6 * KNOTS, [0, 0, 0]))
    sloped = Stage(PassCost(0.02 + 0.001 * KNOTS, [0, 0, 0]))
    poor, fair, good = choose(np.array([0.02, 0.6, 0.95]), 0, 100, draft, sloped, 8).lengths
    assert 0 == poor < fair < good
    stepped = Stage(PassCost(np.where(KNOTS <= 5, 0.02, 0.01 * KNOTS), [0, 0, 0]))
    assert choose(np.array([0.9]), 0, 100, draft, stepped, 8).lengths.tolist() == [4]
