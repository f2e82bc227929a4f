"""Loads on which the rules for a prompt's chunks matter, and how a run is scored. A lower score is better."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from policies.simulator import Result
from policies.tasks.task import Task

Score = Callable[[Result], float]


class Load(NamedTuple):
    """`scores` has the mechanisms that are tried on the load, each with what it is there to improve."""

    tasks: list[Task]
    scores: dict[str, Score]
    clients: int | None = None


class Measurement(NamedTuple):
    """The scores have an entry for each turn or seed."""

    mechanism: str
    situation: str
    with_it: list[float]
    without: list[float]


def total_s(result: Result) -> float:
    return result.inference_s


def longest_pass_s(result: Result) -> float:
    return max(span.end - span.start for span in result.spans if span.stage == "verify")


def first_token_s(*tasks: int) -> Score:
    """Scores the mean time to the first token of these tasks."""
    return lambda result: float(
        np.mean([result.first_tokens[task] - result.arrivals[task] for task in tasks])
    )


def answer_s(task: int) -> Score:
    return lambda result: result.ends[task] - result.arrivals[task]


def _task(arrival_s: float, prompt: int, output: int) -> Task:
    return Task(arrival_s=arrival_s, input_tokens=prompt, output_tokens=output)


PROMPT_LOADS = {
    "a stream beside a 600-token prompt": Load(
        [_task(0, 20, 64), _task(1, 600, 1)], {"chunks": longest_pass_s, "long prompts pause": answer_s(0)}
    ),
    "short prompts behind a 600-token one": Load(
        [_task(0, 600, 1), _task(0.5, 30, 1), _task(0.5, 30, 1)], {"shortest first": first_token_s(1, 2)}
    ),
    "a 300-token prompt among a run of shorter ones": Load(
        [_task(0, 300, 1), *[_task(0, 80, 1)] * 14], {"half for the oldest": first_token_s(0)}, clients=4
    ),
    "prompts of 40 to 160 tokens beside a stream": Load(
        [_task(0, 20, 120), *(_task(0.5, prompt, 1) for prompt in range(40, 161, 24))],
        {"short prompts do not": first_token_s(*range(1, 7))},
        clients=2,
    ),
}
