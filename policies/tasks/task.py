"""A task to plan or simulate, and loads of them drawn as the paper draws its own."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from policies.paper.models import MAX_INPUT, MAX_OUTPUT
from policies.paper.uplink import POWER_W, TYPICAL_GAIN, draw_gains

Tokens = Annotated[int, Field(ge=1, le=10_000_000)]


class Task(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    input_tokens: Tokens
    output_tokens: Tokens | None = None
    channel_gain: Annotated[float, Field(gt=0)] = TYPICAL_GAIN  # linear, not dB
    power_w: Annotated[float, Field(gt=0)] = POWER_W
    arrival_s: Annotated[float, Field(ge=0)] = 0.0


def column(tasks: Sequence[Task], name: str) -> np.ndarray:
    return np.array([getattr(task, name) for task in tasks])


def generate(
    count: int,
    seed: int = 0,
    max_input: int = MAX_INPUT,
    max_output: int = MAX_OUTPUT,
    rate: float | None = None,
) -> list[Task]:
    """Draws tasks of uniform lengths. They arrive together, or as a Poisson stream of `rate` a second."""
    rng = np.random.default_rng(seed)
    inputs, outputs = (rng.integers(1, most + 1, count).tolist() for most in (max_input, max_output))
    gains = draw_gains(count, rng).tolist()
    arrivals = rng.exponential(1 / rate, count).cumsum().tolist() if rate else [0.0] * count
    return [
        Task(input_tokens=i, output_tokens=o, channel_gain=g, arrival_s=at)
        for i, o, g, at in zip(inputs, outputs, gains, arrivals, strict=True)
    ]
