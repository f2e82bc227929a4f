"""Runs the cluster in a terminal, for `tandem serve`: progress, one summary, and a quiet end."""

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

from cluster.console.signals import on_stop
from cluster.settings.schema import Settings, SettingsError
from deployments.api.access import AccessError
from inference.models.errors import ModelError
from inference.progress import MARK

_LOGGED_REPORT_S = 10.0  # between two lines of progress, where there is no terminal to redraw one in
_APPLICATION = "default"  # as `serve run` names it, so that either command replaces the other's


class _Sieve(io.StringIO):
    """Stands in for the terminal while Ray would write to it, and passes on reports of progress."""

    def __init__(self, on_report: Callable[[str], None]) -> None:
        super().__init__()
        self._on_report = on_report

    def write(self, text: str) -> int:
        if reports := re.findall(f"{MARK}([^\n\x1b]*)", text):
            self._on_report(reports[-1])
        return len(text)


class _Terminal:
    """Shows our own lines always. Unless asked for, Ray's are hidden while it starts and stops."""

    def __init__(self, verbose: bool) -> None:
        self.verbose, self.log_level = verbose, "INFO" if verbose else "ERROR"
        self._console = Console(file=sys.stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._streams = sys.stdout, sys.stderr
        self._bar: Progress | None = None
        self._reported_at = time.monotonic()

    def _report(self, text: str) -> None:
        if bar := self._bar:
            bar.update(bar.task_ids[0], report=text)
        elif time.monotonic() > self._reported_at + _LOGGED_REPORT_S:
            self._reported_at = time.monotonic()
            self.say(f"  {text}")

    def say(self, text: str) -> None:
        self._console.print(text)

    @contextmanager
    def step(self, text: str) -> Iterator[None]:
        if self._console.is_terminal and not self.verbose:
            label, report = (
                TextColumn(f"{{task.{each}}}", markup=False) for each in ("description", "fields[report]")
            )
            columns = SpinnerColumn(), label, TimeElapsedColumn(), report
            with Progress(
                *columns, console=self._console, redirect_stdout=False, redirect_stderr=False
            ) as bar:
                task, self._bar = bar.add_task(text, total=None, report=""), bar
                yield
                self._bar = None
                bar.update(task, report="")
        else:
            self.say(text)
            yield

    def hide_rays_output(self) -> None:
        if not self.verbose:
            sys.stdout = sys.stderr = _Sieve(self._report)
            logging.disable(logging.CRITICAL)

    def show_rays_output(self) -> None:
        sys.stdout, sys.stderr = self._streams
        if isinstance(sys.stdout, io.TextIOWrapper):  # or a file or a journal would get those lines late
            sys.stdout.reconfigure(line_buffering=True)
        logging.disable(logging.NOTSET)


def _cause(failure: RuntimeError) -> str:
    """Serve only says which deployments failed. The last error in a replica's traceback says why."""
    from ray import serve

    application = serve.status().applications.get(_APPLICATION)
    messages = "\n".join(each.message for each in application.deployments.values()) if application else ""
    errors = re.findall(r"^[\w.]*(?:Error|Exception|Changed): (?!Traceback)(.*)", messages, re.MULTILINE)
    return f"{errors[-1] if errors else failure} (--verbose shows Ray's logs.)"


def _deploy(args: dict[str, Any], address: str | None, terminal: _Terminal) -> tuple[Settings, str]:
    """Returns the settings and the summary, once the cluster answers."""
    with terminal.step("Checking the models"):
        from ray import serve
        from ray._private import ray_constants

        from cluster import builder
        from cluster.console import serve_run
        from cluster.console.ray_probe import resolved
        from cluster.console.summary import await_health, summary
        from cluster.local_ray import PACKAGE_ROOT

        settings, pair = builder.check(args)
    terminal.hide_rays_output()
    # A request's line is to stay as it was written. Ray reads this as it connects.
    ray_constants.RAY_DISABLE_WORKER_LOG_PREFIX |= not terminal.verbose
    logs = {"log_level": terminal.log_level}
    with terminal.step(f"Joining Ray at {resolved(address)}" if address else "Starting Ray"):
        with chdir(PACKAGE_ROOT):
            serve_run.start_ray(settings, address)
        application = builder.application_for(settings, pair, terminal.log_level)
        serve_run.start_http(settings, logging_config=logs)
    with terminal.step("Loading the models"):
        try:
            serve.run(application, name=_APPLICATION, logging_config=logs)
        except BaseException as failure:
            cause = _cause(failure) if isinstance(failure, RuntimeError) else None
            serve.delete(_APPLICATION, _blocking=False)  # or a cluster that we joined would go on trying
            if cause:
                raise ModelError(cause) from None
            raise
        await_health(settings)
        return settings, summary(settings, pair)


def _drain(terminal: _Terminal, drain_s: float) -> None:
    from cluster.console.draining import drain

    terminal.hide_rays_output()
    with terminal.step("Letting open streams finish; Ctrl-C again ends them"):
        drain(_APPLICATION, drain_s)


def run(args: dict[str, Any], address: str | None, verbose: bool) -> int:
    """Returns the exit status."""
    terminal = _Terminal(verbose)
    on_stop()
    try:
        settings, text = _deploy(args, address or os.environ.get("RAY_ADDRESS"), terminal)
        with suppress(KeyboardInterrupt):
            terminal.show_rays_output()
            print(text, flush=True)
            while True:
                signal.pause()
        _drain(terminal, settings.drain_s)
    except KeyboardInterrupt:
        pass
    except (SettingsError, AccessError, ModelError, ConnectionError) as error:
        terminal.say(f"Tandem can't start. {error}")
        return 1
    except BaseException:
        terminal.show_rays_output()
        raise
    terminal.say("Tandem has stopped.")
    return 0
