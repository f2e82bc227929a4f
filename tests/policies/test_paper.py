import json
import statistics
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.optimality import exhaustive
from policies.paper.experiments import CLAIMS
from policies.paper.latency import Steps
from policies.paper.models import PAIRS, PRESETS, Runtime, System, expected_tokens
from policies.paper.plan import BATCHERS, plan
from policies.paper.problem import Problem
from policies.paper.uplink import allocate

INPUTS = st.lists(st.integers(1, 2000), min_size=1, max_size=12).map(np.array)
SYSTEMS = st.builds(
    lambda pair, memory: System.preset(*pair, memory), st.sampled_from(PAIRS), st.sampled_from([2.5e9, 16e9])
)


@pytest.mark.parametrize("index", range(5))
def test_plans_match_an_independent_implementation(index):
    case = json.loads(Path(__file__).with_name("paper-cases.json").read_text())[index]
    tasks = [
        {"input_tokens": i, "channel_gain": g}
        for i, g in zip(case["input_tokens"], case["channel_gain"], strict=True)
    ]
    given = {name: case[name] for name in ("draft", "verify", "acceptance", "max_output")}
    ours, baseline = (
        Problem(tasks=tasks, **given, **change).solve()
        for change in ({}, {"policy": "no-pipeline", "uniform_bandwidth": True})
    )
    assert (ours.speculation_length, list(map(len, ours.batches))) == (
        case["speculation_length"],
        case["batch_sizes"],
    )
    found = [ours.inference_s, ours.communication_s, baseline.inference_s, baseline.communication_s]
    names = ("inference_s", "communication_s", "no_pipeline_inference_s", "uniform_communication_s")
    assert found == pytest.approx([case[name] for name in names], rel=1e-5)


@pytest.mark.parametrize("claim", CLAIMS[:2], ids=lambda claim: claim.text)
def test_the_pipelines_gain_is_the_papers(claim):
    assert statistics.median(claim.savings(10)) == pytest.approx(claim.paper, abs=0.02)


@given(SYSTEMS, INPUTS, st.floats(0, 1), st.sampled_from(list(BATCHERS)))
def test_every_plan_is_feasible(system, inputs, acceptance, policy):
    found = plan(system, inputs, acceptance, policy, max_output=64)
    assert sorted(row for batch in found.batches for row in batch) == list(range(len(inputs)))
    if policy != "autoregressive":
        assert 1 <= found.speculation_length <= 10
        assert all(len(batch) * (inputs[batch].max() + 64) <= system.kv_tokens for batch in found.batches)
    assert 0 < found.inference_s(np.full(len(inputs), 9)) <= found.inference_s()


@given(SYSTEMS, INPUTS, st.floats(0, 1))
def test_the_paper_sorts_and_beats_its_own_special_cases(system, inputs, acceptance):
    best, *others = (
        plan(system, inputs, acceptance, p, max_output=64) for p in ("paper", "no-pipeline", "fixed-length")
    )
    assert all(inputs[a].max() <= inputs[b].min() for a, b in pairwise(best.batches))
    assert all(best.inference_s() <= other.inference_s() * (1 + 1e-12) for other in others)
    assert plan(system, inputs[::-1], acceptance, max_output=64).inference_s() == pytest.approx(
        best.inference_s()
    )


@given(SYSTEMS, INPUTS.filter(lambda inputs: len(inputs) <= 4))
def test_the_programme_is_near_exhaustive_search(system, inputs):
    found = plan(system, inputs, 0.8, max_output=64, length=3)
    assert 1 - 1e-9 <= found.inference_s() / exhaustive(found.steps, inputs) < 1.25


@given(
    st.lists(
        st.tuples(st.integers(1, 512), st.floats(1e-15, 1e-6), st.floats(0.01, 1)), min_size=1, max_size=20
    )
)
def test_the_shares_fill_the_band_and_end_all_uploads_together(tasks):
    system, columns = System.preset(*PAIRS[0]), list(map(np.array, zip(*tasks, strict=True)))
    best = allocate(system, *columns)
    alone = [allocate(system, *(column[[row]] for column in columns)).seconds for row in range(len(tasks))]
    assert best.shares.sum() == pytest.approx(1)
    assert alone / best.shares == pytest.approx(best.seconds)
    assert best.seconds <= allocate(system, *columns, uniform=True).seconds * (1 + 1e-12)


def test_a_task_that_cannot_fit_is_named():
    with pytest.raises(ValueError, match="Task 1 alone"):
        plan(System.preset(*PAIRS[1]), np.array([5, 90_000]), 0.8)


def test_expected_tokens():
    assert [expected_tokens(0.8, 4), expected_tokens(1, 4), expected_tokens(0, 4)] == pytest.approx(
        [(1 - 0.8**5) / 0.2, 5, 1]
    )


def test_the_runtime_fit_recovers_its_coefficients():
    flops = PRESETS["llama-7b"].flops(np.arange(1, 30), 300)
    fitted = Runtime.fit(flops, 2e-14 * flops + 0.01)
    assert (fitted.per_flop * 1e14, fitted.per_pass) == pytest.approx((2, 0.01))


def test_a_few_steps_stand_for_all():
    system, inputs, batches = System.preset(*PAIRS[1]), np.array([10, 200, 500]), [[0], [1, 2]]
    exact, coarse = (
        Steps(system, 2, 0.8, 2048, resolution).latency(inputs, batches) for resolution in (None, 32)
    )
    assert coarse == pytest.approx(exact, rel=1e-4)
