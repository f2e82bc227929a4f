"""Checks that what was made for a release still works. Releases wrote the samples in tests/released."""

import json
import shutil
import subprocess

import pytest
import typer

from cluster.advice import distilled_advice
from cluster.cli.app import cli
from cluster.settings.loader import load_settings
from deployments.guests.credentials import Credentials
from deployments.guests.invite import Invite
from inference.loading import load_drafter, load_verifier
from inference.models.sources.resolve import DEFAULT_DRAFT, DEFAULT_MODEL
from inference.pair import check_pair
from inference.spec import StageSpec
from monitoring.metrics import GatewayMetrics, LaneMetrics, exposition
from policies.costs.profile import Profile
from policies.simulator import simulate
from policies.tasks.task import Task
from tests.inference.test_heads import QUICK, rig_for
from tests.support.heads import load_both
from tests.support.shared import ROOT
from tests.support.toys import Rig

RELEASED = ROOT / "tests" / "released"


def test_every_released_flag_and_metric_is_there():
    commands = typer.main.get_command(cli).commands.items()
    flags = {f"{name} {flag}" for name, command in commands for p in command.params for flag in p.opts}
    assert set((RELEASED / "flags.txt").read_text().splitlines()) <= flags
    exposed = exposition([*LaneMetrics(0).collect(), *GatewayMetrics().collect()]).decode()
    assert [name for name in (RELEASED / "metrics.txt").read_text().split() if name not in exposed] == []


def test_a_settings_file_opens_whole():
    settings = load_settings({"config": str(RELEASED / "settings.yaml")}, {})
    assert (settings.aliases, settings.speculation.max_length) == (["first", "second"], 6)
    assert (settings.verify.kv_memory_mb, settings.draft.dtype) == (256, "int8")
    assert settings.limits.context == 2048


@pytest.mark.parametrize(("verify", "draft", "new_draft"), [
    ("demo", "demo-draft", DEFAULT_DRAFT), ("demo-q4", "lookup", "lookup"),
    ("demo-wide", "demo", DEFAULT_MODEL),
])  # fmt: skip
def test_a_settings_file_that_names_a_demo_model_gets_the_default(verify, draft, new_draft, tmp_path, caplog):
    (file := tmp_path / "tandem.yaml").write_text(f"verify.model: {verify}\ndraft.model: {draft}\naliases: a")
    settings = load_settings({"config": str(file)}, {})
    assert (settings.verify.model, settings.draft.model) == (DEFAULT_MODEL, new_draft)
    assert settings.aliases == ["a", verify]
    assert f"verify.model={verify} has been removed, so Tandem takes {DEFAULT_MODEL}" in caplog.text


@pytest.mark.parametrize("name", ["profile.json", "profile-2.json"])
def test_a_profile_opens_whole_and_simulates(name):
    profile = Profile.load(RELEASED / name)
    assert profile.model_dump(mode="json") == json.loads((RELEASED / name).read_text())
    assert simulate([Task(input_tokens=9)], profile, "adaptive", 50).output_tokens == 50


def test_a_draft_made_for_demo_drafts_for_the_default_model_and_says_so(caplog):
    pair = check_pair(StageSpec(str(RELEASED / "draft")), StageSpec(DEFAULT_MODEL))
    prompts = [[504, 2549, 314]]
    drafter, verifier = load_drafter(pair.draft), load_verifier(pair.verify)
    drafter.copy = False
    rig = Rig(drafter, verifier, "fixed-length", length=1)
    assert rig.generate(prompts, 60) == Rig(None, verifier, "autoregressive").generate(prompts, 60)
    assert rig.total("accepted") > 0
    assert "whose weights differ" in distilled_advice(pair) and distilled_advice(pair) in caplog.text


def test_a_trained_head_drafts_for_its_model_and_for_one_of_the_same_sizes(tiny, caplog):
    for model in (tiny.verify, tiny.draft):
        head, verifier = load_both(model, str(RELEASED / "head"), QUICK)
        head.copy = False
        rig = rig_for(head, verifier, length=1)
        assert rig.generate([[1, 2]], 200) == Rig(None, verifier, "autoregressive").generate([[1, 2]], 200)
        assert rig.total("accepted") > 0
    assert "whose weights differ" in caplog.text


def test_an_invite_still_lets_its_guest_in(tmp_path):
    """The sample's key and secret have never been used by a real server."""
    credentials = Credentials(shutil.copytree(RELEASED / "invite", tmp_path / "keys"))
    invite = Invite.read((RELEASED / "invite/line.txt").read_text())
    assert credentials.issue() == invite and credentials.refusal_reason(invite.secret) is None
    assert invite.addresses == [("192.0.2.1", 8001), ("example.org", 18001)]
    credentials.tls_context()
    command = [
        "openssl",
        "x509",
        "-noout",
        "-fingerprint",
        "-sha256",
        "-in",
        credentials.folder / "identity.pem",
    ]
    assert invite.fingerprint.hex(":").upper() in subprocess.check_output(command, text=True)
