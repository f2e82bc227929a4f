"""API keys, and the clients that they stand for."""

import hashlib
import hmac
from collections.abc import Mapping
from typing import NamedTuple

DEFAULT_NAME = "default"  # of `api_key`


class Client(NamedTuple):
    number: int
    name: str


ANYONE = Client(0, "-")


def parse_keys(text: str) -> dict[str, str]:
    """NAME=KEY, separated by commas."""
    pairs = [[part.strip() for part in pair.split("=", 1)] for pair in text.split(",") if pair.strip()]
    is_well_formed = pairs and all(len(pair) == 2 and all(pair) for pair in pairs)
    if not is_well_formed or len({name for name, *_ in pairs}) < len(pairs):
        raise ValueError("write NAME=KEY for each, with a name of its own, and commas between them")
    return {pair[0]: pair[1] for pair in pairs}


def _digest(key: bytes) -> bytes:
    """Digests are of one length, so a comparison does not give away even the key's."""
    return hashlib.sha256(key).digest()


class Keys:
    def __init__(self, keys: Mapping[str, str]) -> None:
        """`keys` are by name. Each is stripped, as a secret's file may end with a newline."""
        self._clients = {
            _digest(key.strip().encode()): Client(number, name)
            for number, (name, key) in enumerate(keys.items())
        }

    def client(self, headers: Mapping[str, str]) -> Client | None:
        if not self._clients:
            return ANYONE
        scheme, _, bearer = headers.get("authorization", "").partition(" ")
        keys = [headers.get("x-api-key", ""), bearer if scheme.lower() == "bearer" else ""]
        shown = [_digest(key.strip().encode("latin-1")) for key in keys if key.strip()]
        found = [
            client
            for own, client in self._clients.items()
            for each in shown
            if hmac.compare_digest(each, own)
        ]
        return found[0] if found else None
