"""Adding a second machine as a user would: as a guest, or as a Ray node."""

import os
import shutil
import socket
import subprocess
import sys

import pytest

from cluster.console import ray_probe
from cluster.settings.loader import load_settings
from cluster.settings.schema import SettingsError
from tests.support.client import Client
from tests.support.ray_nodes import TANDEM, launched, ray_nodes
from tests.support.shared import ROOT


def isolated(*programs):
    """Returns a command prefix for new network and mount namespaces, or skips if it can't be used."""
    unshare = ["unshare", "--net", "--mount"]
    if os.geteuid():
        unshare.append("--map-root-user")
    if not all(map(shutil.which, ("unshare", "ip", *programs))) or subprocess.call([*unshare, "true"]):
        pytest.skip(f"needs iproute2, {', '.join(programs)}, and permission to make namespaces")
    return unshare


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_guest_behind_nat_joins_freezes_dies_returns_and_is_revoked(tiny, tmp_path):
    scenario = [sys.executable, "-m", "tests.support.guest_behind_nat", tiny.verify, tiny.draft, tmp_path]
    subprocess.run([*isolated("slirp4netns"), *scenario], cwd=ROOT, check=True)


@pytest.mark.slow
def test_lookup_needs_no_sbs_node_a_missing_file_is_named_and_so_is_another_ray(tiny, tmp_path):
    def error_of_start(*words, **variables):
        command = [TANDEM, "serve", tiny.verify, "--address", nodes.address, f"port={port}", *words]
        failed = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | variables, timeout=120
        )
        assert failed.returncode == 1
        return failed.stderr

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
    with ray_nodes({"MBS": 1}) as nodes:
        assert f"Can't join Ray at {nodes.address}" in error_of_start(RAY_AUTH_TOKEN="0" * 64)
        assert "await_drafters=false" in error_of_start("--draft", tiny.draft, "placement_s=0")
        command = [TANDEM, "serve", tiny.verify, "--address", nodes.address, f"port={port}"]
        with launched(command, Client(port, tiny.verify)) as api:
            assert api.chat("hi", max_tokens=3).usage.completion_tokens and api.stage("draft")["up"]

        nodes.add({"SBS": 1})
        hidden = tmp_path / "draft"
        hidden.mkdir()
        # Only the command sees the draft in that folder, as if the nodes were other machines.
        mount = f'mount --bind {os.path.dirname(tiny.draft)} {hidden} && exec "$@"'
        mounting = [*(word for word in isolated("mount") if word != "--net"), "sh", "-c", mount, "-"]
        failed = subprocess.run(
            [*mounting, *command, "--draft", hidden / "draft"], capture_output=True, text=True
        )
        assert f"The node {socket.gethostname()} (127.0.0.1) has no {hidden}/draft." in failed.stderr


def test_an_address_where_no_ray_answers_is_named(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as released:
        address = f"127.0.0.1:{released.getsockname()[1]}"
    monkeypatch.setenv("RAY_ADDRESS", address)
    with pytest.raises(
        SettingsError, match=f"Can't join Ray at .*:{address.split(':')[1]}: nothing answers.*`auto` found"
    ):
        ray_probe.reachable("auto")


@pytest.mark.parametrize(("settings", "reason"), [
    ({"guests.invite": True, "draft.model": "lookup"}, "needs a draft model"),
    ({"guests.invite": True, "policy": "paper"}, "needs policy=adaptive"),
    ({"guests.invite": True, "speculation.private_seeds": False}, "could bias"),
    ({"drafters": 2, "policy": "autoregressive"}, "drafters=2 needs"),
    ({"guests.port": 9000}, "no effect without --invite"),
])  # fmt: skip
def test_settings_under_which_another_drafter_would_be_idle_or_unsafe_are_refused(settings, reason):
    with pytest.raises(SettingsError, match=reason):
        load_settings(settings, {})


def test_a_machine_that_is_a_guest_elsewhere_can_serve_too():
    assert not load_settings({}, {"TANDEM_INVITE": "tandem1-abc"}).guests.invite
