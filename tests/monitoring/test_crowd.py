"""Connections that withhold their bodies, at Serve's real proxy."""

import contextlib
import socket

CROWD = 600  # The proxy lets these connections through in turn, which takes 30 s.


def test_a_crowd_of_bare_headers_reaches_the_gateway_in_turn_and_after_whole_requests(api):
    before = api.metric("errors_total", kind="unauthorized")
    with contextlib.ExitStack() as held:
        address = ("127.0.0.1", api.http.base_url.port)
        crowd = [held.enter_context(socket.create_connection(address, 30)) for _ in range(CROWD)]
        for connection in crowd:
            connection.sendall(
                b"POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n"
            )
        assert api.complete("hi", max_tokens=1).usage.completion_tokens == 1
        assert b" 401 " in crowd[0].recv(100)
        assert api.metric("errors_total", kind="unauthorized") - before < CROWD / 2
