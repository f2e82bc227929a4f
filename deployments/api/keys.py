"""API keys, and the clients that they stand for."""

import hashlib
import hmac
from collections.abc import Mapping
from typing import NamedTuple

DEFAULT_NAME = "default"  # the name of the key in the `api_key` setting


class Client(NamedTuple):
    """The holder of one API key. The scheduler knows it by its number, and the log by its name."""

    number: int
    name: str


ANYONE = Client(0, "-")  # the client of every request on a server that has no keys


def parse_keys(text: str) -> dict[str, str]:
    """Parses NAME=KEY pairs that are separated by commas, and returns the keys by name."""
    pairs = [[part.strip() for part in pair.split("=", 1)] for pair in text.split(",") if pair.strip()]
    is_well_formed = pairs and all(len(pair) == 2 and all(pair) for pair in pairs)
    if not is_well_formed or len({name for name, *_ in pairs}) < len(pairs):
        raise ValueError("write NAME=KEY for each, with a name of its own, and commas between them")
    return {pair[0]: pair[1] for pair in pairs}


def _digest(key: bytes) -> bytes:
    """Hashes a key. All digests have one length, so comparing them does not reveal even a key's length."""
    return hashlib.sha256(key).digest()


class Keys:
    """Finds the client to which a request's API key belongs."""

    def __init__(self, keys: Mapping[str, str]) -> None:
        """Takes the keys by name. Each is stripped, because a secret's file may end with a newline."""
        self._clients = {
            _digest(key.strip().encode()): Client(number, name)
            for number, (name, key) in enumerate(keys.items())
        }

    def client(self, headers: Mapping[str, str]) -> Client | None:
        """Returns the client whose key is in the headers, or None if the key is missing or wrong."""
        if not self._clients:
            return ANYONE
        scheme, _, bearer = headers.get("authorization", "").partition(" ")
        keys = [headers.get("x-api-key", ""), bearer if scheme.lower() == "bearer" else ""]
        presented = [_digest(key.strip().encode("latin-1")) for key in keys if key.strip()]
        # Every key is compared, so that the time taken does not show which one matched.
        matches = [
            client
            for expected, client in self._clients.items()
            for digest in presented
            if hmac.compare_digest(digest, expected)
        ]
        return matches[0] if matches else None
