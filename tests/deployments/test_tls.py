"""A link that could leave its machine uses TLS. These tests treat loopback as such an address."""

import asyncio
import contextlib
import socket
from dataclasses import replace

import pytest

from deployments import link
from deployments.stage_server import StageServer
from deployments.tls import client_context, new_identity
from inference.drafter.drafter import Drafter
from tests.support.models import WIDTH
from tests.support.stack import stack
from tests.support.toys import chaotic, toy_stages


def treat_loopback_as_remote(monkeypatch):
    monkeypatch.setattr(link, "is_loopback", lambda host: False)


@pytest.fixture
def stage(monkeypatch):
    treat_loopback_as_remote(monkeypatch)
    server = StageServer(lambda: Drafter(None), "127.0.0.1", "node")
    yield server
    server.close()


def first_bytes(stage, context, secret):
    """Sends a secret to the stage, under TLS if there is a context, and returns what comes back."""
    connection = socket.create_connection((stage.address.host, stage.address.port), timeout=10)
    if context:
        connection = context.wrap_socket(connection)
    with connection, contextlib.suppress(ConnectionError):
        connection.sendall(secret)
        return connection.recv(100)
    return b""


@pytest.mark.parametrize(("host", "is_local"), [
    ("127.0.0.1", True), ("::1", True), ("localhost", True),
    ("10.0.0.7", False), ("0.0.0.0", False), ("box", False),
])  # fmt: skip
def test_only_loopback_stays_on_the_machine(host, is_local):
    assert link.is_loopback(host) == is_local


def test_the_text_is_the_same_over_tls(monkeypatch):
    def text_and_tls_version():
        stages = toy_stages(
            lambda h: chaotic(h[-9:], WIDTH),
            lambda h: chaotic(h[-9:], WIDTH, 0.5),
            WIDTH,
            blocks=2**14,
            context=2**16,
        )
        # `adaptive` may finish without a drafter that is still reading. This policy waits for it.
        with stack(*stages, policy="fixed-length", length=3) as api:
            prompt = [200] * 40_000  # This takes many TLS records.
            response = api.complete(prompt, {"ignore_eos": True}, max_tokens=50)
            assert response.usage.completion_tokens_details.accepted_prediction_tokens
            cipher = api.gateways[0].lanes.lanes[0].link.transport.get_extra_info("cipher")
            return response.choices[0].text, cipher[1] if cipher else None

    text, version = text_and_tls_version()
    assert version is None
    treat_loopback_as_remote(monkeypatch)
    assert text_and_tls_version() == (text, "TLSv1.3")


def test_a_stage_answers_only_over_tls_and_only_to_its_secret(stage):
    assert first_bytes(stage, client_context(), stage.address.secret)
    assert first_bytes(stage, client_context(), bytes(link.SECRET_BYTES)) == b""
    tls_alert = b"\x15"
    assert first_bytes(stage, None, stage.address.secret)[:1] in (b"", tls_alert)


def test_a_controller_keeps_the_secret_from_a_stage_with_another_certificate(stage, caplog):
    opened = []

    async def locate():
        return replace(stage.address, fingerprint=new_identity().fingerprint)

    async def try_to_link():
        following = asyncio.create_task(
            link.follow(locate, lambda *arguments: opened.append(arguments), print, print)
        )
        for _ in range(500):
            if opened or "TLS refuses the link" in caplog.text:
                break
            await asyncio.sleep(0.02)
        following.cancel()

    asyncio.run(try_to_link())
    assert not opened and "has another certificate" in caplog.text
