"""Only a guest with the trusted invite gets layers, and only from a server that trusts its guests."""

import contextlib
import sys
import threading
from dataclasses import replace

import pytest
from msgspec import structs

from benchmarks.servers import free_port
from cluster.settings.loader import load_settings
from cluster.settings.schema import SettingsError
from deployments.framing import frame
from deployments.guests.connect import connect_to_server
from deployments.guests.credentials import Credentials
from deployments.guests.invite import Invite, InviteError, invitation
from deployments.guests.listener import GuestConfig
from deployments.guests.model_bundle import pack
from deployments.layers import shared_verifier
from deployments.layers.layer_worker import helper_spec
from inference import budget
from inference.drafter.drafter import Drafter
from inference.layers.model_layers import ModelLayers
from inference.loading import load_verifier
from inference.pair import check_pair
from inference.spec import StageSpec
from protocol.guests import OfferLayers
from tests.inference.test_engines import needs_avx2
from tests.support.client import eventually
from tests.support.joined import COMMAND, joined, scored_answer, trusting
from tests.support.layers import offering, verify_spec
from tests.support.models import random_model, save
from tests.support.stack import stack

pytestmark = needs_avx2


@contextlib.contextmanager
def guest(invite, memory_bytes=2**30, host="laptop"):
    """Offers to run layers, on a thread. Yields the thread, which ends with the link, and the statuses."""
    channel, _ = connect_to_server(invite, host)
    channel.write(frame(OfferLayers()))
    statuses = []
    worker = offering(memory_bytes)(helper_spec(1), host, on_status=statuses.append)
    thread = threading.Thread(target=worker.serve, args=[channel])
    thread.start()
    try:
        yield thread, statuses
    finally:
        channel.hang_up()
        thread.join()
        channel.close()


def helpers_of(api):
    return api.status()["stages"]["helpers"]


def test_only_the_trusted_secret_gets_layers_and_revoking_ends_them(tiny, tmp_path, caplog):
    with trusting(verify_spec(tiny.verify), tmp_path, tiny.draft) as api:
        trusted, ordinary = api.credentials.issue(), api.credentials.drafting_invite()
        assert trusted.secret != ordinary.secret and Invite.read(str(trusted)).trusted
        assert "could change the answers" in invitation(trusted)[-1]

        with guest(structs.replace(ordinary, trusted=True)) as (thread, statuses):
            thread.join(30)
        assert "not invited" in caplog.text and not statuses and not helpers_of(api)

        with guest(trusted, host="<b>\x1b[2Jpi") as (thread, statuses):
            (helper,) = eventually(lambda: [entry for entry in helpers_of(api) if entry["expected_gain"]])
            assert (helper["host"], helper["guest"], helper["node"]) == ("<b>?[2Jpi", True, "127.0.0.1")
            eventually(lambda: statuses and statuses[-1].expected_gain)
            renewed = api.credentials.issue(revoke=True)
            eventually(lambda: not thread.is_alive() and not helpers_of(api))
        for invite in (trusted, ordinary):
            with pytest.raises(InviteError, match="revoked"):
                connect_to_server(invite, "laptop")
        assert renewed.trusted and renewed.secret != trusted.secret


def test_a_server_that_no_longer_trusts_guests_lets_the_trusted_invite_only_draft(tiny, tmp_path, caplog):
    port, credentials = free_port(), Credentials(tmp_path)
    trusted = credentials.issue([("127.0.0.1", port)], trusted=True)
    assert not credentials.issue(trusted=False).trusted
    pair = check_pair(StageSpec(tiny.draft), StageSpec(tiny.verify))
    config = GuestConfig("127.0.0.1", port, credentials, *pack(pair.draft), pair.verify.width)
    with stack(Drafter(None), load_verifier(pair.verify), guests=config):
        channel, welcome = connect_to_server(trusted, "laptop")
        channel.close()
        with guest(trusted) as (thread, statuses):
            thread.join(30)
    assert welcome.files and not welcome.trusted and not statuses and "not invited" in caplog.text


def test_an_ordinary_guest_is_told_when_there_is_nothing_to_draft_with(tiny, tmp_path):
    with (
        trusting(verify_spec(tiny.verify), tmp_path) as api,
        pytest.raises(InviteError, match="no draft model"),
    ):
        connect_to_server(api.credentials.drafting_invite(), "laptop")


def test_a_model_too_large_for_the_server_waits_for_guests_to_hold_the_rest(tmp_path, monkeypatch):
    def reason():
        return str(api.stage("verify")["down_because"])

    # Each layer takes 12 MB, and the server has room for two of the six.
    sizes = {"num_hidden_layers": 6, "hidden_size": 512, "intermediate_size": 1536}
    spec = replace(verify_spec(save(random_model(**sizes), tmp_path / "model")), node_share=1)
    with stack(Drafter(None), load_verifier(spec)) as alone:
        expected = scored_answer(alone)
    room_for_two = int(2.9 * ModelLayers(spec).weight_bytes(0, 1))
    for module in (budget, shared_verifier):
        monkeypatch.setattr(module, "usable_memory", lambda: room_for_two)

    with trusting(spec, tmp_path) as api, contextlib.ExitStack() as guests:
        eventually(lambda: "waits for guests with 0.05 GiB more" in reason())
        assert api.http.get("/health").status_code == 503
        invite = api.credentials.issue()
        guests.enter_context(guest(invite, room_for_two, "small"))
        eventually(lambda: "its 2 machines" in reason() and "0.02 GiB more" in reason())
        with guest(invite, room_for_two, "other"):
            eventually(lambda: api.ready() and len(api.status()["stages"]["verify"]) == 3)
            assert scored_answer(api) == expected
        eventually(lambda: "its 2 machines" in reason())

        # A real guest has room for all that is missing, so the small one is now spare.
        log = tmp_path / "guest.log"
        with joined([sys.executable, *COMMAND], invite, log):
            assert scored_answer(api) == expected
            eventually(lambda: "Holding part of the model. Layers 0 to" in log.read_text())
            (spare,) = helpers_of(api)
            assert (spare["host"], spare["end_layer"]) == ("small", 0)


@pytest.mark.parametrize(("settings", "reason"), [
    ({"guests.trusted": True, "verify.engine": "vllm"}, "--trust-guests needs .* the vllm engine"),
    ({"verify.pipeline_parallel": 2, "verify.engine": "vllm"}, "pipeline_parallel needs .* the vllm engine"),
    ({"verify.pipeline_parallel": 2, "verify.prefix_cache_dir": "kv"}, "prefix_cache_dir can't be used"),
    ({"guests.trusted": True, "guests.invite": False}, "no effect"),
])  # fmt: skip
def test_settings_under_which_no_layers_can_be_shared_are_refused(settings, reason):
    with pytest.raises(SettingsError, match=reason):
        load_settings(settings, {})


def test_trusting_guests_invites_them_and_needs_no_draft_model():
    settings = load_settings(
        {"guests.trusted": True, "draft.model": "lookup", "policy": "autoregressive"}, {}
    )
    assert settings.guests.invite and not settings.has_extra_drafters
