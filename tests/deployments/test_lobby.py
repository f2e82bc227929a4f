"""The lobby before the gateway. tests/monitoring/test_crowd.py finds it in Serve's real proxy."""

import contextlib
import json
import socket
from unittest import mock

import pytest

from deployments import proxy_middleware
from tests.support.client import eventually
from tests.support.scripts import scripted_server

BODY = json.dumps({"prompt": "hi"}).encode()


@pytest.fixture(scope="module")
def api():
    with scripted_server(None, proxy=proxy_middleware.Lobby) as api:
        yield api


@pytest.fixture
def announce(api, monkeypatch):
    """Sends a request's headers. No turn comes, unless a test shortens them."""
    monkeypatch.setattr(proxy_middleware, "_TURN_S", 1000)

    def connection(length, path="/tokenize"):
        own = held.enter_context(socket.create_connection(("127.0.0.1", api.http.base_url.port), 10))
        headers = f"Host: localhost\r\nContent-Type: application/json\r\nContent-Length: {length}"
        own.sendall(f"POST {path} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
        return own

    with contextlib.ExitStack() as held:
        yield connection
    eventually(lambda: not api.front._waiting)


def test_a_body_that_comes_in_parts_passes_the_crowd_whole(api, announce):
    for _ in range(20):
        announce(9)
    connection = announce(len(BODY))
    connection.sendall(BODY[:5])
    eventually(lambda: api.front._waiting == 21)
    connection.sendall(BODY[5:])
    assert b" 200 " in connection.recv(100)
    assert api.front._waiting == 20


def test_a_long_body_goes_on_before_its_end(api, announce):
    connection = announce(10**9)
    connection.sendall(b" " * proxy_middleware._EARNEST_BYTES)
    assert b" 413 " in connection.recv(100)
    padded = api.http.post(
        "/tokenize", json={"prompt": "hi"} | {"user": " " * 5 * proxy_middleware._EARNEST_BYTES}
    )
    assert padded.json() == api.http.post("/tokenize", json={"prompt": "hi"}).json()


def test_what_came_before_its_turn_is_not_lost(api, announce, monkeypatch):
    monkeypatch.setattr(proxy_middleware, "_TURN_S", 0.2)
    monkeypatch.setattr(api.front, "_app", gateway := mock.AsyncMock(side_effect=api.front._app.__call__))
    connection = announce(len(BODY))
    connection.sendall(BODY[:5])
    eventually(lambda: gateway.called)
    connection.sendall(BODY[5:])
    assert b" 200 " in connection.recv(100)


def test_whoever_is_too_far_back_is_refused_and_the_log_tells_of_the_crowd_once(
    api, announce, monkeypatch, caplog
):
    announce(9)
    eventually(lambda: api.front._waiting)
    monkeypatch.setattr(proxy_middleware, "_TURNS", 0)
    for _ in range(3):
        assert b" 408 " in announce(9, "/v1/messages").recv(100)
    assert caplog.text.count("withhold their bodies") == 1
