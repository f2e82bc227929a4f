"""Who may call the server. With no API key, that is only a program on its own machine."""

import ipaddress
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from urllib.parse import urlsplit

from deployments.api.keys import DEFAULT_NAME, parse_keys
from deployments.link import is_loopback


class AccessError(ValueError):
    """The settings would leave the server open. The message is for the user."""


@dataclass(frozen=True)
class Access:
    keys: Mapping[str, str] = field(default_factory=dict, repr=False)  # by name
    allowed_hosts: Sequence[str] = ()
    allow_unauthenticated: bool = False
    api_key_is_null: bool = False  # The settings have an `api_key` with no value.

    def with_keys_from(self, environment: Mapping[str, str]) -> "Access":
        """Adds the keys that only the gateway's node is told, as on Kubernetes."""
        found: dict[str, str] = {}
        # Settings that list keys replace the node's list, so that a key can be revoked there.
        if "TANDEM_API_KEYS" in environment and self.keys.keys() <= {DEFAULT_NAME}:
            try:
                found = parse_keys(environment["TANDEM_API_KEYS"])
            except ValueError as error:
                raise AccessError(f"Bad TANDEM_API_KEYS: {error}.") from None
        if (key := environment.get("TANDEM_API_KEY")) is not None:
            if not key.strip():
                raise AccessError("TANDEM_API_KEY is set, but empty. Give it a key, or unset it.")
            if self.api_key_is_null:
                raise AccessError("api_key has no value, but TANDEM_API_KEY is set. Remove one of the two.")
            found[DEFAULT_NAME] = key
        return replace(self, keys=found | dict(self.keys))

    def check_listening_on(self, host: str) -> None:
        if not (self.keys or self.allow_unauthenticated or is_loopback(host)):
            raise AccessError(
                f"Serve listens on {host}, where other machines can reach it, and there is no API key. "
                "Set TANDEM_API_KEY, listen on 127.0.0.1, or set allow_unauthenticated=true."
            )

    def answers_to(self, host_header: str) -> bool:
        """A web page can point its own name at this machine, and then read whatever needs no key.

        Its requests still carry that name. No page can do the same with `localhost` or an IP address.
        """
        if self.keys and not self.allowed_hosts:
            return True
        try:
            name = (urlsplit(f"//{host_header}").hostname or "").removesuffix(".")
        except ValueError:
            return False
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return any(fnmatch(name, allowed.lower()) for allowed in ("localhost", *self.allowed_hosts))
