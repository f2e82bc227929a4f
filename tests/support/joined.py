"""A real `tandem join`, drafting for a server in this process."""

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

COMMAND = ["-c", "from cluster.cli.app import main; main()"]  # `tandem`, for a Python that is in the checkout


def assert_drafts_for_us(tandem, draft, verify, folder, seconds=240, cwd=ROOT):
    """Plain text and a pattern are as without it. Returns what it printed."""

    def texts():
        fields = {"max_tokens": 40, "temperature": 1, "seed": 2}
        extras = {"ignore_eos": True}, {"structured_outputs": {"regex": "[a-z ]{30}"}}
        return [api.complete("hi", extra, **fields).choices[0].text for extra in extras]

    def guests():
        assert guest.poll() is None, log.read_text()
        return [drafter for drafter in api.status()["stages"]["draft"] if drafter["guest"]]

    def has_helped():
        assert texts() == expected
        return any(each["accepted_tokens"]["model"] > 20 for each in guests())

    pair, port = check_pair(StageSpec(draft), StageSpec(verify)), free_port()
    keyring, log = Credentials(folder / "keys"), folder / "guest.log"
    variables = os.environ | {"TANDEM_INVITE": str(keyring.issue([("127.0.0.1", port)]))}
    terms = GuestConfig("127.0.0.1", port, keyring, *pack(pair.draft), pair.verify.width)
    with stack(Drafter(None), load_verifier(pair.verify), guests=terms, length=3) as api:
        api.servers["draft"].close()  # so that any guest pays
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
