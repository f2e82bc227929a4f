"""API keys, and the clients that they stand for."""

import hashlib
import hmac
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from deployments.api.keys_file import read_keys

logger = logging.getLogger(__name__)
_SAVING_S = 1.0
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


def _state_of(file: Path) -> tuple[int, ...] | None:
    """Returns what changes when a file is written or replaced, or None if the file is not there."""
    with suppress(OSError):
        status = file.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def _is_being_saved(file: Path) -> bool:
    """Returns whether a file has only just become empty, as it does while an editor saves it in place."""
    with suppress(OSError):
        status = file.stat()
        return not status.st_size and abs(time.time() - status.st_mtime) < _SAVING_S
    return False


class Keys:
    """Finds the client to which a request's API key belongs. It follows changes to the file of keys."""

    def __init__(
        self,
        keys: Mapping[str, str],
        file: Path | None = None,
        on_name: Callable[[str], None] = lambda _: None,
    ) -> None:
        """Takes the settings' keys by name. `on_name` is called once with each name that gets a key."""
        # A secret's file may end with a newline.
        self._fixed = {name: key.strip() for name, key in keys.items()}
        self._file = file
        self._on_name = on_name
        self._numbers: dict[str, int] = {}  # A name keeps its number, as its sequences may still be running.
        self._clients: dict[bytes, Client] = {}  # by the key's digest
        self._file_state: object = "unread"
        self.are_required = bool(keys or file)  # A file that loses all its keys does not open the server.
        self._accept(self._fixed)
        self._follow_file()
        if not self.are_required:
            on_name(ANYONE.name)

    @property
    def count(self) -> int:
        """The number of clients among whom the server is shared."""
        return max(len(self._clients), 1)

    def _accept(self, keys: Mapping[str, str]) -> None:
        for name in keys:
            if name not in self._numbers:
                self._numbers[name] = len(self._numbers)
                self._on_name(name)
        self._clients = {
            _digest(key.encode()): Client(self._numbers[name], name) for name, key in keys.items()
        }

    def _follow_file(self) -> None:
        """Reads the file again if it has changed. A bad line loses only its own key."""
        if not self._file:
            return
        state = _state_of(self._file)
        if state != self._file_state and not (self._clients and _is_being_saved(self._file)):
            self._file_state = state
            keys, problems = read_keys(self._file, self._fixed)
            for problem in problems:
                logger.warning("%s", problem)
            self._accept(self._fixed | keys)

    def client(self, headers: Mapping[str, str]) -> Client | None:
        """Returns the client whose key is in the headers, or None if the key is missing or wrong."""
        if not self.are_required:
            return ANYONE
        self._follow_file()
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
