"""Cost profiles of a server with one core, alone and with other machines that run its layers."""

import numpy as np

from policies.costs.machines import HelperProfile, planned_parts
from policies.costs.pass_cost import KNOTS
from policies.costs.profile import Profile
from policies.paper.models import PAIRS, Shape

SHAPE = Shape(24, 2048, 8192)  # This is SmolLM2 1.7B's.


def cpu_server():
    """Returns a verifier that reads 62 tokens a second. Reading its weights takes 60 ms in any pass."""
    profile = Profile.preset(*PAIRS[0], 0.7)
    profile.verify.shape = SHAPE
    profile.verify.pass_s = np.maximum(0.06 + 0.002 * KNOTS, 0.016 * KNOTS).tolist()
    profile.verify.rates_s = (0.0, 0.0, 0.0)
    profile.draft.pass_s = (0.005 + 0.001 * KNOTS).tolist()
    return profile


def helper(speed=1.0, link_s=0.005, mbit=1000):
    return HelperProfile.assumed(SHAPE, speed, link_s, mbit * 1e6 / 8)


def with_helpers(*helpers):
    return cpu_server().model_copy(update={"version": 3, "helpers": list(helpers)})


def with_parts(*machines):
    return cpu_server().model_copy(update={"version": 3, "parts": planned_parts(SHAPE.layers, machines)})
