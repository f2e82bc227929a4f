"""Runs a real `tandem join`, which drafts for a server in this process."""

import os
import subprocess

from benchmarks.servers import free_port
from deployments.guests.credentials import Credentials
from deployments.guests.listener import GuestConfig
from deployments.guests.model_bundle import pack
from inference.drafter.drafter import Drafter
from inference.loading import load_verifier
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.support.client import eventually
from tests.support.shared import ROOT
from tests.support.stack import stack

# These arguments make a Python that is started in the checkout run `tandem`.
COMMAND = ["-c", "from cluster.cli.app import main; main()"]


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
    variables = os.environ | {"TANDEM_INVITE": str(credentials.issue([("127.0.0.1", port)]))}
    config = GuestConfig("127.0.0.1", port, credentials, *pack(pair.draft), pair.verify.width)
    with stack(Drafter(None), load_verifier(pair.verify), guests=config, length=3) as api:
        api.servers["draft"].close()  # With no other drafter, the planner gains by using any guest.
        expected = texts()
        with log.open("w") as out:
            guest = subprocess.Popen([*tandem, "join"], cwd=cwd, env=variables, stdout=out, stderr=out)
        try:
            eventually(guests, seconds)
            eventually(has_helped, seconds)
        finally:
            guest.terminate()
            guest.wait()
    return log.read_text()
