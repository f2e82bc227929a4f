"""The line that a guest is given: where the server is, how to know it, and the secret that lets one in."""

import base64
import binascii
import zlib

import msgspec

_PREFIX, _CHECK_BYTES = "tandem1-", 4


class InviteError(ValueError):
    """A guest can't join, and trying again would not help. The message is for the user."""


class Invite(msgspec.Struct, frozen=True, array_like=True):
    addresses: list[tuple[str, int]]
    fingerprint: bytes  # the SHA-256 of the server's certificate
    secret: bytes

    def __str__(self) -> str:
        body = msgspec.msgpack.encode(self)
        return _PREFIX + base64.urlsafe_b64encode(body + _check(body)).decode().rstrip("=")

    def __repr__(self) -> str:
        return f"<an invite to {self.places}>"

    @property
    def places(self) -> str:
        return ", ".join(place(*address) for address in self.addresses)

    @classmethod
    def read(cls, text: str) -> "Invite":
        """Takes the whole pasted line too, and one that a terminal has wrapped."""
        _, prefix, rest = "".join(text.split()).strip("\"'").partition(_PREFIX)
        if not prefix:
            raise InviteError(
                f"That is no invite that this release reads: one starts with {_PREFIX}. "
                "`tandem serve --invite` prints it."
            )
        try:
            raw = base64.urlsafe_b64decode(rest + "==")
            if _check(body := raw[:-_CHECK_BYTES]) == raw[-_CHECK_BYTES:]:
                return msgspec.msgpack.decode(body, type=cls)
        except (binascii.Error, ValueError, msgspec.DecodeError):
            pass
        raise InviteError("The invite is cut short or mistyped. Copy it again from the server.")


def _check(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECK_BYTES, "big")


def place(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def invitation(invite: Invite) -> list[str]:
    return [
        f"  tandem join {invite}",
        "A guest sees the prompts and answers that it drafts for. `tandem invite --revoke` shuts all out.",
    ]
