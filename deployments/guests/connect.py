"""Connects a guest to its server: finds the server among the invite's addresses, and presents the secret."""

from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import suppress

import msgspec

from deployments.framing import FrameTooLarge, frame, read_frame
from deployments.guests.invite import Invite, InviteError, place
from deployments.guests.validation import printable
from deployments.port import CertificateMismatch, open_channel
from deployments.tls import Channel
from protocol.guests import VERSION, Hello, Refusal, Welcome

_ANSWER_DECODER = msgspec.msgpack.Decoder[Welcome | Refusal](Welcome | Refusal)
_MAX_ANSWER_BYTES = 2**20


class WrongCertificate(InviteError):
    """The machine at one of an invite's addresses is not the server that made the invite."""


def _open_channel(host: str, port: int, fingerprint: bytes) -> Channel:
    """Opens a TLS connection. Raises WrongCertificate if the peer's certificate has another fingerprint."""
    try:
        return open_channel(host, port, fingerprint)
    except CertificateMismatch:
        raise WrongCertificate(
            f"The certificate at {place(host, port)} is not the one in the invite, "
            "so nothing was sent to it. Ask for a new invite."
        ) from None


def _close_unused(attempt: "Future[Channel]") -> None:
    with suppress(OSError, WrongCertificate):
        attempt.result().close()


def _open_first_channel(invite: Invite) -> Channel:
    """Tries all of the invite's addresses at once, and returns the first channel that opens.

    Some addresses may be unreachable from here, or may lead to another machine.
    """
    pool = ThreadPoolExecutor(len(invite.addresses))
    attempts = [pool.submit(_open_channel, host, port, invite.fingerprint) for host, port in invite.addresses]
    pool.shutdown(wait=False)
    for attempt in as_completed(attempts):
        if not attempt.exception():
            for other in set(attempts) - {attempt}:
                other.add_done_callback(_close_unused)
            return attempt.result()
    errors = [error for attempt in attempts if (error := attempt.exception())]
    # A wrong certificate tells the user more than an unreachable address does.
    wrong_certificates = [error for error in errors if isinstance(error, WrongCertificate)]
    raise wrong_certificates[0] if wrong_certificates else errors[0]


def _read_welcome(channel: Channel) -> Welcome:
    """Reads the server's answer to Hello, and raises unless that answer is a Welcome."""
    try:
        body = read_frame(channel, _MAX_ANSWER_BYTES)
        if not body:
            raise ConnectionResetError("The server hung up.")
        answer = _ANSWER_DECODER.decode(body)
    except (FrameTooLarge, msgspec.DecodeError) as error:
        raise InviteError(f"The server's answer can't be used: {printable(str(error))}.") from None
    if isinstance(answer, Welcome):
        return answer
    if answer.final:
        raise InviteError(printable(answer.reason))
    raise ConnectionRefusedError(printable(answer.reason))


def connect_to_server(invite: Invite, host: str) -> tuple[Channel, Welcome]:
    """Connects and greets the server. `host` is the name under which the server will show this guest.

    Raises InviteError if the server will never accept this guest, and OSError if a later try may succeed.
    """
    channel = _open_first_channel(invite)
    try:
        channel.write(frame(Hello(VERSION, invite.secret, host)))
        return channel, _read_welcome(channel)
    except BaseException:
        channel.close()
        raise
