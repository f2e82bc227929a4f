"""Decides who may call the server. Without an API key, only programs on the same machine may."""

import ipaddress
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from pathlib import Path
from urllib.parse import urlsplit

from deployments.api.keys import DEFAULT_NAME, parse_keys
from deployments.api.keys_file import read_keys
from deployments.link import is_loopback

_SHOWN_PROBLEMS = 3


class AccessError(ValueError):
    """The settings would leave the server open to anyone. The message is written for the user."""


@dataclass(frozen=True)
class Access:
    """The API keys and the host names that the server accepts."""

    keys: Mapping[str, str] = field(default_factory=dict, repr=False)  # by name
    allowed_hosts: Sequence[str] = ()
    allow_unauthenticated: bool = False
    api_key_is_null: bool = False  # whether the settings have an `api_key` with no value
    keys_file: Path | None = None  # Further keys are in this file, which may change while the server runs.

    @property
    def needs_a_key(self) -> bool:
        return bool(self.keys or self.keys_file)

    def current_keys(self) -> dict[str, str]:
        """Returns every key by its name. Raises AccessError if anything is wrong with the file of keys."""
        if not self.keys_file:
            return dict(self.keys)
        keys, problems = read_keys(self.keys_file, self.keys)
        if problems:
            raise AccessError(f"Bad api_keys_file: {' '.join(problems[:_SHOWN_PROBLEMS])}")
        return {**self.keys, **keys}

    def with_keys_from(self, environment: Mapping[str, str]) -> "Access":
        """Adds the keys from the environment of the gateway's node, which is where Kubernetes puts them."""
        node_keys: dict[str, str] = {}
        # Settings that list keys replace the node's list, so that a key can be revoked in the settings.
        if "TANDEM_API_KEYS" in environment and self.keys.keys() <= {DEFAULT_NAME}:
            try:
                node_keys = parse_keys(environment["TANDEM_API_KEYS"])
            except ValueError as error:
                raise AccessError(f"Bad TANDEM_API_KEYS: {error}.") from None
        if (key := environment.get("TANDEM_API_KEY")) is not None:
            if not key.strip():
                raise AccessError("TANDEM_API_KEY is set, but empty. Give it a key, or unset it.")
            if self.api_key_is_null:
                raise AccessError("api_key has no value, but TANDEM_API_KEY is set. Remove one of the two.")
            node_keys[DEFAULT_NAME] = key
        return replace(self, keys=node_keys | dict(self.keys))

    def check_listening_on(self, host: str) -> None:
        """Raises AccessError if listening on `host` would let other machines in without a key."""
        if not (self.needs_a_key or self.allow_unauthenticated or is_loopback(host)):
            raise AccessError(
                f"Serve listens on {host}, where other machines can reach it, and there is no API key. "
                "Set TANDEM_API_KEY, listen on 127.0.0.1, or set allow_unauthenticated=true."
            )

    def answers_to(self, host_header: str) -> bool:
        """Returns whether the server accepts a request with this Host header.

        The check prevents DNS rebinding, in which a web page points its own name at this machine and then
        reads whatever needs no key. The page's requests still carry that name. No page can do the same with
        `localhost` or an IP address, so those are always accepted.
        """
        if self.needs_a_key and not self.allowed_hosts:
            return True
        try:
            name = (urlsplit(f"//{host_header}").hostname or "").removesuffix(".")
        except ValueError:
            return False
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return any(fnmatch(name, allowed.lower()) for allowed in ("localhost", *self.allowed_hosts))
