"""The experiments of the paper's results section, by its own equations, and its claims."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from policies.paper.models import MAX_INPUT, MAX_OUTPUT, PAIRS, System
from policies.paper.plan import PaperPlan, plan
from policies.paper.uplink import allocate
from policies.tasks.task import column, generate


@dataclass(frozen=True)
class Setting:
    policy: str = "paper"
    pair: tuple[str, str] = PAIRS[1]
    acceptance: float = 0.8
    tasks: int = 100
    max_input: int = MAX_INPUT
    max_output: int = MAX_OUTPUT
    bandwidth_mhz: float = 20
    uniform: bool = False


@cache
def _load(count: int, seed: int, max_input: int, max_output: int) -> list[np.ndarray]:
    tasks = generate(count, seed, max_input, max_output)
    return [column(tasks, name) for name in ("input_tokens", "channel_gain", "power_w")]


@cache
def _plan(setting: Setting, seed: int) -> PaperPlan:
    inputs = _load(setting.tasks, seed, setting.max_input, setting.max_output)[0]
    return plan(
        System.preset(*setting.pair),
        inputs,
        setting.acceptance,
        setting.policy,
        max_output=setting.max_output,
    )


def latency(setting: Setting, seed: int) -> float:
    """T = T_inf + T_com, with every task at O_max, as the paper's optimiser takes them."""
    inputs, gains, powers = _load(setting.tasks, seed, setting.max_input, setting.max_output)
    unpiped = setting.policy == "no-pipeline"  # shares its plan with "paper"
    best = _plan(
        replace(setting, bandwidth_mhz=0, uniform=False, policy="paper" if unpiped else setting.policy), seed
    )
    uplink = allocate(best.steps.system, inputs, gains, powers, setting.bandwidth_mhz * 1e6, setting.uniform)
    return replace(best, pipelined=not unpiped).inference_s() + uplink.seconds


def median_latency(setting: Setting, seeds: int) -> float:
    """Not the mean: under Rayleigh fading, an upload's expected time is infinite."""
    return float(np.median([latency(setting, seed) for seed in range(seeds)]))


@dataclass(frozen=True)
class Panel:
    figure: str
    title: str
    parameter: str
    values: tuple[Any, ...]
    curves: dict[str, Setting]

    def settings(self, curve: str) -> list[Setting]:
        return [replace(self.curves[curve], **{self.parameter: value}) for value in self.values]


def _arrow(pair: tuple[str, str]) -> str:
    return " → ".join(name.removeprefix("llama-").upper() for name in pair)


def panels() -> Iterator[Panel]:
    for pair in PAIRS:
        curves = {name: Setting(name, pair) for name in ("paper", "autoregressive")}
        yield Panel("acceptance", _arrow(pair), "acceptance", (0.5, 0.6, 0.7, 0.8, 0.9), curves)
    sweeps = {
        "tasks": (10, 30, 50, 70, 90, 100),
        "max_input": (128, 512, 1024, 1792),
        "max_output": (256, 1024, 1792, 2048),
    }
    for figure, rivals in {
        "serving": ("no-pipeline", "no-batching", "fixed-length"),
        "batching": ("static-batching", "max-batching", "heuristic-batching", "autoregressive"),
    }.items():
        for parameter, values in sweeps.items():
            yield Panel(
                figure, _arrow(PAIRS[1]), parameter, values, {n: Setting(n) for n in ("paper", *rivals)}
            )
    for pair in PAIRS:
        curves = {
            f"{'uniform' if uniform else 'paper'}, K = {tasks}": Setting(
                pair=pair, tasks=tasks, uniform=uniform
            )
            for tasks in (50, 100)
            for uniform in (False, True)
        }
        yield Panel("bandwidth", _arrow(pair), "bandwidth_mhz", (5, 10, 15, 20, 25), curves)


@dataclass(frozen=True)
class Claim:
    """The paper's policy takes `paper` less time than the `rival`, in a setting."""

    text: str
    paper: float | None  # None where the paper only says that it is faster
    setting: Setting
    rival: dict[str, Any]

    def savings(self, seeds: int) -> list[float]:
        rival = replace(self.setting, **self.rival)
        return [1 - latency(self.setting, seed) / latency(rival, seed) for seed in range(seeds)]


CLAIMS = (
    Claim("pipeline against none, I_max = 512", 0.316, Setting(), {"policy": "no-pipeline"}),
    Claim("pipeline against none, O_max = 1792", 0.307, Setting(max_output=1792), {"policy": "no-pipeline"}),
    Claim("against fixed length 7", None, Setting(), {"policy": "fixed-length"}),
    Claim("against no batching", None, Setting(), {"policy": "no-batching"}),
    Claim("against static batching", None, Setting(), {"policy": "static-batching"}),
    Claim("against max batching, K = 90", 0.214, Setting(tasks=90), {"policy": "max-batching"}),
    Claim(
        "against heuristic batching, I_max = 1792",
        0.196,
        Setting(max_input=1792),
        {"policy": "heuristic-batching"},
    ),
    Claim(
        "against heuristic batching, O_max = 1024",
        0.205,
        Setting(max_output=1024),
        {"policy": "heuristic-batching"},
    ),
    *(
        Claim(f"against autoregressive, {_arrow(p)}", None, Setting(pair=p), {"policy": "autoregressive"})
        for p in PAIRS
    ),
    *(
        Claim(
            f"against uniform bandwidth, 25 MHz, {_arrow(p)}",
            gain,
            Setting(pair=p, bandwidth_mhz=25),
            {"uniform": True},
        )
        for p, gain in zip(PAIRS, (0.449, 0.293, 0.252), strict=True)
    ),
)
