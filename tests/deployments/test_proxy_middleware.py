"""The proxy middleware, without Ray. tests/monitoring/test_crowd.py tests it in Serve's real proxy."""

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
    with scripted_server(None, proxy=proxy_middleware.ProxyMiddleware) as api:
        yield api


@pytest.fixture
def send_headers(api, monkeypatch):
    """Yields a function that sends only a request's headers. No wait ends, unless a test shortens it."""
    monkeypatch.setattr(proxy_middleware, "_RELEASE_INTERVAL_S", 1000)

    def connection(length, path="/tokenize"):
        sock = sockets.enter_context(socket.create_connection(("127.0.0.1", api.http.base_url.port), 10))
        headers = f"Host: localhost\r\nContent-Type: application/json\r\nContent-Length: {length}"
        sock.sendall(f"POST {path} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
        return sock

    with contextlib.ExitStack() as sockets:
        yield connection
    eventually(lambda: not api.front._waiting)


def test_a_body_that_comes_in_parts_overtakes_waiting_requests_and_arrives_whole(api, send_headers):
    for _ in range(20):
        send_headers(9)
    connection = send_headers(len(BODY))
    connection.sendall(BODY[:5])
    eventually(lambda: api.front._waiting == 21)
    connection.sendall(BODY[5:])
    assert b" 200 " in connection.recv(100)
    assert api.front._waiting == 20


def test_a_long_body_is_passed_on_before_its_end(api, send_headers):
    connection = send_headers(10**9)
    connection.sendall(b" " * proxy_middleware._READ_AHEAD_BYTES)
    assert b" 413 " in connection.recv(100)
    padded = api.http.post(
        "/tokenize", json={"prompt": "hi"} | {"user": " " * 5 * proxy_middleware._READ_AHEAD_BYTES}
    )
    assert padded.json() == api.http.post("/tokenize", json={"prompt": "hi"}).json()


def test_the_part_of_a_body_that_came_while_it_waited_is_not_lost(api, send_headers, monkeypatch):
    monkeypatch.setattr(proxy_middleware, "_RELEASE_INTERVAL_S", 0.2)
    gateway = mock.AsyncMock(side_effect=api.front._app.__call__)
    monkeypatch.setattr(api.front, "_app", gateway)
    connection = send_headers(len(BODY))
    connection.sendall(BODY[:5])
    eventually(lambda: gateway.called)
    connection.sendall(BODY[5:])
    assert b" 200 " in connection.recv(100)


def test_a_request_too_far_back_is_refused_and_the_log_warns_once(api, send_headers, monkeypatch, caplog):
    send_headers(9)
    eventually(lambda: api.front._waiting)
    monkeypatch.setattr(proxy_middleware, "_MAX_WAITING", 0)
    for _ in range(3):
        assert b" 408 " in send_headers(9, "/v1/messages").recv(100)
    assert caplog.text.count("withhold their bodies") == 1
