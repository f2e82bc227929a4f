"""The wireless uplink: its channel model, and the bandwidth shares that end all uploads at once."""

from dataclasses import dataclass

import numpy as np

from policies.paper.models import System

POWER_W = 0.2
BANDWIDTH_HZ = 20e6
NOISE_W = 10 ** (-106 / 10) / 1000
PATH_LOSS = 1e-6  # g0
CELL_RADIUS_M = 400.0
# Stands in where a task has no gain: no fading, at the distance that halves the cell's area.
TYPICAL_GAIN = PATH_LOSS / (CELL_RADIUS_M**2 / 2)


def draw_gains(count: int, rng: np.random.Generator) -> np.ndarray:
    """g = g0 · ϱ / d², for users spread evenly over the cell under Rayleigh fading."""
    distance = np.maximum(CELL_RADIUS_M * np.sqrt(rng.random(count)), 1.0)
    return np.asarray(PATH_LOSS * rng.exponential(size=count) / distance**2)


@dataclass(frozen=True)
class Allocation:
    shares: np.ndarray  # w
    seconds: float  # T_com


def allocate(
    system: System,
    inputs: np.ndarray,
    gains: np.ndarray,
    powers: np.ndarray,
    bandwidth_hz: float = BANDWIDTH_HZ,
    uniform: bool = False,
) -> Allocation:
    bits = 16.0 * (system.draft.hidden + system.verify.hidden) * inputs
    with np.errstate(all="ignore"):
        alone = bits * np.log(2) / (bandwidth_hz * np.log1p(powers * gains / NOISE_W))
        shares = np.full(len(alone), 1 / len(alone)) if uniform else alone / alone.sum()
        seconds = float((alone / shares).max())
    if not np.isfinite(seconds):
        raise ValueError("A channel gain, power or bandwidth is too extreme to give an upload time.")
    return Allocation(shares, seconds)
