"""The entries of a cost profile for the machines that run layers of the verify model."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from policies.costs.split_cost import PartCost
from policies.paper.models import Shape
from protocol.layer_plan import HelperCosts, Machine, ranges, share_layers
from protocol.messages import LayersStatus

_NonNegative = Annotated[float, Field(ge=0)]
_Positive = Annotated[float, Field(gt=0)]
_Layer = Annotated[int, Field(ge=0)]
_FLOAT_BYTES = 4


class HelperProfile(BaseModel):
    """A machine that runs the first layers of prompts, ahead of the verifier."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    speed: _Positive  # Its speed on a layer, over the verifier's.
    link_s: _NonNegative
    bytes_per_s: _Positive
    max_layers: _Layer  # The planner may give it up to this many.
    kv_bytes: _NonNegative  # It returns this much for each token and layer,
    hidden_bytes: Annotated[int, Field(ge=1)]  # and this much for each token.

    @classmethod
    def measured(cls, costs: HelperCosts, max_layers: int) -> "HelperProfile":
        return cls(
            speed=costs.server_s / costs.helper_s,
            link_s=costs.round_trip_s,
            bytes_per_s=costs.bytes_per_s,
            max_layers=max_layers,
            kv_bytes=costs.kv_bytes,
            hidden_bytes=costs.hidden_bytes,
        )

    @classmethod
    def assumed(cls, shape: Shape, speed: float, link_s: float, bytes_per_s: float) -> "HelperProfile":
        """Returns a helper with room for any layers. Its KV has the paper's size, with no grouped heads."""
        return cls(
            speed=speed,
            link_s=link_s,
            bytes_per_s=bytes_per_s,
            max_layers=shape.layers - 1,
            kv_bytes=shape.kv_token_bytes / shape.layers,
            hidden_bytes=_FLOAT_BYTES * shape.hidden,
        )

    def costs(self, layers: int, row_s: float) -> HelperCosts:
        """Returns its costs beside a verifier that takes `row_s` for a token in all of its layers."""
        server_s = row_s / layers
        helper_s = server_s / self.speed
        return HelperCosts(
            layers, server_s, helper_s, self.kv_bytes, self.hidden_bytes, self.bytes_per_s, self.link_s
        )


class PartProfile(BaseModel):
    """One part of a split verifier. The last part is the verifier's own machine."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    first_layer: _Layer
    end_layer: _Layer
    speed: _Positive  # Its speed on a layer, over the verifier's.
    link_s: _NonNegative

    def cost(self, layers: int) -> PartCost:
        """Returns its cost as a part of a model that has this many layers."""
        return PartCost((self.end_layer - self.first_layer) / layers / self.speed, self.link_s)


def measured_parts(parts: Sequence[LayersStatus]) -> list[PartProfile]:
    """Returns the profiles of running parts. All have run the same passes, so busy times give the speeds."""
    layer_s = [part.busy_s / (part.end_layer - part.first_layer) for part in parts]
    return [
        PartProfile(
            first_layer=part.first_layer,
            end_layer=part.end_layer,
            speed=layer_s[-1] / own_s if all(layer_s) else 1.0,
            link_s=part.link_s,
        )
        for part, own_s in zip(parts, layer_s, strict=True)
    ]


class PartMachine(NamedTuple):
    """A machine that has yet to be given its layers."""

    speed: float = 1.0
    link_s: float = 0.0


def planned_parts(layers: int, machines: Sequence[PartMachine]) -> list[PartProfile]:
    """Shares the layers out as the server would, if all layers had one size and memory were no limit."""
    unlimited = [Machine(memory_bytes=layers, layer_s=1 / machine.speed) for machine in machines]
    bounds = share_layers(range(1, layers), layers, lambda first, end: end - first, unlimited)
    if not bounds:
        raise ValueError(f"The verify model has {layers} layers, which is too few for {len(machines)} parts.")
    return [
        PartProfile(first_layer=held.start, end_layer=held.stop, speed=machine.speed, link_s=machine.link_s)
        for held, machine in zip(ranges(bounds), machines, strict=True)
    ]
