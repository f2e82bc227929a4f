"""Starts a server that invites guests, and the guests that join it."""

import contextlib
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.contest import Run
from benchmarks.loads import Load
from benchmarks.second_machine import SERVER_ADDRESS, SERVER_CORES, SecondMachine
from benchmarks.servers import BIN, Program, Server, free_port, others_paused, tandem
from inference.models.sources.cache_index import cache_root

TRUSTED = "guests.trusted=true"


@contextlib.contextmanager
def inviting(settings: Sequence[str], address: str, cores: Sequence[int]) -> Iterator[tuple[Server, str]]:
    """Starts a server whose guests connect to this address. Yields it with its invite."""
    guests = ["guests.invite=true", f"guests.port={free_port()}", f"guests.addresses={address}"]
    with (
        tempfile.TemporaryDirectory() as state,
        mock.patch.dict(os.environ, XDG_STATE_HOME=state),
        tandem(*settings, *guests, cores=cores) as server,
    ):
        printed = subprocess.check_output([BIN / "tandem", "invite"], text=True)
        yield server, re.findall(r"tandem join (\S+)", printed)[0]


def join_command(invite: str, name: str, cache: Path) -> list[object]:
    """Returns the command of a guest with a cache of its own. It shares only our compiled kernels."""
    kernels = cache / "tandem/kernels"
    if not kernels.is_symlink():
        kernels.parent.mkdir(parents=True, exist_ok=True)
        kernels.symlink_to(cache_root() / "kernels")
    return ["env", f"XDG_CACHE_HOME={cache}", BIN / "tandem", "join", invite, "--name", name]


def ready_helpers(server: Server) -> list[dict[str, Any]]:
    """Returns the entries in `/status` of the helpers that have been loaded, timed and checked."""
    return [helper for helper in server.stages()["helpers"] if helper["expected_gain"]]


@dataclass
class ServerWithGuest:
    server: Server
    guest: Program
    machine: SecondMachine

    def drafter(self) -> dict[str, Any]:
        """Returns the guest's entry among the drafters in `/status`, which is empty until it has joined."""
        return next((drafter for drafter in self.server.stages()["draft"] if drafter["guest"]), {})

    def helper(self) -> dict[str, Any]:
        """Returns the guest's entry among the helpers in `/status`, which is empty until it is ready."""
        return next(iter(ready_helpers(self.server)), {})

    def run(self, load: Load) -> Run:
        with others_paused([self.server, self.guest, self.machine.wire]):
            return load(self.server)


@contextlib.contextmanager
def server_with_guest(settings: Sequence[str], machine: SecondMachine) -> Iterator[ServerWithGuest]:
    """Starts a server on its core, and a guest on the second machine. The guest's cache outlasts the run."""
    with (
        inviting(settings, SERVER_ADDRESS, SERVER_CORES) as (server, invite),
        machine.launch(join_command(invite, "second", cache_root() / "benchmarks/guest")) as guest,
    ):
        hosted = ServerWithGuest(server, guest, machine)
        guest.wait_until(lambda: hosted.drafter().get("up"), "The guest did not join")
        if TRUSTED in settings:
            guest.wait_until(hosted.helper, "The guest did not become a helper")
        yield hosted
