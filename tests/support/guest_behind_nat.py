"""The story that tests/cluster/test_join.py runs in a network of its own: python -m ... VERIFY DRAFT
FOLDER"""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from msgspec.structs import replace

from deployments.guests.invite import Invite
from inference.models.sources.cache import cache_root
from tests.support.client import Client, eventually
from tests.support.ray_nodes import launched, ray_nodes

TANDEM, SERVER, PORT = str(Path(sys.executable).with_name("tandem")), "10.77.0.1", 8000


class Guest:
    """`tandem join`, in a network whose only way out is NAT to this one. This one has no route anywhere."""

    def __init__(self, stack, home):
        self.stack, self.home, self.log = stack, home, home.with_suffix(".log")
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
        if invite:
            self.start(invite)
        assert self.process.wait(60) == 2
        lines = self.log.read_text().splitlines()
        assert len(lines) == 1 or not invite
        return lines[-1]


def text_of(api, fault=None):
    text, extra = "", {"ignore_eos": True}
    for chunk in api.complete("hello", extra, max_tokens=1500, temperature=1, seed=7, stream=True):
        text += chunk.choices[0].text
        if fault and len(text) > 30:
            fault, _ = None, fault()
    return text


def accepted_by(api, name):
    drafters = [each for each in api.status()["stages"]["draft"] if each["name"] == name]
    return sum(sum(each["accepted_tokens"].values()) for each in drafters)


def drafts(api, expected, name="guest-1"):
    """Streams until this drafter has helped. Every stream is exact."""

    def has_helped():
        before = accepted_by(api, name)
        assert text_of(api) == expected
        return accepted_by(api, name) > before + 100

    eventually(has_helped, 240)


@contextlib.contextmanager
def serving(nodes, verify, draft):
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
    os.environ["XDG_STATE_HOME"], home = f"{folder}/state", Path(folder, "home")
    home.mkdir()
    with contextlib.ExitStack() as stack, ray_nodes({"MBS": 1}) as nodes:
        guest = Guest(stack, home)
        with serving(nodes, verify, draft) as (api, invite):
            expected = text_of(api)
            assert invite.addresses == [(SERVER, PORT + 1)] and not api.stage("draft")["up"]
            assert "secret is wrong" in guest.refusal(replace(invite, secret=b"0" * 16))
            assert "certificate" in guest.refusal(replace(invite, fingerprint=b"0" * 32))
            guest.start(invite)
            # Only to spare the test a minute of compiling.
            (home / ".cache/tandem").mkdir(parents=True, exist_ok=True)
            (home / ".cache/tandem/kernels").symlink_to(cache_root() / "kernels")
            drafts(api, expected)
            assert "Fetching the draft" in guest.log.read_text()
            eventually(lambda: "× the verifier alone" in guest.log.read_text())

            assert text_of(api, lambda: guest.process.send_signal(signal.SIGSTOP)) == expected
            eventually(lambda: not any(each["guest"] for each in api.status()["stages"]["draft"]))
            guest.process.send_signal(signal.SIGCONT)
            drafts(api, expected)
            assert text_of(api, guest.process.kill) == expected
            guest.start(invite)
            drafts(api, expected)
            assert "Fetching" not in guest.log.read_text()

        with serving(nodes, verify, draft) as (api, again):
            assert again == invite
            drafts(api, expected)
            assert (
                text_of(api, lambda: subprocess.run([TANDEM, "invite", "--revoke"], check=True)) == expected
            )
            assert "revoked" in guest.refusal() and "revoked" in guest.refusal(invite)

            nodes.add({"SBS": 2})
            eventually(lambda: [each["up"] for each in api.status()["stages"]["draft"]] == [True, True], 180)
            os.kill(api.stage("draft")["pid"], signal.SIGKILL)
            drafts(api, expected, "draft-2")


if __name__ == "__main__":
    main(*sys.argv[1:])
