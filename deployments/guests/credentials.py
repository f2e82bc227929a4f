"""The server's side of an invite: its key and secret. They are kept on disk, so invites survive a restart."""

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

VERSION = 1  # This is the format version of invite.json.
_SECRET_BYTES = 16
_MAX_REVOKED_SECRETS = 64


class _StoredInvite(msgspec.Struct):
    """The content of invite.json."""

    version: int
    secret: bytes = b""
    fingerprint: bytes = b""
    addresses: list[tuple[str, int]] = []
    revoked: list[bytes] = []  # Old secrets are kept only to tell their holders that they were revoked.
    trusted_secret: bytes = b""  # It is made when a server first trusts guests on this port.
    trusts_guests: bool = False  # Whether the server that started last does.


def _invites_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "tandem/invites"


def _write_privately(file: Path, content: bytes) -> None:
    """Replaces a file atomically. Like any temporary file, the new one is readable only by its owner."""
    with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as temporary:
        temporary.write(content)
    os.replace(temporary.name, file)


@dataclass(frozen=True)
class Credentials:
    """The key, certificate and secret of one guest port.

    Each port has its own, so that a guest of one server can't read the prompts of another.
    """

    folder: Path

    @classmethod
    def of(cls, port: int) -> "Credentials":
        """Returns a guest port's credentials, which need not exist on disk yet."""
        return cls(_invites_folder() / str(port))

    @classmethod
    def all(cls) -> list["Credentials"]:
        """Returns the credentials of every port for which this machine has issued an invite."""
        return [cls(file.parent) for file in sorted(_invites_folder().glob("*/invite.json"))]

    @property
    def port(self) -> int:
        return int(self.folder.name)

    @property
    def _identity_file(self) -> Path:
        return self.folder / "identity.pem"

    @property
    def _invite_file(self) -> Path:
        return self.folder / "invite.json"

    def _read(self) -> _StoredInvite:
        file = self._invite_file
        try:
            stored = msgspec.json.decode(file.read_bytes(), type=_StoredInvite)
        except msgspec.DecodeError as error:
            raise InviteError(f"{file} is damaged ({error}). Delete it to get a new invite.") from None
        if stored.version != VERSION:
            raise InviteError(f"{file} has format version {stored.version}; this release reads {VERSION}.")
        return stored

    def issue(
        self,
        addresses: list[tuple[str, int]] | None = None,
        revoke: bool = False,
        trusted: bool | None = None,
    ) -> Invite:
        """Returns the current invite. The first call makes the certificate and the secret.

        Any `addresses` replace the stored ones. With `revoke`, new secrets replace the old ones. A server
        that starts says whether its guests are `trusted`, and the current invite is then of that kind.
        """
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        with FileLock(self.folder / "lock"):
            if self._invite_file.exists() and self._identity_file.exists():
                stored = self._read()
            else:
                identity = new_identity()
                _write_privately(self._identity_file, identity.pem)
                stored = _StoredInvite(VERSION, secrets.token_bytes(_SECRET_BYTES), identity.fingerprint)
            if revoke:
                old_secrets = filter(None, (stored.secret, stored.trusted_secret))
                stored.revoked = [*old_secrets, *stored.revoked][:_MAX_REVOKED_SECRETS]
                stored.secret, stored.trusted_secret = secrets.token_bytes(_SECRET_BYTES), b""
            if trusted is not None:
                stored.trusts_guests = trusted
            if stored.trusts_guests and not stored.trusted_secret:
                stored.trusted_secret = secrets.token_bytes(_SECRET_BYTES)
            stored.addresses = addresses or stored.addresses
            _write_privately(self._invite_file, msgspec.json.encode(stored))
        secret = stored.trusted_secret if stored.trusts_guests else stored.secret
        return Invite(stored.addresses, stored.fingerprint, secret, stored.trusts_guests)

    def drafting_invite(self) -> Invite:
        """Returns the invite that lets a guest only draft. It works beside a trusted one."""
        stored = self._read()
        return Invite(stored.addresses, stored.fingerprint, stored.secret)

    def is_trusted(self, secret: bytes) -> bool:
        """Returns whether a valid secret is the one that lets a guest run layers."""
        trusted_secret = self._read().trusted_secret
        return bool(trusted_secret) and hmac.compare_digest(secret, trusted_secret)

    def refusal_reason(self, secret: bytes) -> str | None:
        """Returns the reason to refuse a guest with this secret, or None if the secret is valid.

        The file is read on every call, because `tandem invite --revoke` may have changed it.
        """
        try:
            stored = self._read()
        except (OSError, InviteError):
            return "The server no longer has this invite. Ask for a new one."
        if any(
            valid and hmac.compare_digest(secret, valid) for valid in (stored.secret, stored.trusted_secret)
        ):
            return None
        if any(hmac.compare_digest(secret, revoked) for revoked in stored.revoked):
            return "This invite has been revoked. Ask for a new one."
        return "The invite's secret is wrong for this server. Ask for a new one."

    def tls_context(self) -> ssl.SSLContext:
        return server_context(self._identity_file.read_bytes())
