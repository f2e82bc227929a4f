"""The guest's end of a link: finds the server among an invite's addresses, and proves itself."""

import socket
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import suppress

import msgspec

from deployments.guests.invite import Invite, InviteError, place
from deployments.guests.validation import printable
from deployments.link import HEADER_BYTES, SILENCE_S, frame
from deployments.tls import Channel, client_context, has_fingerprint
from protocol.guests import VERSION, Hello, Refusal, Welcome

_ANSWER = msgspec.msgpack.Decoder[Welcome | Refusal](Welcome | Refusal)
_MOST_BYTES = 2**20


class WrongCertificate(InviteError):
    pass


def _secured(host: str, port: int, fingerprint: bytes) -> Channel:
    connection = socket.create_connection((host, port), SILENCE_S)
    try:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        channel = Channel(connection, client_context())
        if not has_fingerprint(channel.session, fingerprint):
            raise WrongCertificate(
                f"The certificate at {place(host, port)} is not the one in the invite, "
                "so nothing was sent to it. Ask for a new invite."
            )
    except BaseException:
        connection.close()
        raise
    return channel


def _hang_up(attempt: "Future[Channel]") -> None:
    with suppress(OSError, WrongCertificate):
        attempt.result().close()


def _first_to_answer(invite: Invite) -> Channel:
    """All are tried at once. Some may lead nowhere from here, or to another machine."""
    pool = ThreadPoolExecutor(len(invite.addresses))
    attempts = [pool.submit(_secured, *address, invite.fingerprint) for address in invite.addresses]
    pool.shutdown(wait=False)
    for attempt in as_completed(attempts):
        if not attempt.exception():
            for other in set(attempts) - {attempt}:
                other.add_done_callback(_hang_up)
            return attempt.result()
    errors = [error for attempt in attempts if (error := attempt.exception())]
    raise max(errors, key=lambda error: isinstance(error, WrongCertificate))


def dial(invite: Invite, host: str) -> tuple[Channel, Welcome]:
    """Raises InviteError if the server will not have this guest, and OSError if it may later."""
    channel = _first_to_answer(invite)
    try:
        channel.write(frame(Hello(VERSION, invite.secret, host)))
        size = int.from_bytes(channel.read(HEADER_BYTES), "big")
        if not (body := channel.read(min(size, _MOST_BYTES))):
            raise ConnectionResetError("The server hung up.")
        try:
            answer = _ANSWER.decode(body)
        except msgspec.DecodeError as error:
            raise InviteError(f"The server's answer can't be used: {printable(str(error))}.") from None
        if isinstance(answer, Refusal):
            raise (InviteError if answer.final else ConnectionRefusedError)(printable(answer.reason))
    except BaseException:
        channel.close()
        raise
    return channel, answer
