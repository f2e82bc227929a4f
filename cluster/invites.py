"""Makes the invite, and the configuration with which a controller accepts guests."""

from urllib.parse import urlsplit

from cluster.addresses import own_addresses
from cluster.settings.schema import Settings, SettingsError
from deployments.guests.credentials import Credentials
from deployments.guests.invite import InviteError
from deployments.guests.listener import GuestConfig
from inference.pair import Pair
from inference.subprocesses import Call

_MAX_ADDRESSES = 8
_EVERY_INTERFACE = (None, "0.0.0.0", "::")


def guest_config(settings: Settings, pair: Pair) -> GuestConfig:
    """Returns what the guest listener needs. It also makes an invite, if the guest port has none yet."""
    port = settings.guest_port
    credentials = Credentials.of(port)
    addresses = [_host_and_port(address, port) for address in _invite_addresses(settings)]
    try:
        credentials.issue(addresses, trusted=settings.guests.trusted)
    except (OSError, InviteError) as error:
        raise SettingsError(f"The invite can't be kept in {credentials.folder}: {error}") from None
    welcome, paths = Call("deployments.guests.model_bundle:pack", pair.draft).result()  # It imports torch.
    guests = settings.guests
    return GuestConfig(guests.host, port, credentials, welcome, paths, pair.verify.width, guests.trusted)


def _invite_addresses(settings: Settings) -> list[str]:
    """Returns the addresses that the invite tells a guest to try."""
    guests = settings.guests
    if guests.addresses:
        return guests.addresses[:_MAX_ADDRESSES]
    if guests.host in _EVERY_INTERFACE:
        return own_addresses()[:_MAX_ADDRESSES]
    return [str(guests.host)]


def _host_and_port(address: str, default_port: int) -> tuple[str, int]:
    is_bare_ipv6 = address.count(":") > 1 and "[" not in address
    if is_bare_ipv6:
        return address, default_port
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname and not parts.path:
            return parts.hostname, parts.port or default_port
    except ValueError:
        pass
    raise SettingsError(f"Bad guests.addresses: {address!r} is not HOST or HOST:PORT.")
