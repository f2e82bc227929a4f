"""The simulator, which runs the live scheduler on a simulated clock."""

from policies.simulator.result import Result
from policies.simulator.simulation import simulate
from policies.simulator.stages import Span

__all__ = ["Result", "Span", "simulate"]
