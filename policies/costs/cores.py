"""What a stage's passes cost when it shares a machine with the other stage, and can borrow its cores."""

from dataclasses import dataclass

from policies.costs.pass_cost import PassCost

# Until it has been measured, a further core is taken to add this much of a core. It is on the high side, so
# that taking turns gets tried.
_EFFICIENCY = 0.9
_DRIFT = 0.003  # A cost that is not in use forgets its own measurements over 330 calls, or about ten answers.


@dataclass(frozen=True)
class CoreCosts:
    beside: PassCost  # The stage has its own cores, while the other stage may be working.
    alone: PassCost  # The stage has all the cores.
    speedup: float  # The second is expected to be this many times as fast as the first.

    @classmethod
    def expected(cls, beside: PassCost, core_ratio: float) -> "CoreCosts":
        """Guesses the cost on all cores. It is learned in use, as start-up is too busy to measure it."""
        speedup = 1 + _EFFICIENCY * (core_ratio - 1)
        alone = PassCost(beside.table / speedup, [rate / speedup for rate in beside.rates])
        return cls(beside, alone, speedup)

    def of(self, alone: bool) -> PassCost:
        return self.alone if alone else self.beside

    def drift(self, alone: bool) -> None:
        """Moves the cost that is not in use towards what the one that has just learned implies.

        So it follows the host's speed, and one poor spell does not rule it out for ever.
        """
        used, unused = self.of(alone), self.of(not alone)
        factor = self.speedup if alone else 1 / self.speedup
        unused.table += _DRIFT * (used.table * factor - unused.table)
        unused.rates = [
            old + _DRIFT * (new * factor - old) for old, new in zip(unused.rates, used.rates, strict=True)
        ]
