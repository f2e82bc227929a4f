"""The ablation on real models. Lanes with and without a mechanism take turns on the same prompts."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.ablation.lane import Arrival, Lane, Machines, Stages
from benchmarks.ablation.loads import PROMPT_LOADS, Measurement, Score, total_s
from benchmarks.ablation.mechanisms import turned_off
from benchmarks.loads import code_prompts, long_prompts, prose_prompts
from policies.simulator import Result

ONE_MACHINE, TWO_MACHINES = Machines(shared=True), Machines(shared=False, link_s=0.005)
_FAR_GUEST = Machines(shared=True, guest_link_s=0.2)
_TOKENS = 80  # of an answer
_HARD_TO_DRAFT = {"temperature": 2.0, "seed": 1}
_REPEATED = (
    "Write a Python function `{0}_total(rows)` that adds up the `{0}` field of some dicts. Validate them."
)


class Situation(NamedTuple):
    machines: Machines
    turns: list[list[Arrival]]
    scores: dict[str, Score]  # The keys are the mechanisms that are tried.
    clients: int | None = 1
    history: list[Arrival] = []  # These requests come first, and are not scored.


def _situations(stages: Stages, spec_bench: Path | None) -> Iterator[tuple[str, Situation]]:
    def requests(prompts: list[str], tokens: int = _TOKENS, **sampling: float) -> list[Arrival]:
        return [Arrival(stages.chat(prompt), tokens, sampling=sampling) for prompt in prompts]

    def turns(prompts: list[str], count: int, each: int = 1) -> list[list[Arrival]]:
        return [requests(prompts[turn * each : (turn + 1) * each]) for turn in range(count)]

    def by_time(*mechanisms: str) -> dict[str, Score]:
        return dict.fromkeys(mechanisms, total_s)

    code, prose = code_prompts(), sorted(prose_prompts(spec_bench)[:24], key=len)[6:]
    for text, prompts in (("code", code), ("prose", prose)):
        tried = by_time("mode turns", "forks", "drafts past the plan")
        yield f"one machine, {text}", Situation(ONE_MACHINE, turns(prompts, 10), tried)
        tried = by_time("branches", "mode together", "mode ahead", "drafting ahead")
        yield f"two machines, {text}", Situation(TWO_MACHINES, turns(prompts, 6), tried)
    tried = by_time("mode together", "mode ahead")
    yield "two machines, code, 4 clients", Situation(TWO_MACHINES, turns(code, 3, each=4), tried, clients=4)
    alike = [_REPEATED.format(field) for field in ("price", "weight", "count", "tax", "length")]
    yield "one machine, five requests alike", Situation(ONE_MACHINE, turns(alike, 5), by_time("recall"))
    hard = requests(prose[:6], 100, **_HARD_TO_DRAFT)
    yield (
        "one machine, code after hard text, 3 clients",
        Situation(ONE_MACHINE, turns(code, 4, each=3), by_time("probes"), 3, hard),
    )
    yield "a guest 200 ms away, code", Situation(_FAR_GUEST, turns(code, 3), by_time("choosing drafters"))

    source = stages.tokenizer.encode(long_prompts(stages.tokenizer, 1000)[0])
    for name, load in PROMPT_LOADS.items():
        arrivals = [
            Arrival(source[index * 50 :][: task.input_tokens], task.output_tokens or 1, task.arrival_s)
            for index, task in enumerate(load.tasks)
        ]
        yield name, Situation(ONE_MACHINE, [arrivals] * 2, load.scores, load.clients)


def _measure(stages: Stages, name: str, situation: Situation) -> Iterator[Measurement]:
    """Each mechanism gets a lane in which it is off. The lane under the key None has them all on."""
    lanes = {mechanism: Lane(stages, situation.machines) for mechanism in (None, *situation.scores)}

    def serve(mechanism: str | None, arrivals: list[Arrival]) -> Result:
        with turned_off(mechanism):
            return lanes[mechanism].serve(arrivals, situation.clients)

    for mechanism in lanes:
        serve(mechanism, situation.history or [Arrival(stages.chat("Count upwards in Python."), 16)])
    results: dict[str | None, list[Result]] = {mechanism: [] for mechanism in lanes}
    for turn, arrivals in enumerate(situation.turns):
        for mechanism in reversed(lanes) if turn % 2 else lanes:
            results[mechanism].append(serve(mechanism, arrivals))
    for mechanism, score in situation.scores.items():
        yield Measurement(
            mechanism, name, list(map(score, results[None])), list(map(score, results[mechanism]))
        )


def ablate(stages: Stages, spec_bench: Path | None, only: list[str]) -> Iterator[Measurement]:
    for name, situation in _situations(stages, spec_bench):
        scores = {mechanism: score for mechanism, score in situation.scores.items() if mechanism in only}
        if scores:
            yield from _measure(stages, name, situation._replace(scores=scores))
