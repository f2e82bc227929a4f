"""Stops the application gently. Serve's own shutdown would kill its proxy and every stream at once."""

import time
from contextlib import suppress

import ray
from ray import serve

from deployments.serve_internals import call_in_replicas

LAST_EVENTS_S = 1.0  # for the error events of streams that are ended to reach their clients
_LEAVING_S = 10.0  # for the replicas to exit, once they have no work
_POLL_S = 0.1


def drain(application: str, drain_s: float) -> None:
    """Lets open streams finish. They end with an error after `drain_s`, or on a KeyboardInterrupt."""
    deadline = time.monotonic() + drain_s + LAST_EVENTS_S + _LEAVING_S
    try:
        serve.delete(application, _blocking=False)
        while application in serve.status().applications and time.monotonic() < deadline:
            time.sleep(_POLL_S)
    except KeyboardInterrupt:
        with suppress(ValueError, ray.exceptions.RayError):  # the gateway has already gone
            calls = call_in_replicas(application, "gateway", lambda gateway: gateway.end_streams())
            ray.get(calls, timeout=LAST_EVENTS_S)
        time.sleep(LAST_EVENTS_S)
