"""Learns how much a drafter slows the verifier by working at the same time."""

MAX_CONTENTION = 0.9  # At 1, a pass that is wholly shared would seem to have taken no time of its own.
# The means follow the host's speed, and span ten passes. The slope changes little, and spans 200.
_MEAN_SMOOTHING = 0.1
_SLOPE_DECAY = 0.995
# One disturbed pass must not decide the slope, so both variables are clipped. They are in predicted passes.
_MAX_SHARED = 1.5
_MAX_TIME = 2.0


class Contention:
    """`rate` is the seconds that the verifier loses for each second that the drafter works beside it.

    It is 0 between two machines. On one machine, the stages share the memory's bandwidth.
    """

    def __init__(self, rate: float = 0.0) -> None:
        self.assume(rate)

    def assume(self, rate: float) -> None:
        """Starts again from this estimate."""
        self.rate = self._prior = rate
        self._mean_x = self._mean_y = 0.0
        self._sum_xx = self._sum_xy = 0.0

    def learn(self, predicted_s: float, shared_s: float, seconds: float) -> float:
        """Learns from one pass, and returns the time that it would have taken alone.

        The rate is the slope of a regression of the pass's delay y on its shared time x. The prior counts as
        one observation at x = 1, so rate = (Σ xy + prior) / (Σ x² + 1), with both sums about the means.
        """
        dx = min(shared_s / predicted_s, _MAX_SHARED) - self._mean_x
        dy = min(seconds / predicted_s, _MAX_TIME) - 1 - self._mean_y
        self._mean_x += _MEAN_SMOOTHING * dx
        self._mean_y += _MEAN_SMOOTHING * dy
        self._sum_xx = _SLOPE_DECAY * self._sum_xx + dx * dx
        self._sum_xy = _SLOPE_DECAY * self._sum_xy + dx * dy
        slope = (self._sum_xy + self._prior) / (self._sum_xx + 1)
        self.rate = min(max(slope, 0.0), MAX_CONTENTION)
        return seconds - self.rate * min(shared_s, seconds)
