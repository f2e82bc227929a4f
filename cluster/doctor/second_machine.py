"""Simulates what a second machine would add for one client, from the costs that were measured on this one."""

from typing import NamedTuple

from policies import simulator
from policies.costs.machines import HelperProfile
from policies.costs.profile import Profile
from policies.tasks.task import Task

_SIMULATED_ANSWERS = 8
_ANSWER_TOKENS = 256


class Machine(NamedTuple):
    speed: float  # over this machine's, with all the cores of each
    link_s: float  # the round trip
    bytes_per_s: float

    def __str__(self) -> str:
        link = f"{1000 * self.link_s:g} ms away at {8 * self.bytes_per_s / 1e6:g} Mbit/s"
        return f"a machine of {self.speed:g}× this one's speed, {link}"


def _first_token_s(profile: Profile, prompt_tokens: int) -> float:
    return simulator.simulate([Task(input_tokens=prompt_tokens)], profile, "autoregressive", 1).inference_s


def reading_s(profile: Profile, machine: Machine, kv_bytes: float, prompt_tokens: int) -> tuple[float, float]:
    """Returns the time to the first token alone, and with the machine as a helper.

    `kv_bytes` is the size of one token's KV in one layer, which the helper has to send back.
    """
    helper = HelperProfile.assumed(profile.verify.shape, *machine).model_copy(update={"kv_bytes": kv_bytes})
    helped = profile.model_copy(update={"helpers": [helper]})
    return _first_token_s(profile, prompt_tokens), _first_token_s(helped, prompt_tokens)


def _decoding_s(profile: Profile, prompt_tokens: int) -> float:
    room = min(profile.verify.context, profile.draft.context) - _ANSWER_TOKENS
    tasks = [Task(input_tokens=max(min(prompt_tokens, room), 1))] * _SIMULATED_ANSWERS
    answer_tokens = min(_ANSWER_TOKENS, profile.verify.context - tasks[0].input_tokens)
    result = simulator.simulate(tasks, profile, "adaptive", answer_tokens, clients=1)
    return sum(result.ends) - sum(result.first_tokens)


def drafting_gain(profile: Profile, machine: Machine, prompt_tokens: int) -> float:
    """Returns the speed of decoding with the draft model on the machine, over that with it here."""
    elsewhere = profile.draft.elsewhere(machine.speed, machine.link_s)
    apart = profile.model_copy(update={"draft": elsewhere, "contention": 0.0})
    return _decoding_s(profile, prompt_tokens) / _decoding_s(apart, prompt_tokens)
