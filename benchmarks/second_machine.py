"""Emulates a second machine: a network namespace with one core, whose only link leads to this namespace."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from benchmarks import wire
from benchmarks.servers import CORES, Program, launched, pinned

SERVER_ADDRESS, SECOND_ADDRESS = "10.77.0.1", "10.77.0.2"
_NETWORK = "10.77.0.0/24"
SECOND_CORES, SERVER_CORES = CORES[:1], CORES[1:]
# A smaller bucket would cut the wire's reads into single packets, which would take much more CPU.
_BURST_BYTES = 2**17
_CGROUPS = Path("/sys/fs/cgroup")
# The period is short, so that a quota acts like a slower core, and not like a fast one that stalls.
_QUOTA_PERIOD_US = 20_000


class Link(NamedTuple):
    round_trip_s: float
    megabits_per_s: int  # in each direction


NEAR, FAR, NARROW = Link(0.005, 1000), Link(0.2, 1000), Link(0.005, 20)


@dataclass
class SecondMachine:
    wire: subprocess.Popen[str]  # The namespace is this process's, and ends with it.

    @property
    def _enter(self) -> list[str]:
        return ["nsenter", f"--net=/proc/{self.wire.pid}/ns/net"]

    def launch(self, command: Sequence[object]) -> contextlib.AbstractContextManager[Program]:
        return launched([*self._enter, *command], SECOND_CORES)

    def set_link(self, link: Link) -> None:
        """Changes the link. Open connections stay open."""
        assert self.wire.stdin and self.wire.stdout
        print(link.round_trip_s, file=self.wire.stdin, flush=True)
        if not self.wire.stdout.readline():
            raise RuntimeError("The link between the namespaces has failed. It needs /dev/net/tun.")
        rate = f"rate {link.megabits_per_s}mbit burst {_BURST_BYTES} latency 50ms"
        for enter in ([], self._enter):
            subprocess.run(
                [*enter, *f"tc qdisc replace dev {wire.DEVICE} root tbf {rate}".split()], check=True
            )

    def bring_up(self) -> None:
        for enter, address in (([], SERVER_ADDRESS), (self._enter, SECOND_ADDRESS)):
            lines = [
                "link set lo up",
                f"link set {wire.DEVICE} up",
                f"addr add {address}/32 dev {wire.DEVICE}",
                # Linux's usual congestion control is named, so that the host's own choice does not matter.
                f"route add {_NETWORK} dev {wire.DEVICE} congctl cubic",
            ]
            for line in lines:
                subprocess.run([*enter, "ip", *line.split()], check=True)


@contextlib.contextmanager
def second_machine() -> Iterator[SecondMachine]:
    """Adds the second machine, on the link `NEAR`. Call `isolate` first."""
    near = wire.open_device()
    command = pinned(["unshare", "--net", sys.executable, wire.__file__, near], CORES)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True, pass_fds=[near], start_new_session=True) as process:
        os.close(near)
        machine = SecondMachine(process)
        machine.set_link(NEAR)
        machine.bring_up()
        yield machine


@contextlib.contextmanager
def cpu_quota(pid: int, cores: float) -> Iterator[None]:
    """Limits a running process to this share of a core, with a cgroup of its own. It needs root."""
    is_v1 = (_CGROUPS / "cpu/cpu.cfs_quota_us").exists()
    root = _CGROUPS / "cpu" if is_v1 else _CGROUPS
    entries = (line.split(":", 2) for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines())
    controller = "cpu" if is_v1 else ""
    home = next(path for _, controllers, path in entries if controller in controllers.split(","))
    quota_us = round(cores * _QUOTA_PERIOD_US)
    group = root / f"tandem-benchmark-{pid}"
    group.mkdir()
    try:
        if is_v1:
            (group / "cpu.cfs_period_us").write_text(str(_QUOTA_PERIOD_US))
            (group / "cpu.cfs_quota_us").write_text(str(quota_us))
        else:
            (group / "cpu.max").write_text(f"{quota_us} {_QUOTA_PERIOD_US}")
        (group / "cgroup.procs").write_text(str(pid))
        yield
    finally:
        for member in (group / "cgroup.procs").read_text().split():
            with contextlib.suppress(ProcessLookupError):
                (root / home.lstrip("/") / "cgroup.procs").write_text(member)
        group.rmdir()
