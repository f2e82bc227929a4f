"""A planning problem as `tandem plan` and `POST /plan` take it, and their common answer."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from policies.names import PolicyName
from policies.paper.models import MAX_LENGTH, MAX_OUTPUT, SBS_MEMORY, System
from policies.paper.plan import plan
from policies.paper.uplink import BANDWIDTH_HZ, allocate
from policies.tasks.task import Task, column


class Answer(BaseModel):
    policy: str
    speculation_length: int
    batches: list[list[int]]
    bandwidth_shares: list[float]  # for a radio scheduler to apply; Tandem drives no radio
    inference_s: float
    communication_s: float


class Problem(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    tasks: Annotated[list[Task], Field(min_length=1, fail_fast=True)]
    draft: str = "llama-1.1b"
    verify: str = "llama-7b"
    acceptance: Annotated[float, Field(ge=0, le=1)] = 0.8
    max_output: Annotated[int, Field(ge=1, le=16_384)] = MAX_OUTPUT
    policy: PolicyName = "paper"
    length: Annotated[int, Field(ge=0, le=32)] | None = None
    max_length: Annotated[int, Field(ge=1, le=32)] = MAX_LENGTH
    memory_gb: Annotated[float, Field(gt=0, le=1e6)] = SBS_MEMORY / 1e9
    bandwidth_mhz: Annotated[float, Field(gt=0, le=1e6)] = BANDWIDTH_HZ / 1e6
    uniform_bandwidth: bool = False

    def solve(self) -> Answer:
        system = System.preset(self.draft, self.verify, self.memory_gb * 1e9)
        inputs, gains, powers = (
            column(self.tasks, name) for name in ("input_tokens", "channel_gain", "power_w")
        )
        uplink = allocate(system, inputs, gains, powers, self.bandwidth_mhz * 1e6, self.uniform_bandwidth)
        best = plan(
            system,
            inputs,
            self.acceptance,
            self.policy,
            max_output=self.max_output,
            length=self.length,
            max_length=self.max_length,
        )
        return Answer(
            policy=self.policy,
            speculation_length=best.speculation_length,
            batches=best.batches,
            bandwidth_shares=uplink.shares.tolist(),
            inference_s=best.inference_s(),
            communication_s=uplink.seconds,
        )
