"""The simulator's helpers and parts. Times here are simulated, so they are the same on every machine."""

import json

import numpy as np
import pytest

from policies.costs.machines import PartMachine
from policies.costs.profile import Profile
from policies.costs.split_cost import split_cost, whole_cost
from policies.names import PolicyName
from policies.simulator import simulate
from policies.tasks.task import Task, column, generate
from tests.support.profiles import SHAPE, cpu_server, helper, with_helpers, with_parts

PROMPT = [Task(input_tokens=2000, output_tokens=1)]
CHAT = [Task(input_tokens=8, output_tokens=100)]
TWO_PARTS = (PartMachine(1, 0.005), PartMachine())


def run(tasks, profile, policy="autoregressive"):
    return simulate(tasks, profile, policy, 200)


def gain(tasks, profile, policy="autoregressive"):
    return run(tasks, cpu_server(), policy).inference_s / run(tasks, profile, policy).inference_s


@pytest.mark.parametrize("speed", [0.5, 1, 2])
@pytest.mark.parametrize("prompts", [1, 3])
def test_a_helper_adds_nearly_its_whole_speed_to_long_prompts_and_says_so(speed, prompts):
    profile = with_helpers(helper(speed))
    measured = gain(PROMPT * prompts, profile)
    assert 0.9 * (1 + speed) < measured < 1 + speed
    result = run(PROMPT * prompts, profile)
    (shown,) = result.summary()["machines"]
    assert shown["gain"] == pytest.approx(measured, rel=0.02)
    assert shown["end_layer"] == pytest.approx(SHAPE.layers * speed / (1 + speed), abs=1)
    assert shown["busy_s"] > 0.85 * result.inference_s > 5 * shown["idle_s"]


def test_a_narrow_link_limits_a_helper_to_what_it_can_send():
    """The KV of two layers and the hidden state are 24 KB a token, which takes 20 Mbit/s at 100 tokens/s."""
    result = run(PROMPT, with_helpers(helper(mbit=20)))
    (machine,) = result.machines
    sent_bits = 8 * 2000 * 8192 * (len(machine.layers) + 1)
    assert 0 < len(machine.layers) < 5 and sent_bits / 20e6 < 1.05 * result.inference_s


def test_a_helper_gets_no_more_layers_than_it_has_room_for():
    small = helper().model_copy(update={"max_layers": 4})
    assert gain(PROMPT, with_helpers(small)) == pytest.approx(24 / 20, rel=0.02)


@pytest.mark.parametrize(
    ("tasks", "useless"), [(PROMPT, helper(speed=0.02)), (PROMPT, helper(mbit=1)), (CHAT, helper())]
)
def test_a_helper_that_would_not_pay_does_nothing(tasks, useless):
    assert gain(tasks, with_helpers(useless), "adaptive") == 1
    (shown,) = run(tasks, with_helpers(useless)).summary()["machines"]
    assert (shown["busy_s"], shown["gain"]) == (0, None)


def test_only_the_best_helper_works():
    result = run(PROMPT, with_helpers(helper(0.5), helper(1)))
    assert [bool(machine.passes) for machine in result.machines] == [False, True]
    assert result.inference_s == run(PROMPT, with_helpers(helper(1))).inference_s


def test_a_helper_does_not_speed_up_decoding():
    tasks = [Task(input_tokens=2000, output_tokens=100)]
    alone, helped = (run(tasks, profile) for profile in (cpu_server(), with_helpers(helper())))
    assert helped.ends[0] - helped.first_tokens[0] == pytest.approx(alone.ends[0] - alone.first_tokens[0])


@pytest.mark.parametrize("count", [2, 3])
def test_equal_parts_read_a_prompt_at_once(count):
    profile = with_parts(*[PartMachine()] * count)
    assert 0.95 * count < gain(PROMPT, profile) <= count
    shown = run(PROMPT, profile).summary()["machines"]
    assert [part["gain"] for part in shown] == pytest.approx([gain(PROMPT, profile)] * count)


def test_one_stream_pays_for_the_link_at_each_pass_and_drafts_make_the_passes_fewer():
    far = with_parts(PartMachine(1, 0.05), PartMachine())
    alone, split = (run(CHAT, profile) for profile in (cpu_server(), far))
    assert split.inference_s == pytest.approx(alone.inference_s + 100 * 0.05, rel=0.01)
    assert run(CHAT, far, "adaptive").inference_s < 0.7 * split.inference_s


def test_many_streams_keep_both_parts_busy_in_microbatches():
    assert gain(CHAT * 32, with_parts(*TWO_PARTS)) > 1.5


@pytest.mark.parametrize("policy", PolicyName.__args__)
@pytest.mark.parametrize("profile", [with_helpers(helper()), with_parts(*TWO_PARTS)], ids=["helper", "split"])
def test_every_policy_finishes_and_no_machine_does_two_things_at_once(policy, profile):
    tasks = generate(12, max_output=40, rate=0.5)
    result = simulate(tasks, profile, policy, 40)
    assert result.output_tokens == sum(column(tasks, "output_tokens"))
    for machine in result.machines:
        assert machine.passes and np.diff(np.ravel(machine.passes)).min() >= 0


@pytest.mark.parametrize("machines", [TWO_PARTS, (PartMachine(0.5, 0.02), *TWO_PARTS)])
def test_the_cost_on_one_machine_is_recovered_from_the_cost_through_the_parts(machines):
    profile = with_parts(*machines)
    whole, parts = profile.verify.cost(), [part.cost(SHAPE.layers) for part in profile.parts]
    measured = split_cost(whole, parts)
    assert measured.table[0] > whole.table[0] and measured.table[-2] < 0.6 * whole.table[-2]
    assert whole_cost(measured, parts).table == pytest.approx(whole.table, rel=0.05)


@pytest.mark.parametrize("profile", [with_helpers(helper()), with_parts(*TWO_PARTS)], ids=["helper", "split"])
def test_a_profile_with_machines_survives_saving(profile, tmp_path):
    file = tmp_path / "profile.json"
    file.write_text(profile.model_dump_json())
    assert Profile.load(file) == profile


@pytest.mark.parametrize("bounds", [[(0, 12), (13, 24)], [(0, 12), (12, 23)], [(0, 0), (0, 24)], [(1, 24)]])
def test_parts_that_do_not_make_up_the_model_are_refused(bounds, tmp_path):
    parts = [{"first_layer": first, "end_layer": end, "speed": 1, "link_s": 0} for first, end in bounds]
    file = tmp_path / "profile.json"
    file.write_text(json.dumps(cpu_server().model_dump() | {"version": 3, "parts": parts}))
    with pytest.raises(ValueError, match="each of the 24 layers once"):
        Profile.load(file)


def test_a_profile_with_both_helpers_and_parts_is_refused(tmp_path):
    file = tmp_path / "profile.json"
    file.write_text(with_parts(*TWO_PARTS).model_copy(update={"helpers": [helper()]}).model_dump_json())
    with pytest.raises(ValueError, match="no helpers"):
        Profile.load(file)
