"""Runs the cluster for `tandem serve`. It shows progress and a summary, and hides Ray's own output."""

import io
import logging
import os
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, suppress
from typing import Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from cluster.checking import Checking
from cluster.console.signals import on_stop
from cluster.settings.schema import Settings, SettingsError
from deployments.api.access import AccessError
from inference.heap import trim_heap
from inference.models.errors import ModelError
from inference.progress import MARK

_PROGRESS_INTERVAL_S = 10.0  # Without a terminal to redraw, a line of progress is printed this often.
_REPORT_LIFE_S = 3.0  # An activity that goes on reports every second.
_APPLICATION = "default"  # `serve run` uses this name too, so either command replaces the other's server.


class _ProgressFilter(io.StringIO):
    """Replaces stdout and stderr while Ray writes to them. It keeps only the replicas' progress reports."""

    def __init__(self, on_report: Callable[[str], None]) -> None:
        super().__init__()
        self._on_report = on_report

    def write(self, text: str) -> int:
        for report in re.findall(f"{MARK}([^\n\x1b]*)", text):
            self._on_report(report)
        return len(text)


class _Terminal:
    """Always shows Tandem's own lines. Without --verbose, it hides Ray's during the start and the stop."""

    def __init__(self, verbose: bool) -> None:
        self.verbose = verbose
        self.log_level = "INFO" if verbose else "ERROR"
        self._console = Console(file=sys.stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._real_streams = sys.stdout, sys.stderr
        self._spinner: Progress | None = None
        self._reported_at = time.monotonic()
        # The latest report of each activity, which is its first word, with the time at which it goes stale.
        self._reports: dict[str, tuple[str, float]] = {}

    def say(self, text: str) -> None:
        self._console.print(text)

    @contextmanager
    def step(self, text: str) -> Iterator[None]:
        """Shows a step of the start or the stop. On a terminal, it has a spinner while the block runs."""
        if self.verbose or not self._console.is_terminal:
            self.say(text)
            yield
            return
        columns = (
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
            TextColumn("{task.fields[report]}", markup=False),
        )
        spinner = Progress(*columns, console=self._console, redirect_stdout=False, redirect_stderr=False)
        with spinner:
            task = spinner.add_task(text, total=None, report="")
            self._spinner = spinner
            yield
            self._spinner = None
            spinner.update(task, report="")

    def hide_rays_output(self) -> None:
        if not self.verbose:
            sys.stdout = sys.stderr = _ProgressFilter(self._show_progress)
            logging.disable(logging.CRITICAL)

    def show_rays_output(self) -> None:
        sys.stdout, sys.stderr = self._real_streams
        if isinstance(sys.stdout, io.TextIOWrapper):  # A file or a journal would otherwise get lines late.
            sys.stdout.reconfigure(line_buffering=True)
        logging.disable(logging.NOTSET)

    def _show_progress(self, report: str) -> None:
        """Shows a report beside those of any other activities, such as rounding and compiling."""
        now = time.monotonic()
        self._reports[report.partition(" ")[0]] = report, now + _REPORT_LIFE_S
        text = "; ".join(latest for latest, stale_at in self._reports.values() if now < stale_at)
        if spinner := self._spinner:
            spinner.update(spinner.task_ids[0], report=text)
        elif time.monotonic() > self._reported_at + _PROGRESS_INTERVAL_S:
            self._reported_at = time.monotonic()
            self.say(f"  {text}")


def _failure_cause(failure: RuntimeError) -> str:
    """Returns the last error in the replicas' tracebacks. Serve's own error only names the deployments."""
    from ray import serve

    application = serve.status().applications.get(_APPLICATION)
    deployments = application.deployments if application else {}
    tracebacks = "\n".join(deployment.message for deployment in deployments.values())
    errors = re.findall(r"^[\w.]*(?:Error|Exception|Changed): (?!Traceback)(.*)", tracebacks, re.MULTILINE)
    return f"{errors[-1] if errors else failure} (--verbose shows Ray's logs.)"


def _deploy(args: dict[str, Any], address: str | None, terminal: _Terminal) -> tuple[Settings, str]:
    """Starts the cluster. Returns the settings and the summary, once it answers."""
    with terminal.step("Checking the models"):
        checking = Checking(args, starts_ray=not address)
        os.environ.setdefault("RAY_DEDUP_LOGS", "0")  # Ray would hold back two stages' similar reports.
        # These imports take seconds, so they come while the models are being checked.
        from ray import serve
        from ray._private import ray_constants

        from cluster import builder
        from cluster.console import serve_run
        from cluster.console.ray_probe import resolved
        from cluster.console.summary import await_health, summary
        from cluster.local_ray import PACKAGE_ROOT

        models = checking.result()
    settings, pair = models.settings, models.pair
    if models.choice:
        terminal.say(models.choice)
    terminal.hide_rays_output()
    if not terminal.verbose:
        # Ray would put a prefix on each line of the request log. It reads this flag when it connects.
        ray_constants.RAY_DISABLE_WORKER_LOG_PREFIX = True
    logging_config = {"log_level": terminal.log_level}
    with terminal.step(f"Joining Ray at {resolved(address)}" if address else "Starting Ray"):
        with chdir(PACKAGE_ROOT):
            settings = serve_run.start_ray(settings, address)
        application = builder.application_for(models._replace(settings=settings), terminal.log_level)
        serve_run.start_http(settings, logging_config=logging_config)
    with terminal.step("Loading the models"):
        try:
            serve.run(application, name=_APPLICATION, logging_config=logging_config)
        except BaseException as failure:
            cause = _failure_cause(failure) if isinstance(failure, RuntimeError) else None
            # A cluster that was only joined would otherwise go on trying to start the application.
            serve.delete(_APPLICATION, _blocking=False)
            if cause:
                raise ModelError(cause) from None
            raise
        await_health(settings, terminal.say)
        return settings, summary(settings, pair)


def _drain(terminal: _Terminal, drain_s: float) -> None:
    from cluster.console.draining import drain

    terminal.hide_rays_output()
    with terminal.step("Letting open streams finish; Ctrl-C again ends them"):
        drain(_APPLICATION, drain_s)


def run(args: dict[str, Any], address: str | None, verbose: bool) -> int:
    """Serves until Ctrl-C or SIGTERM, and returns the exit status."""
    terminal = _Terminal(verbose)
    on_stop()
    try:
        settings, summary = _deploy(args, address or os.environ.get("RAY_ADDRESS"), terminal)
        with suppress(KeyboardInterrupt):
            terminal.show_rays_output()
            print(summary, flush=True)
            trim_heap()
            while True:
                signal.pause()
        _drain(terminal, settings.drain_s)
    except KeyboardInterrupt:
        pass
    except (SettingsError, AccessError, ModelError, ConnectionError, ChildProcessError) as error:
        terminal.say(f"Tandem can't start. {error}")
        return 1
    except BaseException:
        terminal.show_rays_output()
        raise
    terminal.say("Tandem has stopped.")
    return 0
