"""A guest behind NAT joins, freezes, dies, returns and is revoked.

tests/cluster/test_join.py runs this in a network namespace of its own:

    python -m tests.support.guest_behind_nat VERIFY_MODEL DRAFT_MODEL FOLDER
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from msgspec.structs import replace

from deployments.guests.invite import Invite
from inference.models.sources.cache_index import cache_root
from tests.support.client import Client, eventually
from tests.support.ray_nodes import TANDEM, launched, ray_nodes

SERVER, PORT = "10.77.0.1", 8000


class Guest:
    """Runs `tandem join` in a network whose only way out is NAT to the server's, which has no route out."""

    def __init__(self, stack, home):
        self.stack = stack
        self.home = home
        self.log = home.with_suffix(".log")
        holder = self.spawn(["unshare", "--net", "sleep", "infinity"])
        eventually(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        self.inside = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        self.spawn(["slirp4netns", "--configure", "--disable-host-loopback", str(holder.pid), "tap0"])
        eventually(lambda: b"default" in subprocess.check_output([*self.inside, "ip", "route"]))

    def spawn(self, command, **options):
        process = self.stack.enter_context(subprocess.Popen(command, **options))
        self.stack.callback(process.kill)
        return process

    def start(self, invite):
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.home), "TANDEM_INVITE": str(invite)}
        log = self.stack.enter_context(self.log.open("w"))
        command = [*self.inside, TANDEM, "join", "--threads", "1"]
        self.process = self.spawn(command, env=environment, cwd=self.home, stdout=log, stderr=log)

    def refusal(self, invite=None):
        """Waits for the guest to be refused, and returns its last line. An `invite` starts a new guest."""
        if invite:
            self.start(invite)
        assert self.process.wait(60) == 2
        lines = self.log.read_text().splitlines()
        assert len(lines) == 1 or not invite
        return lines[-1]


def text_of(api, fault=None):
    """Streams a seeded answer, and calls `fault` once it is under way."""
    text = ""
    extra = {"ignore_eos": True}
    for chunk in api.complete("hello", extra, max_tokens=1500, temperature=1, seed=7, stream=True):
        text += chunk.choices[0].text
        if fault and len(text) > 30:
            fault()
            fault = None
    return text


def drafters_of(api):
    return api.status()["stages"]["draft"]


def accepted_by(api, name):
    """Returns how many of the named drafter's tokens have been accepted, or 0 if it is absent."""
    named = [drafter for drafter in drafters_of(api) if drafter["name"] == name]
    return sum(sum(drafter["accepted_tokens"].values()) for drafter in named)


def assert_drafter_helps(api, expected, name="guest-1"):
    """Streams answers until this drafter has helped with one. Every answer must be the expected text."""

    def has_helped():
        before = accepted_by(api, name)
        assert text_of(api) == expected
        return accepted_by(api, name) > before + 100

    eventually(has_helped, 240)


@contextlib.contextmanager
def serving(nodes, verify, draft):
    """Runs `tandem serve --invite`, and yields its client and its invite."""
    command = [TANDEM, "serve", verify, "--draft", draft, "--invite", "--address", nodes.address]
    api = Client(PORT, verify)
    api.ready = lambda: "run `tandem invite` here" in api.log()
    with launched([*command, "await_drafters=false", "drafters=2", "speculation.length=3"], api):
        printed = subprocess.check_output([TANDEM, "invite"], text=True)
        assert "sees the prompts" in printed and "tandem1-" not in api.log()
        yield api, Invite.read(re.search(r"tandem join (\S+)", printed)[1])


def main(verify, draft, folder):
    lan = ["link add name lan type veth peer name hub", f"addr add {SERVER}/24 dev lan"]
    for line in (*lan, *(f"link set dev {name} up" for name in ("lo", "lan", "hub"))):
        subprocess.run(["ip", *line.split()], check=True)
    os.environ["XDG_STATE_HOME"] = f"{folder}/state"
    home = Path(folder, "home")
    home.mkdir()
    with contextlib.ExitStack() as stack, ray_nodes({"MBS": 1}) as nodes:
        guest = Guest(stack, home)
        with serving(nodes, verify, draft) as (api, invite):
            expected = text_of(api)
            assert invite.addresses == [(SERVER, PORT + 1)] and not api.stage("draft")["up"]
            assert "secret is wrong" in guest.refusal(replace(invite, secret=b"0" * 16))
            assert "certificate" in guest.refusal(replace(invite, fingerprint=b"0" * 32))
            guest.start(invite)
            # The guest shares our compiled kernels, only to spare the test a minute of compiling.
            (home / ".cache/tandem").mkdir(parents=True, exist_ok=True)
            (home / ".cache/tandem/kernels").symlink_to(cache_root() / "kernels")
            assert_drafter_helps(api, expected)
            assert "Fetching the draft" in guest.log.read_text()
            eventually(lambda: "× the server alone" in guest.log.read_text())

            assert text_of(api, lambda: guest.process.send_signal(signal.SIGSTOP)) == expected
            eventually(lambda: not any(drafter["guest"] for drafter in drafters_of(api)))
            guest.process.send_signal(signal.SIGCONT)
            assert_drafter_helps(api, expected)
            assert text_of(api, guest.process.kill) == expected
            guest.start(invite)
            assert_drafter_helps(api, expected)
            assert "Fetching" not in guest.log.read_text()

        with serving(nodes, verify, draft) as (api, invite_after_restart):
            assert invite_after_restart == invite
            assert_drafter_helps(api, expected)
            assert (
                text_of(api, lambda: subprocess.run([TANDEM, "invite", "--revoke"], check=True)) == expected
            )
            assert "revoked" in guest.refusal() and "revoked" in guest.refusal(invite)

            nodes.add({"SBS": 2})
            eventually(lambda: [drafter["up"] for drafter in drafters_of(api)] == [True, True], 180)
            os.kill(api.stage("draft")["pid"], signal.SIGKILL)
            assert_drafter_helps(api, expected, "draft-2")


if __name__ == "__main__":
    main(*sys.argv[1:])
