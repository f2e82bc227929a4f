"""The first step of a start: it reads the settings, and checks the models while the kernels begin to compile.

The models are checked in a child process. That imports transformers and torch, whose 400 MB this process
would otherwise keep for as long as the server runs.
"""

import os
from typing import TYPE_CHECKING, Any

from cluster.kernel_groups import start_engine_kernels, start_stage_kernels
from cluster.settings.loader import load_settings
from inference.kernels.cache_keys import keep_kernels
from inference.models.sources.housekeeping import prune
from inference.subprocesses import Call

if TYPE_CHECKING:
    from cluster.model_checks import CheckedModels


class Checking:
    """Makes every check that needs no Ray. The caller is free to import Ray meanwhile."""

    def __init__(self, args: dict[str, Any], starts_ray: bool) -> None:
        """`starts_ray` says that the stages will run on this machine, in a private Ray."""
        self.settings = load_settings(args, os.environ)
        self.settings.access.current_keys()
        if self.settings.host:
            self.settings.access.check_listening_on(self.settings.host)
        keep_kernels()
        prune()
        self._starts_ray = starts_ray
        self._call = Call("cluster.model_checks:check_models", self.settings)
        if starts_ray:
            start_stage_kernels()

    def result(self) -> "CheckedModels":
        """Waits for the checks. Raises ModelError or SettingsError if the models can't run."""
        models: CheckedModels = self._call.result()
        if self._starts_ray:
            start_engine_kernels(models.settings, models.pair)
        return models
