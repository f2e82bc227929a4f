"""An invite is the line that a guest is given: the server's addresses, its fingerprint, and a secret."""

import base64
import binascii
import zlib

import msgspec

_PREFIX = "tandem1-"
_CHECKSUM_BYTES = 4


class InviteError(ValueError):
    """A guest can't join, and trying again would not help. The message is for the user."""


class Invite(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True):
    """As text, an invite is a prefix and then the unpadded base64 of its msgpack and a CRC-32."""

    addresses: list[tuple[str, int]]
    fingerprint: bytes  # The SHA-256 of the server's certificate.
    secret: bytes
    trusted: bool = False  # The guest offers to run layers. The server goes by the secret alone.

    def __str__(self) -> str:
        body = msgspec.msgpack.encode(self)
        return _PREFIX + base64.urlsafe_b64encode(body + _checksum(body)).decode().rstrip("=")

    def __repr__(self) -> str:
        """Leaves the secret out, so that it can't reach a log or a traceback."""
        return f"<an invite to {self.places}>"

    @property
    def places(self) -> str:
        """The server's addresses, as text for people to read."""
        return ", ".join(place(host, port) for host, port in self.addresses)

    @classmethod
    def read(cls, text: str) -> "Invite":
        """Parses an invite. The text may be the whole `tandem join` line, even if a terminal wrapped it."""
        unwrapped = "".join(text.split()).strip("\"'")
        _, prefix, encoded = unwrapped.partition(_PREFIX)
        if not prefix:
            raise InviteError(
                f"That is no invite that this release reads: one starts with {_PREFIX}. "
                "`tandem serve --invite` prints it."
            )
        try:
            decoded = base64.urlsafe_b64decode(encoded + "==")  # The decoder ignores any surplus padding.
            body = decoded[:-_CHECKSUM_BYTES]
            if _checksum(body) == decoded[-_CHECKSUM_BYTES:]:
                return msgspec.msgpack.decode(body, type=cls)
        except (binascii.Error, ValueError, msgspec.DecodeError):
            pass
        raise InviteError("The invite is cut short or mistyped. Copy it again from the server.")


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES, "big")


def place(host: str, port: int) -> str:
    """Formats an address as HOST:PORT, with brackets around an IPv6 host."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def invitation(invite: Invite) -> list[str]:
    """Returns the lines to print for an invite: the command to paste, and what it grants."""
    if invite.trusted:
        grants = (
            "This invite is for machines that you trust: they see every prompt, and could change the answers."
        )
    else:
        grants = "A guest sees the prompts and answers that it drafts for."
    return [f"  tandem join {invite}", f"{grants} `tandem invite --revoke` shuts all out."]
