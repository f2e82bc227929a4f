"""Guests on real sockets and TLS, with the whole data path in one process."""

import contextlib
import hashlib
import os
import shutil
import socket
import threading
from functools import partial
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from benchmarks.servers import free_port
from deployments.framing import frame
from deployments.guests import connect, download
from deployments.guests.connect import connect_to_server
from deployments.guests.credentials import Credentials
from deployments.guests.guest import read_file, run_guest, serve_drafts
from deployments.guests.invite import Invite, InviteError
from deployments.guests.listener import GuestConfig
from deployments.guests.model_bundle import pack, unpack
from deployments.stage_loop import StageLoop
from inference.loading import load_drafter
from inference.models.errors import ModelError
from inference.models.sources.resolve import DEFAULT_DRAFT, DEFAULT_MODEL
from inference.pair import check_pair
from inference.spec import StageSpec
from protocol.guests import Fetch, File, Welcome
from protocol.messages import DraftCall, DraftSequence, Heartbeat, ModelOutput, Sampling, StageReply
from tests.support.client import eventually
from tests.support.gguf_files import random_gguf
from tests.support.models import WIDTH
from tests.support.stack import stack
from tests.support.toys import chaotic, toy_stages

CONTENT = bytes(range(256)) * 4096
FILE = File("gguf", hashlib.sha256(CONTENT).hexdigest(), len(CONTENT))


def toys():
    """Returns a toy drafter that is wrong about one token in five, and its verifier."""
    return toy_stages(
        partial(chaotic, width=WIDTH), partial(chaotic, width=WIDTH, error=0.2), WIDTH, blocks=2048
    )


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A server whose own drafter has been closed, so that the planner gains by using any guest."""
    folder = tmp_path_factory.mktemp("server")
    port = free_port()
    (folder / "draft").write_bytes(CONTENT)
    credentials = Credentials(folder / "keys")
    credentials.issue([("127.0.0.1", free_port()), ("127.0.0.1", port)])  # Nothing listens at the first.
    welcome = Welcome([FILE], WIDTH, 512, (), "auto", True, True)
    config = GuestConfig("127.0.0.1", port, credentials, welcome, {FILE.digest: folder / "draft"}, WIDTH)
    with stack(*toys(), guests=config, length=3) as api:
        api.servers["draft"].close()
        api.credentials = credentials
        api.file = folder / "draft"
        api.expected = text_of(api)
        yield api


def text_of(api):
    return api.complete("hi", {"ignore_eos": True}, max_tokens=200, temperature=1, seed=2).choices[0].text


def guests_of(api):
    return [drafter for drafter in api.status()["stages"]["draft"] if drafter["guest"]]


@contextlib.contextmanager
def guest(api, drafter=None, host="laptop"):
    """Runs a guest on a thread. Yields its channel, the statuses that it is sent, and the thread."""
    channel, _ = connect_to_server(api.credentials.issue(), host)
    loop = StageLoop(lambda: drafter or toys()[0], host, WIDTH)
    statuses = []

    def draft():
        with contextlib.suppress(OSError):
            serve_drafts(channel, loop, statuses.append)

    thread = threading.Thread(target=draft)
    thread.start()
    try:
        eventually(lambda: statuses or not thread.is_alive())
        yield channel, statuses, thread
    finally:
        channel.hang_up()
        thread.join()
        channel.close()
        eventually(lambda: not guests_of(api))


def test_a_guest_drafts_the_same_text_and_everyone_is_told_what_it_adds(server):
    with guest(server, host="<b>\x1b[2Jpi") as (_, statuses, _):
        eventually(
            lambda: (
                text_of(server) == server.expected and guests_of(server)[0]["accepted_tokens"]["model"] > 50
            )
        )
        (shown,) = guests_of(server)
        assert (shown["name"], shown["host"], shown["up"]) == ("guest-1", "<b>?[2Jpi", True)
        assert min(shown[figure] for figure in ("link_s", "tokens_per_s", "acceptance_rate", "gain")) > 0
        assert server.metric("drafter_gain_ratio", drafter="guest-1") == shown["gain"]
        assert server.metric("drafter_up", name="<b>?[2Jpi") == 1
        eventually(lambda: statuses[-1].gain == shown["gain"])
        assert len(server.http.get("/profile").json()["more_drafters"]) == 1


def refusal(invite):
    """Returns the one-line error that a guest with this invite gets."""
    with pytest.raises(InviteError) as raised:
        connect_to_server(invite, "laptop")
    assert "\n" not in str(raised.value)
    return str(raised.value)


def test_a_wrong_secret_a_wrong_certificate_and_a_revoked_invite_are_each_refused(server):
    invite = server.credentials.issue()
    assert "secret is wrong" in refusal(replace(invite, secret=b"x" * 16))
    assert "certificate at 127.0.0.1" in refusal(replace(invite, fingerprint=b"x" * 32))
    with guest(server) as (_, _, thread):
        renewed = server.credentials.issue(revoke=True)
        eventually(lambda: not thread.is_alive())
    assert "revoked" in refusal(invite)
    connect_to_server(renewed, "laptop")[0].close()


@pytest.mark.parametrize(("step", "side"), [(-1, "this machine"), (1, "the server")])
def test_versions_that_differ_say_which_side_to_upgrade(server, monkeypatch, step, side):
    monkeypatch.setattr(connect, "VERSION", connect.VERSION + step)
    assert refusal(server.credentials.issue()).endswith(f"Upgrade Tandem on {side}.")


def test_an_answer_over_the_size_limit_is_refused(server, monkeypatch):
    monkeypatch.setattr(connect, "_MAX_ANSWER_BYTES", 10)
    assert refusal(server.credentials.issue()).startswith("The server's answer can't be used")


def test_an_invite_outlives_a_restart_is_private_and_survives_pasting(tmp_path):
    invite = Credentials(tmp_path / "keys").issue([("10.0.0.2", 8001), ("fd00::1", 8001)])
    text = str(Credentials(tmp_path / "keys").issue())
    assert text == str(invite) and text.replace("-", "").replace("_", "").isalnum()
    assert not any(file.stat().st_mode & 0o077 for file in (tmp_path / "keys", *tmp_path.glob("keys/i*")))
    assert Invite.read(f"  tandem join {text[:50]}\r\n{text[50:]}\n") == invite
    for damaged in (text[:-5], text[:30] + text[30:].swapcase(), text + "é"):
        with pytest.raises(InviteError, match="cut short or mistyped"):
            Invite.read(damaged)


def test_a_download_resumes_and_is_checked(server, monkeypatch, tmp_path):
    def fetch(advance):
        with contextlib.closing(connect_to_server(server.credentials.issue(), "laptop")[0]) as channel:
            download.download_all([FILE], partial(read_file, channel), partial(progress, advance))

    def progress(advance, done, total):
        already_here.append(done)
        return contextlib.nullcontext(advance)

    def cut_off(count):
        raise KeyboardInterrupt

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    already_here = []
    with pytest.raises(KeyboardInterrupt):
        fetch(cut_off)
    counts = []
    fetch(counts.append)
    fetch(cut_off)  # The file is complete, so nothing is received and nothing raises.
    assert (
        0 < already_here[1] == len(CONTENT) - sum(counts) and download.path_of(FILE).read_bytes() == CONTENT
    )
    download.path_of(FILE).unlink()
    server.file.write_bytes(CONTENT[::-1])
    with pytest.raises(ModelError, match="has changed"):
        fetch(counts.append)
    assert [file.suffix for file in download.path_of(FILE).parent.iterdir()] == [".lock"]


@pytest.mark.parametrize(("sent", "reason"), [
    (b"\x00\x00\x00\x03abc", "malformed"),
    (b"\x7f\xff\xff\xff", "too large"),
    (frame(StageReply(0.0, [ModelOutput(0, 1, 1, [10**6], b"\xff")])), "reply"),
    (frame(Heartbeat(0, 0.0)) * 1000, "too many"),
], ids=["malformed", "oversized", "unasked", "a flood"])  # fmt: skip
def test_a_guest_that_breaks_the_protocol_is_dropped_and_nothing_else_is(server, caplog, sent, reason):
    with guest(server) as (channel, _, thread):
        channel.write(sent)
        eventually(lambda: not thread.is_alive())
    assert reason in caplog.text and text_of(server) == server.expected


def test_idle_connections_keep_nobody_out_and_only_offered_files_can_be_fetched(server, caplog):
    with contextlib.ExitStack() as idle_connections:
        for _ in range(70):
            idle_connections.enter_context(socket.create_connection(server.credentials.issue().addresses[-1]))
        channel, _ = connect_to_server(server.credentials.issue(), "laptop")
        channel.write(frame(Fetch("0" * 64, 0)))
        eventually(lambda: "not offered" in caplog.text)
        channel.close()


@pytest.mark.parametrize("kind", ["folder", "gguf", "distilled"])
def test_a_model_bundle_holds_only_data_and_drafts_as_the_original_does(kind, tiny, tmp_path):
    gguf = tmp_path / "model.gguf"
    random_gguf(gguf)
    models = {
        "folder": (tiny.draft, tiny.verify),
        "gguf": (str(gguf),) * 2,
        "distilled": (DEFAULT_DRAFT, DEFAULT_MODEL),
    }
    spec = check_pair(*(StageSpec(model) for model in models[kind])).draft
    bundle = pack(spec)
    assert not any(os.sep.encode() in str(file).encode() for file in bundle.welcome.files)
    assert not any(
        path.suffix == ".jinja" or "tokenizer_config" in path.name for path in bundle.paths.values()
    )
    call = DraftCall([DraftSequence(0, 0, list(range(20, 40)), 20, 8, sampling=Sampling())])
    original = load_drafter(spec).handle(call).outputs
    copy = load_drafter(unpack(bundle, 1)).handle(call).outputs
    assert copy == original and len(copy[0].tokens) == 8


@pytest.mark.parametrize(("trouble", "line"), [
    ("unwritable", "The model can't be kept in .*: Not a directory"),
    ("full", r"needs 1\.0 MB in .*, and the disk has 0 bytes free"),
])  # fmt: skip
def test_a_guest_that_cannot_keep_the_draft_says_so_and_leaves(trouble, line, server, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    if trouble == "full":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    else:
        (tmp_path / "cache").touch()  # A file blocks the folder, since permissions would not stop root.
    screen = SimpleNamespace(say=pytest.fail, downloading=pytest.fail)
    with pytest.raises(ModelError, match=line):
        run_guest(server.credentials.issue(), "laptop", 1, screen)
