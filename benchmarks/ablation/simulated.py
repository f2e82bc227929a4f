"""The ablation in the simulator, where each stage has a machine of its own and there is nothing to recall."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

from benchmarks.ablation.loads import PROMPT_LOADS, Load, Measurement, total_s
from benchmarks.ablation.mechanisms import turned_off
from policies.costs.profile import Profile
from policies.simulator import Result, simulate
from policies.tasks.task import Task

# The costs and the drafter's confidences of SmolLM2 135M and 1.7B at int4, with one core each.
MEASURED = Path(__file__).with_name("smollm2-profile.json")
_SEEDS, _TOKENS = 3, 128
_FOR_DECODING = ("mode together", "mode ahead", "drafting ahead", "branches", "forks")
_HARD_ACCEPTANCE, _EASY_ACCEPTANCE = 0.05, 0.7


class Situation(NamedTuple):
    profile: Profile
    load: Load
    later_acceptance: float | None = None  # The acceptance rate changes to this when the first task ends.


def _drafting_on(profile: Profile, *machines: tuple[float, float]) -> Profile:
    """Each machine is given by its speed, relative to the profile's drafter, and its round trip."""
    first, *others = (profile.draft.elsewhere(speed, link_s) for speed, link_s in machines)
    return profile.model_copy(update={"draft": first, "more_drafters": others})


def _decoding(clients: int, *mechanisms: str) -> Load:
    tasks = [Task(input_tokens=48, output_tokens=_TOKENS)] * max(2 * clients, 8)
    return Load(tasks, dict.fromkeys(mechanisms, total_s), clients)


def _situations() -> Iterator[tuple[str, Situation]]:
    smol = Profile.load(MEASURED)
    small, large = (Profile.preset(draft, "llama-7b", 0.8) for draft in ("llama-68m", "llama-1.1b"))
    confidences = smol.model_dump(include={"acceptance", "chances", "forks"})
    confidences["verify"] = small.verify.model_copy(update={"forks": True})
    profiles = {
        "SmolLM2, 5 ms": _drafting_on(smol, (1, 0.005)),
        "SmolLM2, 40 ms": _drafting_on(smol, (1, 0.04)),
        "SmolLM2, 5 ms, a drafter of a third the speed": _drafting_on(smol, (1 / 3, 0.005)),
        "the paper's 68M and 7B": small,
        "the paper's 1.1B and 7B": large,
        "the paper's 68M and 7B with SmolLM2's confidences": small.model_copy(update=confidences),
    }
    for (name, profile), clients in product(profiles.items(), (1, 2, 4, 8, 32)):
        yield f"{name}, {clients} at once", Situation(profile, _decoding(clients, *_FOR_DECODING))
    hard = smol.model_copy(update={"acceptance": _HARD_ACCEPTANCE, "chances": [], "forks": []})
    yield (
        "SmolLM2, easy text after hard, 3 at once",
        Situation(hard, _decoding(3, "probes"), _EASY_ACCEPTANCE),
    )
    four = _drafting_on(large, *[(1, 0.005)] * 4)
    yield (
        "the paper's 1.1B and 7B, 4 drafters, 16 at once",
        Situation(four, _decoding(16, "several drafters")),
    )
    for name, load in PROMPT_LOADS.items():
        yield name, Situation(profiles["SmolLM2, 5 ms"], load)


def _run(situation: Situation, mechanism: str | None, seed: int) -> Result:
    profile, load = situation.profile.model_copy(), situation.load

    def on_finish() -> None:
        profile.acceptance = situation.later_acceptance or profile.acceptance

    with turned_off(mechanism):
        return simulate(
            load.tasks, profile, "adaptive", _TOKENS, clients=load.clients, seed=seed, on_finish=on_finish
        )


def ablate(only: list[str]) -> Iterator[Measurement]:
    for name, situation in _situations():
        scores = {mechanism: score for mechanism, score in situation.load.scores.items() if mechanism in only}
        all_on = [_run(situation, None, seed) for seed in range(_SEEDS)] if scores else []
        for mechanism, score in scores.items():
            without = [score(_run(situation, mechanism, seed)) for seed in range(_SEEDS)]
            yield Measurement(mechanism, name, list(map(score, all_on)), without)
