"""What the stages' passes cost when they share a machine, and can lend each other their cores."""

from dataclasses import dataclass

from policies.costs.pass_cost import PassCost

_EFFICIENCY = 0.9  # of further cores, until it has been measured
_DRIFT = 0.003  # a call: a cost that is not in use forgets itself over some hundreds


@dataclass(frozen=True)
class CoreCosts:
    """One stage's."""

    beside: PassCost  # on its own cores, while the other stage may be working
    alone: PassCost  # on all of them
    speedup: float  # of the second over the first, as expected

    @classmethod
    def expected(cls, beside: PassCost, core_ratio: float) -> "CoreCosts":
        """Start-up is too busy a time to measure a pass on all cores, so that is learned in use."""
        speedup = 1 + _EFFICIENCY * (core_ratio - 1)
        return cls(
            beside, PassCost(beside.table / speedup, [rate / speedup for rate in beside.rates]), speedup
        )

    def of(self, alone: bool) -> PassCost:
        return self.alone if alone else self.beside

    def drift(self, alone: bool) -> None:
        """Call when one cost has learned. The other moves towards what that one implies, so that it follows
        the host's speed, and so that a poor spell does not rule it out for ever."""
        used, idle = self.of(alone), self.of(not alone)
        implied = self.speedup if alone else 1 / self.speedup
        idle.table += _DRIFT * (used.table * implied - idle.table)
        idle.rates = [
            old + _DRIFT * (new * implied - old) for old, new in zip(idle.rates, used.rates, strict=True)
        ]
