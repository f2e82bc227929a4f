"""From settings to an invite, and to the terms on which a controller takes guests."""

from urllib.parse import urlsplit

from cluster.addresses import own_addresses
from cluster.console.summary import guest_port
from cluster.settings.schema import Settings, SettingsError
from deployments.guests.credentials import Credentials
from deployments.guests.invite import InviteError
from deployments.guests.listener import GuestConfig
from inference.pair import Pair

_MOST_ADDRESSES = 8
_EVERY_INTERFACE = (None, "0.0.0.0", "::")


def _host_and_port(given: str, port: int) -> tuple[str, int]:
    if given.count(":") > 1 and "[" not in given:  # a bare IPv6 address
        return given, port
    try:
        parts = urlsplit(f"//{given}")
        if parts.hostname and not parts.path:
            return parts.hostname, parts.port or port
    except ValueError:
        pass
    raise SettingsError(f"Bad guests.addresses: {given!r} is not HOST or HOST:PORT.")


def terms_for(settings: Settings, pair: Pair) -> GuestConfig:
    """Also makes the invite, if this machine has none for that port."""
    from deployments.guests.model_bundle import pack

    guests, port = settings.guests, guest_port(settings)
    listed = guests.addresses or (own_addresses() if guests.host in _EVERY_INTERFACE else [str(guests.host)])
    keyring = Credentials.of(port)
    try:
        keyring.issue([_host_and_port(given, port) for given in listed[:_MOST_ADDRESSES]])
    except (OSError, InviteError) as error:
        raise SettingsError(f"The invite can't be kept in {keyring.folder}: {error}") from None
    return GuestConfig(guests.host, port, keyring, *pack(pair.draft), pair.verify.width)
