"""The planner of layers, against a run of the pipeline that it estimates and against exhaustive search."""

from itertools import combinations, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from policies.costs.profile import Profile
from policies.simulator import simulate
from policies.tasks.task import Task
from protocol.layer_plan import (
    HelperCosts,
    HelperPlan,
    Machine,
    microbatch_count,
    plan_helper,
    ranges,
    share_layers,
)
from tests.support.profiles import cpu_server, helper, with_helpers

CUTS = range(1, 24)
EQUAL = HelperCosts(24, 0.0007, 0.0007, 8192, 8192, bytes_per_s=125e6, round_trip_s=0.005)


def at_speed(speed):
    return EQUAL._replace(helper_s=EQUAL.server_s / speed)


def reading_s(profile: Profile):
    return simulate([Task(input_tokens=2000, output_tokens=1)], profile, "autoregressive", 1).inference_s


@pytest.mark.parametrize(("speed", "cut"), [(0.5, 8), (1, 12), (2, 16)])
def test_a_helper_gets_layers_in_proportion_to_its_speed(speed, cut):
    plan = plan_helper(at_speed(speed), CUTS, 2000, 32)
    assert plan.cut == cut
    assert 0.95 * (1 + speed) < plan.gain < 1 + speed


@pytest.mark.parametrize(
    ("speed", "link_s", "mbit"), [(1, 0.005, 1000), (0.3, 0.005, 1000), (1, 0.2, 1000), (1, 0.005, 40)]
)
def test_the_estimate_is_what_a_simulated_run_takes(speed, link_s, mbit):
    """The simulator follows each chunk through the helper, the link and the verifier."""
    machine = helper(speed, link_s, mbit)
    plan = plan_helper(machine.costs(24, row_s=0.016), CUTS, 2000, 16)
    assert plan.gain == pytest.approx(reading_s(cpu_server()) / reading_s(with_helpers(machine)), rel=0.03)


def test_a_narrow_link_gets_fewer_layers():
    cuts = [
        plan_helper(EQUAL._replace(bytes_per_s=mbit * 125e3), CUTS, 2000, 32).cut for mbit in (1000, 50, 20)
    ]
    assert cuts[0] > cuts[1] > cuts[2] > 0


@pytest.mark.parametrize(
    ("costs", "cuts", "tokens", "catch_up_s"),
    [
        (at_speed(0.03), CUTS, 2000, 0),
        (EQUAL._replace(bytes_per_s=125e3), CUTS, 2000, 0),
        (EQUAL._replace(round_trip_s=2), CUTS, 100, 0),
        (EQUAL, CUTS, 32, 0),
        (EQUAL, CUTS, 2000, 40),
        (EQUAL, [], 2000, 0),
        (EQUAL, [1], 2000, 0),
    ],
    ids=["slow", "narrow", "far", "one chunk", "far behind", "no cuts", "under the least gain"],
)
def test_no_layers_are_given_where_none_would_pay(costs, cuts, tokens, catch_up_s):
    assert plan_helper(costs, cuts, tokens, 32, lambda cut: catch_up_s) == HelperPlan(0, 1.0)


def test_only_the_given_cuts_are_chosen():
    assert plan_helper(EQUAL, [4, 10, 20], 2000, 32).cut == 10


@given(
    speed=st.floats(0.01, 100),
    bytes_per_s=st.floats(1e4, 1e10),
    cut=st.integers(1, 23),
    tokens=st.integers(1, 10_000),
    chunk=st.integers(1, 512),
    catch_up_s=st.floats(0, 100),
)
def test_an_estimate_lies_between_the_servers_share_and_the_server_alone(
    speed, bytes_per_s, cut, tokens, chunk, catch_up_s
):
    costs = at_speed(speed)._replace(bytes_per_s=bytes_per_s)
    alone_s = costs.alone_s(tokens)
    at_once_s, late_s = (costs.helped_s(cut, tokens, chunk, delay_s) for delay_s in (0, catch_up_s))
    assert alone_s * (24 - cut) / 24 <= at_once_s * (1 + 1e-9)
    assert at_once_s <= late_s * (1 + 1e-9) and late_s <= alone_s


def test_resending_takes_the_time_of_the_kv_before_the_cut():
    assert EQUAL._replace(bytes_per_s=8192).resend_s(12) == 12


def size_with_head(first, end):
    """Each layer takes 10 bytes, and the output layer 40."""
    return 10 * (end - first) + 40 * (end == 24)


@pytest.mark.parametrize(
    ("machines", "bounds"),
    [
        ([Machine(999, 1)], [0, 24]),
        ([Machine(999, 1), Machine(999, 1)], [0, 14, 24]),
        ([Machine(999, 1.2), Machine(999, 1)], [0, 14, 24]),
        ([Machine(999, 3), Machine(999, 1)], [0, 7, 24]),
        ([Machine(50, 1), Machine(999, 1)], [0, 5, 24]),
        ([Machine(140, 1), Machine(139, 1)], None),
        ([Machine(999, 1), Machine(49, 1)], None),
        ([Machine(999, 1)] * 25, None),
    ],
    ids=["one", "equal", "noise", "slow", "small", "too little", "no room for the head", "too many"],
)
def test_layers_are_shared_by_speed_and_memory(machines, bounds):
    assert share_layers(CUTS, 24, size_with_head, machines) == bounds


@given(
    sizes=st.lists(st.integers(1, 9), min_size=8, max_size=8),
    cuts=st.sets(st.integers(1, 7)).map(sorted),
    machines=st.lists(
        st.builds(Machine, st.integers(5, 50), st.sampled_from([1, 2, 5])), min_size=1, max_size=4
    ),
)
def test_no_other_sharing_has_a_faster_slowest_part(sizes, cuts, machines):
    def size(first, end):
        return sum(sizes[first:end])

    def loads(bounds):
        return list(zip((size(*held) for held in pairwise(bounds)), machines, strict=True))

    def slowest_s(bounds):
        return max(held * machine.layer_s for held, machine in loads(bounds))

    options = [[0, *inner, 8] for inner in combinations(cuts, len(machines) - 1)]
    fitting = [bounds for bounds in options if all(held <= m.memory_bytes for held, m in loads(bounds))]
    chosen = share_layers(cuts, 8, size, machines)
    if fitting:
        assert chosen in fitting and slowest_s(chosen) == min(map(slowest_s, fitting))
    else:
        assert chosen is None


@pytest.mark.parametrize(("rows", "count"), [(4, 1), (8, 2), (32, 8), (512, 16)])
def test_a_pass_is_cut_down_to_the_size_at_which_reading_the_weights_takes_over(rows, count):
    assert microbatch_count(rows, 2, lambda size: max(size, 4)) == count


def test_ranges_lie_between_the_bounds():
    assert ranges([0, 5, 24]) == [range(5), range(5, 24)]
