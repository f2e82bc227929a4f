"""Runs a real `tandem join`, which drafts or runs layers for a server in this process."""

import contextlib
import os
import subprocess
from dataclasses import replace

from benchmarks.servers import free_port
from deployments.guests.credentials import Credentials
from deployments.guests.listener import GuestConfig
from deployments.guests.model_bundle import pack
from inference.drafter.drafter import Drafter
from inference.loading import load_verifier
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.support.client import eventually
from tests.support.layers import PROMPTS, always_help, hosted
from tests.support.shared import ROOT
from tests.support.stack import stack

# These arguments make a Python that is started in the checkout run `tandem`.
COMMAND = ["-c", "from cluster.cli.app import main; main()"]


@contextlib.contextmanager
def joined(tandem, invite, log, cwd=ROOT):
    """Runs a guest, and yields its process. `tandem` is the command that starts it."""
    variables = os.environ | {"TANDEM_INVITE": str(invite)}
    with log.open("w") as out:
        guest = subprocess.Popen([*tandem, "join"], cwd=cwd, env=variables, stdout=out, stderr=out)
    try:
        yield guest
    finally:
        guest.terminate()
        guest.wait()


@contextlib.contextmanager
def trusting(spec, folder, draft="lookup"):
    """Yields the client of a server that trusts its guests. The client also has `credentials` and `host`."""
    pair = check_pair(StageSpec(draft), StageSpec(spec.model))
    port = free_port()
    credentials = Credentials(folder / "keys")
    credentials.issue([("127.0.0.1", port)], trusted=True)
    config = GuestConfig("127.0.0.1", port, credentials, *pack(pair.draft), spec.width, trusted=True)
    with hosted(replace(spec, trusts_guests=True)) as host, stack(Drafter(None), host, guests=config) as api:
        api.credentials, api.host = credentials, host
        yield api


def scored_answer(api, prompt=PROMPTS[0] + PROMPTS[1]):
    """Returns an answer's log-probabilities. A new salt keeps its prompt out of the prefix cache."""
    extra = {"ignore_eos": True, "cache_salt": os.urandom(8).hex()}
    return api.complete(prompt, extra, max_tokens=12, logprobs=3).choices[0].logprobs


def assert_reads_for_us(tandem, spec, folder, monkeypatch, seconds=240, cwd=ROOT):
    """Checks that a trusted guest runs layers on a prompt, and changes no bit. Returns what it printed."""

    def helpers():
        assert guest.poll() is None, log.read_text()
        entries = api.status()["stages"]["helpers"]
        assert not any("refused" in str(entry["idle_because"]) for entry in entries), entries
        return [entry for entry in entries if entry["expected_gain"]]

    log = folder / "helper.log"
    helped_rows = always_help(monkeypatch, patience_s=seconds)
    with trusting(spec, folder) as api:
        expected = scored_answer(api)
        with joined(tandem, api.credentials.issue(), log, cwd) as guest:
            eventually(helpers, seconds)
            assert scored_answer(api) == expected and sum(helped_rows) > 100
            eventually(lambda: "× the server alone" in log.read_text())
    return log.read_text()


def assert_drafts_for_us(tandem, draft, verify, folder, seconds=240, cwd=ROOT):
    """Checks that a guest's drafts are accepted, and change neither a plain nor a constrained answer.

    `tandem` is the command that starts the guest. Returns what the guest printed.
    """

    def texts():
        fields = {"max_tokens": 40, "temperature": 1, "seed": 2}
        extras = {"ignore_eos": True}, {"structured_outputs": {"regex": "[a-z ]{30}"}}
        return [api.complete("hi", extra, **fields).choices[0].text for extra in extras]

    def guests():
        assert guest.poll() is None, log.read_text()
        return [drafter for drafter in api.status()["stages"]["draft"] if drafter["guest"]]

    def has_helped():
        assert texts() == expected
        return any(drafter["accepted_tokens"]["model"] > 20 for drafter in guests())

    pair = check_pair(StageSpec(draft), StageSpec(verify))
    port = free_port()
    credentials = Credentials(folder / "keys")
    log = folder / "guest.log"
    invite = credentials.issue([("127.0.0.1", port)])
    config = GuestConfig("127.0.0.1", port, credentials, *pack(pair.draft), pair.verify.width)
    with stack(Drafter(None), load_verifier(pair.verify), guests=config, length=3) as api:
        api.servers["draft"].close()  # With no other drafter, the planner gains by using any guest.
        expected = texts()
        with joined(tandem, invite, log, cwd) as guest:
            eventually(guests, seconds)
            eventually(has_helped, seconds)
    return log.read_text()
