"""With Ray's TLS on, the links use its certificates."""

import asyncio
import socket
import ssl

import pytest

from deployments.link import follow
from deployments.stage import StageServer
from deployments.tls import tls_context
from inference.drafter import Drafter
from tests.support.certificates import ray_tls
from tests.support.models import WIDTH
from tests.support.stack import stack
from tests.support.toys import chaotic, toy_stages


def use(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def stage(tmp_path, monkeypatch):
    use(monkeypatch, ray_tls(tmp_path))
    server = StageServer(lambda: Drafter(None), "127.0.0.1", "node")
    yield server
    server.close()


def first_bytes(stage, context):
    """What the stage says to a client that knows its secret."""
    connection = socket.create_connection((stage.address.host, stage.address.port), timeout=10)
    with context.wrap_socket(connection, server_hostname="127.0.0.1") if context else connection as link:
        link.sendall(stage.address.secret)
        return link.recv(100)


def test_the_text_is_the_same_over_tls(tmp_path, monkeypatch):
    def answer():
        stages = toy_stages(
            lambda h: chaotic(h[-9:], WIDTH),
            lambda h: chaotic(h[-9:], WIDTH, 0.5),
            WIDTH,
            blocks=2**14,
            context=2**16,
        )
        # `adaptive` may finish without a drafter that is still reading. This policy waits for it.
        with stack(*stages, policy="fixed-length", length=3) as api:
            response = api.complete([200] * 40_000, {"ignore_eos": True}, max_tokens=50)  # many records
            assert response.usage.completion_tokens_details.accepted_prediction_tokens
            return response.choices[0].text

    plain = answer()
    use(monkeypatch, ray_tls(tmp_path))
    assert answer() == plain


def test_a_stage_answers_only_a_client_with_a_certificate_of_its_authority(stage, tmp_path, caplog):
    assert first_bytes(stage, tls_context(server_side=False))
    assert first_bytes(stage, None)[:1] in (b"", b"\x15")  # nothing, or TLS's alert
    stranger, bare = ray_tls(tmp_path / "stranger"), ssl.create_default_context(cafile=tmp_path / "ca.crt")
    with pytest.raises((ssl.SSLError, ConnectionError)):
        first_bytes(stage, bare)
    bare.load_cert_chain(stranger["RAY_TLS_SERVER_CERT"], stranger["RAY_TLS_SERVER_KEY"])
    with pytest.raises((ssl.SSLError, ConnectionError)):
        first_bytes(stage, bare)


def test_a_controller_refuses_a_stage_with_a_wrong_certificate_and_says_so(
    stage, tmp_path, monkeypatch, caplog
):
    use(monkeypatch, ray_tls(tmp_path / "another"))
    opened = []

    async def locate():
        return stage.address

    async def try_it():
        following = asyncio.create_task(follow(locate, lambda *given: opened.append(given), print, print))
        for _ in range(500):
            if opened or "TLS refuses the link" in caplog.text:
                break
            await asyncio.sleep(0.02)
        following.cancel()

    asyncio.run(try_it())
    assert not opened and "certificate verify failed" in caplog.text
