"""Checks that a Ray cluster can be joined. `ray.init` itself would retry for minutes, and say nothing."""

import socket
import threading
from urllib.parse import urlsplit

from ray._private.services import canonicalize_bootstrap_address

from cluster.settings.schema import SettingsError

_CONNECT_S = 5
_ANSWER_S = 10


def resolved(address: str) -> str:
    """Returns the address that Ray would use. `auto` means the cluster last started on this machine."""
    if "://" in address:
        return address
    try:
        return str(canonicalize_bootstrap_address(address) or address)
    except (ConnectionError, ValueError):
        cause = (
            "found no Ray cluster on this machine" if address == "auto" else "is no address of a Ray cluster"
        )
        raise SettingsError(f"--address {address} {cause}. Give the head's HOST:6379.") from None


def reachable(address: str) -> str:
    """Returns the address unchanged if its cluster accepts this process, and raises SettingsError if not."""
    head = resolved(address)
    if "://" in head:  # Only a plain HOST:PORT can be probed.
        return address
    if problem := _connection_problem(head) or _gcs_problem(head):
        message = f"Can't join Ray at {head}: {problem}."
        if address == "auto":
            message += " That is the cluster that `auto` found; give yours as --address HOST:6379."
        raise SettingsError(message)
    return address


def _connection_problem(address: str) -> str | None:
    parts = urlsplit(f"//{address}")
    try:
        socket.create_connection((parts.hostname, parts.port or 0), _CONNECT_S).close()
    except OSError as error:
        return f"nothing answers there ({error.strerror or error})"
    return None


def _gcs_problem(address: str) -> str | None:
    """Asks Ray's control service for its nodes. Returns why that failed, or None if it worked."""
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    problem: str | None = "it does not answer as a Ray head that takes our RAY_AUTH_TOKEN"

    def ask() -> None:
        nonlocal problem
        try:
            GcsClient(address=address).get_all_node_info(timeout=_ANSWER_S)
            problem = None
        except Exception as error:
            if "authenticat" in str(error).lower():
                problem = "it has another RAY_AUTH_TOKEN"

    # The call can't be interrupted, so it runs on a thread that can be left behind.
    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(_ANSWER_S)
    return problem
