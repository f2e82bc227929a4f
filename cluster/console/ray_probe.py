"""Finds out whether a Ray cluster will have us. Ray itself would try for minutes, and say nothing."""

import socket
import threading
from urllib.parse import urlsplit

from ray._private.services import canonicalize_bootstrap_address

from cluster.settings.schema import SettingsError

_CONNECT_S, _ANSWER_S = 5, 10


def resolved(address: str) -> str:
    """What Ray takes it for. `auto` is whichever cluster was last started on this machine."""
    try:
        return address if "://" in address else str(canonicalize_bootstrap_address(address) or address)
    except (ConnectionError, ValueError):
        cause = (
            "found no Ray cluster on this machine" if address == "auto" else "is no address of a Ray cluster"
        )
        raise SettingsError(f"--address {address} {cause}. Give the head's HOST:6379.") from None


def _objection(address: str) -> str | None:
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    parts, outcome = (
        urlsplit(f"//{address}"),
        ["it does not answer as a Ray head that takes our RAY_AUTH_TOKEN"],
    )
    try:
        socket.create_connection((parts.hostname, parts.port or 0), _CONNECT_S).close()
    except OSError as error:
        return f"nothing answers there ({error.strerror or error})"

    def ask() -> None:
        try:
            GcsClient(address=address).get_all_node_info(timeout=_ANSWER_S)
            outcome.clear()
        except Exception as error:
            if "authenticat" in str(error).lower():
                outcome[0] = "it has another RAY_AUTH_TOKEN"

    asking = threading.Thread(target=ask, daemon=True)  # it can't be interrupted
    asking.start()
    asking.join(_ANSWER_S)
    return outcome[0] if outcome else None


def reachable(given: str) -> str:
    address = resolved(given)
    if "://" not in address and (objection := _objection(address)):
        hint = " That is the cluster that `auto` found; give yours as --address HOST:6379." * (
            given == "auto"
        )
        raise SettingsError(f"Can't join Ray at {address}: {objection}.{hint}")
    return given
