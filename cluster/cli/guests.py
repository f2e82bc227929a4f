"""`tandem join`, which runs a guest, and `tandem invite`, which prints or revokes a server's invite."""

import math
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated

from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn, TransferSpeedColumn
from typer import Argument, Option

from cluster.addresses import own_addresses
from cluster.cli.output import errors, results
from deployments.guests.credentials import Credentials
from deployments.guests.invite import Invite, invitation
from inference.progress import print_reports
from protocol.files import read_text
from protocol.guests import DrafterStatus
from protocol.messages import LayersStatus

# A guest prints its status at most this often: when its activity has changed, and when only its figures have.
_CHANGE_INTERVAL_S = 2.0
_FIGURES_INTERVAL_S = 10.0
_MB = 2**20


def _drafting_line(status: DrafterStatus) -> str:
    figures = [f"link {1000 * status.link_s:.1f} ms"]
    if status.tokens_per_s and status.acceptance_rate is not None and status.gain:
        figures += [
            f"{status.tokens_per_s:.1f} tokens/s",
            f"acceptance rate {status.acceptance_rate:.2f}",
            f"{status.gain:.2f}× the server alone",
        ]
    elif status.expected_gain:
        figures.append(f"{status.expected_gain:.2f}× the server alone, estimated")
    activity = f"Not drafting: {status.idle_because}" if status.idle_because else "Drafting"
    return f"{activity}. {', '.join(figures)}"


def _layers_line(status: LayersStatus) -> str:
    verb = "Holding part of the model" if status.is_part else "Reading prompts"
    activity = f"Not running layers: {status.idle_because}" if status.idle_because else verb
    if status.end_layer == status.first_layer:
        return f"{activity}."
    figures = [
        f"Layers {status.first_layer} to {status.end_layer - 1} of {status.layers}",
        f"busy {status.busy_s:,.0f} s",
        f"idle {status.idle_s:,.0f} s",
    ]
    if status.gain:
        measure = "the speed of one machine with room for it all" if status.is_part else "the server alone"
        figures.append(f"{status.gain:.2f}× {measure}")
    elif status.expected_gain:
        figures.append(f"{status.expected_gain:.2f}× the server alone on a long prompt, estimated")
    return f"{activity}. {', '.join(figures)}"


class _Terminal:
    """Shows a guest's messages, its download and its status."""

    def __init__(self) -> None:
        # For each kind of status: the reason for being idle that was shown last, and when that was.
        self._idle_because: dict[type, str | None] = {}
        self._shown_at: dict[type, float] = {}

    def say(self, text: str) -> None:
        self._idle_because.clear()
        self._print(text)

    def _print(self, text: str) -> None:
        results.print("".join(filter(str.isprintable, text)), soft_wrap=True)

    @contextmanager
    def downloading(self, what: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
        """Shows a progress bar, and yields the function that advances it by a number of bytes."""
        line = f"Fetching {what}: {total / _MB:,.1f} MB"
        if done:
            line += f", of which {done / _MB:,.1f} are here"
        self.say(line)
        columns = BarColumn(), DownloadColumn(binary_units=True), TransferSpeedColumn(), TimeRemainingColumn()
        with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
            yield partial(bar.advance, bar.add_task("", total=total, completed=done))

    def show(self, status: DrafterStatus | LayersStatus) -> None:
        """Prints the status if a line is due. A guest that stays idle for one reason says so only once."""
        kind = type(status)
        if kind not in self._idle_because or self._idle_because[kind] != status.idle_because:
            interval_s = _CHANGE_INTERVAL_S
        elif status.idle_because:
            return
        else:
            interval_s = _FIGURES_INTERVAL_S
        if time.monotonic() - self._shown_at.get(kind, -math.inf) >= interval_s:
            self._print(_layers_line(status) if isinstance(status, LayersStatus) else _drafting_line(status))
            self._idle_because[kind] = status.idle_because
            self._shown_at[kind] = time.monotonic()


def join(
    invite: Annotated[
        str | None, Argument(envvar="TANDEM_INVITE", help="What `tandem serve --invite` printed.")
    ] = None,
    file: Annotated[
        Path | None, Option(help="Read the invite from here, so that `ps` does not show it.")
    ] = None,
    threads: Annotated[int | None, Option(min=1, show_default="one a core")] = None,
    name: Annotated[
        str | None, Option(help="What the server calls this machine.", show_default="its host name")
    ] = None,
) -> None:
    """Work for another machine's Tandem, until Ctrl-C."""
    text = read_text(file) if file else invite
    if not text:
        raise ValueError("Give an invite: as the argument, in TANDEM_INVITE, or with --file.")
    parsed_invite = Invite.read(text)
    from deployments.guests.guest import run_guest

    print_reports()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        run_guest(parsed_invite, name or socket.gethostname(), threads, _Terminal())


def _is_listening(port: int) -> bool:
    """Returns whether any of this machine's addresses takes connections at a port."""
    for address in ("127.0.0.1", *own_addresses()):
        with suppress(OSError), socket.create_connection((address, port), timeout=1):
            return True
    return False


def invite(
    revoke: Annotated[
        bool, Option("--revoke", help="Shut out all who have the invite, at once, and make a new one.")
    ] = False,
    port: Annotated[int | None, Option(help="Only that of this guest port.", show_default="all")] = None,
) -> None:
    """Print this machine's invite again, or revoke it."""
    selected = [
        credentials for credentials in Credentials.all() if not port or credentials == Credentials.of(port)
    ]
    if not selected:
        missing = f"invite for port {port}" if port else "invite"
        raise ValueError(f"This machine has no {missing}. `tandem serve --invite` makes one.")
    for credentials in selected:
        current = credentials.issue(revoke=revoke)
        heading = f"Revoked. The new invite to {current.places}:" if revoke else f"To {current.places}:"
        lines = [heading, *invitation(current)]
        if current.trusted:
            lines += ["To let a machine only draft:", f"  tandem join {credentials.drafting_invite()}"]
        if not _is_listening(credentials.port):
            lines.append(
                f"No server listens for guests on port {credentials.port} now, so this invite works "
                "only once `tandem serve --invite` runs."
            )
        results.print("\n".join(lines), soft_wrap=True)
