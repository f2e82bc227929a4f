"""The checks of a start, made in the test's own process."""

import os

from cluster.model_checks import check_models
from cluster.settings.loader import load_settings


def check(args):
    """Returns the settings, with the chosen draft, and the pair of models."""
    return check_models(load_settings(args, os.environ))[:2]
