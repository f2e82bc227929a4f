"""Stops the application once its streams end. Serve's own shutdown would kill its proxy, and them too."""

import time
from contextlib import suppress

import ray
from ray import serve

from deployments.serve_internals import call_in_replicas

LAST_EVENTS_S = 1.0  # The error events of streams that are cut off get this long to reach their clients.
_REPLICA_EXIT_S = 10.0  # The replicas get this long to exit, once they have no work.
_POLL_S = 0.1


def drain(application: str, drain_s: float) -> None:
    """Lets open streams finish. They end with an error after `drain_s`, or on a KeyboardInterrupt."""
    deadline = time.monotonic() + drain_s + LAST_EVENTS_S + _REPLICA_EXIT_S
    try:
        serve.delete(application, _blocking=False)
        while application in serve.status().applications and time.monotonic() < deadline:
            time.sleep(_POLL_S)
    except KeyboardInterrupt:
        with suppress(ValueError, ray.exceptions.RayError):  # The gateway may have gone already.
            calls = call_in_replicas(application, "gateway", lambda gateway: gateway.end_streams())
            ray.get(calls, timeout=LAST_EVENTS_S)
        time.sleep(LAST_EVENTS_S)
