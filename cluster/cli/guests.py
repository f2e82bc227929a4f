"""`tandem join` and `tandem invite`."""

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

from cluster.cli.output import errors, results
from deployments.guests.credentials import Credentials
from deployments.guests.invite import Invite, invitation
from inference.progress import print_reports
from protocol.files import read_text
from protocol.guests import DrafterStatus

_FIGURES_GAP_S, _NEWS_GAP_S = 10.0, 2.0  # between two lines: that say the same of the guest, and that don't
_MB = 2**20


def describe(standing: DrafterStatus) -> str:
    figures = [f"link {1000 * standing.link_s:.1f} ms"]
    if standing.tokens_per_s and standing.acceptance_rate is not None and standing.gain:
        figures += [
            f"{standing.tokens_per_s:.1f} tokens/s",
            f"{standing.acceptance_rate:.0%} of drafts accepted",
            f"{standing.gain:.2f}× the verifier alone",
        ]
    elif standing.expected_gain:
        figures.append(f"{standing.expected_gain:.2f}× the verifier alone, estimated")
    activity = f"Not drafting: {standing.idle_because}" if standing.idle_because else "Drafting"
    return f"{activity}. {', '.join(figures)}"


class _Terminal:
    def __init__(self) -> None:
        self._shown: DrafterStatus | None = None
        self._shown_at = -math.inf

    def say(self, text: str) -> None:
        self._shown = None
        results.print("".join(filter(str.isprintable, text)), soft_wrap=True)

    @contextmanager
    def downloading(self, done: int, total: int) -> Iterator[Callable[[int], None]]:
        self.say(
            f"Fetching the draft: {total / _MB:,.1f} MB"
            + f", of which {done / _MB:,.1f} are here" * bool(done)
        )
        columns = BarColumn(), DownloadColumn(binary_units=True), TransferSpeedColumn(), TimeRemainingColumn()
        with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
            yield partial(bar.advance, bar.add_task("", total=total, completed=done))

    def show(self, standing: DrafterStatus) -> None:
        is_news = not self._shown or self._shown.idle_because != standing.idle_because
        gap_s = _NEWS_GAP_S if is_news else math.inf if standing.idle_because else _FIGURES_GAP_S
        if time.monotonic() - self._shown_at >= gap_s:
            self.say(describe(standing))
            self._shown, self._shown_at = standing, time.monotonic()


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
    """Draft for another machine's Tandem, until Ctrl-C."""
    if not (text := read_text(file) if file else invite):
        raise ValueError("Give an invite: as the argument, in TANDEM_INVITE, or with --file.")
    given = Invite.read(text)
    from deployments.guests.guest import be_a_guest

    print_reports()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        be_a_guest(given, name or socket.gethostname(), threads, _Terminal())


def invite(
    revoke: Annotated[
        bool, Option("--revoke", help="Shut out all who have the invite, at once, and make a new one.")
    ] = False,
    port: Annotated[int | None, Option(help="Only that of this guest port.", show_default="all")] = None,
) -> None:
    """Print this machine's invite again, or revoke it."""
    keyrings = [keyring for keyring in Credentials.all() if not port or keyring == Credentials.of(port)]
    if not keyrings:
        wanted = f"invite for port {port}" if port else "invite"
        raise ValueError(f"This machine has no {wanted}. `tandem serve --invite` makes one.")
    for keyring in keyrings:
        current = keyring.issue(revoke=revoke)
        heading = f"Revoked. The new invite to {current.places}:" if revoke else f"To {current.places}:"
        results.print("\n".join([heading, *invitation(current)]), soft_wrap=True)
