"""The server's half of an invite. It is kept on disk, so that invites outlive a restart."""

import hmac
import os
import secrets
import ssl
import tempfile
from dataclasses import dataclass
from pathlib import Path

import msgspec
from filelock import FileLock

from deployments.guests.invite import Invite, InviteError
from deployments.tls import new_identity, server_context

VERSION = 1
_SECRET_BYTES, _REVOKED_KEPT = 16, 64


class _Keys(msgspec.Struct):
    version: int
    secret: bytes = b""
    fingerprint: bytes = b""
    addresses: list[tuple[str, int]] = []
    revoked: list[bytes] = []  # kept only to tell their holders so


def _root() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "tandem/invites"


def _write_privately(file: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as draft:
        draft.write(content)
    os.replace(draft.name, file)


@dataclass(frozen=True)
class Credentials:
    """Each port has its own, so that a guest of one server can't read the prompts of another."""

    folder: Path

    @classmethod
    def of(cls, port: int) -> "Credentials":
        return cls(_root() / str(port))

    @classmethod
    def all(cls) -> list["Credentials"]:
        return [cls(file.parent) for file in sorted(_root().glob("*/invite.json"))]

    @property
    def _identity(self) -> Path:
        return self.folder / "identity.pem"

    @property
    def _file(self) -> Path:
        return self.folder / "invite.json"

    def _read(self) -> _Keys:
        try:
            keys = msgspec.json.decode(self._file.read_bytes(), type=_Keys)
        except msgspec.DecodeError as error:
            raise InviteError(f"{self._file} is damaged ({error}). Delete it to get a new invite.") from None
        if keys.version != VERSION:
            raise InviteError(
                f"{self._file} has format version {keys.version}; this release reads {VERSION}."
            )
        return keys

    def issue(self, addresses: list[tuple[str, int]] | None = None, revoke: bool = False) -> Invite:
        """The secret and the certificate are made once. With `revoke`, the secret is made anew."""
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        with FileLock(self.folder / "lock"):
            if self._file.exists() and self._identity.exists():
                keys = self._read()
            else:
                identity, fingerprint = new_identity()
                _write_privately(self._identity, identity)
                keys = _Keys(VERSION, secrets.token_bytes(_SECRET_BYTES), fingerprint)
            if revoke:
                keys.revoked = [keys.secret, *keys.revoked][:_REVOKED_KEPT]
                keys.secret = secrets.token_bytes(_SECRET_BYTES)
            keys.addresses = addresses or keys.addresses
            _write_privately(self._file, msgspec.json.encode(keys))
        return Invite(keys.addresses, keys.fingerprint, keys.secret)

    def objection(self, secret: bytes) -> str | None:
        """Why a guest with this secret may not be here. The file is read each time, as it may have
        changed."""
        try:
            keys = self._read()
        except (OSError, InviteError):
            return "The server no longer has this invite. Ask for a new one."
        if keys.secret and hmac.compare_digest(secret, keys.secret):
            return None
        if any(hmac.compare_digest(secret, old) for old in keys.revoked):
            return "This invite has been revoked. Ask for a new one."
        return "The invite's secret is wrong for this server. Ask for a new one."

    def tls_context(self) -> ssl.SSLContext:
        return server_context(self._identity.read_bytes())
