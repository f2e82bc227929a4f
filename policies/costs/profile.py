"""A cost profile: all that the simulator needs to know about a lane's machines."""

import json
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from policies.costs.machines import HelperProfile, PartProfile
from policies.costs.pass_cost import KNOTS, PassCost
from policies.costs.split_cost import whole_cost
from policies.paper.models import Runtime, Shape, System
from protocol.files import read_text
from protocol.messages import Capacity

# Version 2 added `more_drafters`, and version 3 `helpers` and `parts`. A profile is written in the lowest
# version that can hold it, so that older releases still read it.
VERSION = 3
UNLIMITED = Capacity(2**40, 1, 2**40)
Seconds = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Probability = Annotated[float, Field(ge=0, le=1)]


class StageProfile(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    model: str
    shape: Shape
    # These two are the `table` and the `rates` of a PassCost.
    pass_s: Annotated[
        list[Annotated[float, Field(gt=0)]], Field(min_length=len(KNOTS), max_length=len(KNOTS))
    ]
    rates_s: tuple[Seconds, Seconds, Seconds]
    link_s: Seconds
    blocks: Count
    block_size: Count
    context: Count
    forks: bool = False

    @classmethod
    def of(
        cls, model: str, shape: Shape, cost: PassCost, link_s: float, capacity: Capacity
    ) -> "StageProfile":
        return cls.model_validate(
            {
                "model": model,
                "shape": shape,
                "pass_s": cost.table.tolist(),
                "rates_s": cost.rates,
                "link_s": link_s,
                "blocks": capacity.blocks,
                "block_size": capacity.block_size,
                "context": capacity.context,
                "forks": capacity.forks,
            }
        )

    def cost(self) -> PassCost:
        return PassCost(self.pass_s, self.rates_s)

    def elsewhere(self, speed: float, link_s: float) -> "StageProfile":
        """Returns the profile of the same model on a machine that is `speed` times as fast."""
        cost = PassCost(self.pass_s, self.rates_s)
        cost.scale(1 / speed)
        return self.of(self.model, self.shape, cost, link_s, self.capacity())

    def unsplit(self, parts: list[PartProfile]) -> "StageProfile":
        """Returns the profile on one machine of a verifier that was measured through these parts."""
        cost = whole_cost(self.cost(), [part.cost(self.shape.layers) for part in parts])
        return self.of(self.model, self.shape, cost, self.link_s, self.capacity())

    def capacity(self) -> Capacity:
        return Capacity(self.blocks, self.block_size, self.context, self.forks)


class Profile(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    version: Literal[1, 2, 3] = 1
    draft: StageProfile
    verify: StageProfile  # These are the costs of the whole model on one machine, with no helper.
    acceptance: Probability
    chances: list[Probability] = []  # A recorded run of the drafter's confidences in its tokens.
    forks: list[list[Probability]] = []  # Its confidences in the alternatives to each of those.
    contention: Annotated[float, Field(ge=0, lt=1)] = 0.0
    max_length: Annotated[int, Field(ge=1, le=32)] = 10
    more_drafters: list[StageProfile] = Field(default=[], exclude_if=lambda drafters: not drafters)
    helpers: list[HelperProfile] = Field(default=[], exclude_if=lambda helpers: not helpers)
    parts: list[PartProfile] = Field(default=[], exclude_if=lambda parts: not parts)

    @model_validator(mode="after")
    def _check_parts(self) -> "Profile":
        if not self.parts:
            return self
        if self.helpers:
            raise ValueError("a split verifier has no helpers")
        layers = self.verify.shape.layers
        bounds = [0, *(part.end_layer for part in self.parts)]
        are_adjacent = [part.first_layer for part in self.parts] == bounds[:-1]
        if not (are_adjacent and bounds == sorted(set(bounds)) and bounds[-1] == layers):
            raise ValueError(f"the parts must hold each of the {layers} layers once, in order")
        return self

    @classmethod
    def preset(cls, draft: str, verify: str, acceptance: float) -> "Profile":
        """Returns the paper's hardware. The paper limits only the drafter's memory, and neglects the link."""
        system = System.preset(draft, verify)
        if (tokens := int(system.kv_tokens)) < 1:
            raise ValueError(f"The weights of {draft} alone do not fit in the SBS's memory.")

        def stage(name: str, shape: Shape, runtime: Runtime, capacity: Capacity) -> StageProfile:
            return StageProfile.of(name, shape, PassCost.linear(shape, runtime), 0.0, capacity)

        return cls(
            draft=stage(draft, system.draft, system.draft_runtime, Capacity(tokens, 1, tokens)),
            verify=stage(verify, system.verify, system.verify_runtime, UNLIMITED),
            acceptance=acceptance,
        )

    @classmethod
    def load(cls, file: Path) -> "Profile":
        return cls.parse(read_text(file), str(file))

    @classmethod
    def parse(cls, text: str, source: str) -> "Profile":
        """Reads a profile's JSON. `source` names it in error messages."""
        try:
            fields = json.loads(text)
            if isinstance(fields, dict) and isinstance(refusal := fields.get("error"), dict):
                raise ValueError(
                    f"{source} holds a server's error, and no profile: {refusal.get('message')!r}. "
                    "Give --profile the server's URL, with --api-key if it has keys."
                )
            if isinstance(fields, dict) and (version := fields.get("version")) not in range(1, VERSION + 1):
                raise ValueError(
                    f"{source} has format version {version}; this release reads up to {VERSION}."
                )
            return cls.model_validate(fields)
        except (json.JSONDecodeError, ValidationError) as error:
            raise ValueError(f"{source} is not a cost profile: {error}") from None
