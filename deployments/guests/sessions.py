"""Makes each guest that the listener admits one of a lane's drafters, for as long as it stays connected."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace

from deployments.guests.link import GuestLink
from deployments.guests.listener import Guest
from deployments.guests.validation import printable, validate_ready
from deployments.link import HEARTBEAT_S
from deployments.stage_info import StageInfo
from inference.progress import announce
from policies.costs.pass_cost import PassCost
from policies.state.drafter import Backoff
from protocol.guests import DrafterStatus
from protocol.messages import Heartbeat, StageReply

_MAX_REMEMBERED_ADDRESSES = 1024


@dataclass
class GuestSessions:
    """Names each guest, and passes its events to the controller's callbacks, which take that name first."""

    width: int  # The size of the verifier's vocabulary.
    on_join: Callable[[str, GuestLink, StageInfo, PassCost, Backoff], None]
    on_message: Callable[[str, GuestLink, StageReply | Heartbeat, int], None]
    on_leave: Callable[[str], None]
    drafter_status: Callable[[str], DrafterStatus]

    def __post_init__(self) -> None:
        self._names_in_use: set[str] = set()
        # Back-offs are kept by IP address, so that a guest can't clear its own by joining again.
        self._backoffs: dict[str, Backoff] = {}

    def _unused_name(self) -> str:
        """Returns the lowest free name. Names are reused to keep them few, because they label metrics."""
        number = 1
        while f"guest-{number}" in self._names_in_use:
            number += 1
        return f"guest-{number}"

    def _initial_backoff(self, address: str) -> Backoff:
        """Returns a copy of the address's back-off.

        Guests behind one NAT share an address, and one guest's later failures should not idle the others.
        """
        return replace(self._backoffs.get(address, Backoff()))

    def _remember_backoff(self, address: str, backoff: Backoff) -> None:
        """Keeps whichever of the address's back-offs ends later, and forgets the least recent address."""
        earlier = self._backoffs.pop(address, backoff)
        self._backoffs[address] = earlier if earlier.until > backoff.until else backoff
        if len(self._backoffs) > _MAX_REMEMBERED_ADDRESSES:
            least_recent = next(iter(self._backoffs))
            del self._backoffs[least_recent]

    async def _send_statuses(self, name: str, link: GuestLink, described: str) -> None:
        """Keeps telling a guest how its drafting is going. This is also the server's heartbeat to it."""
        has_drafted = False
        while True:
            status = self.drafter_status(name)
            if status.tokens_per_s and not has_drafted:
                announce(f"{described} has begun to draft.")
                has_drafted = True
            link.send(status)
            await asyncio.sleep(HEARTBEAT_S)

    async def host(self, guest: Guest) -> None:
        """Runs one guest's session, until the guest leaves or breaks the protocol."""
        cost = validate_ready(guest.ready)
        info = StageInfo(
            node=guest.address,
            pid=0,
            engine=printable(guest.ready.engine),
            capacity=guest.ready.capacity,
            calibration=[],
            memory_bytes=guest.ready.memory_bytes,
            host=guest.host,
        )
        name = self._unused_name()
        self._names_in_use.add(name)
        backoff = self._initial_backoff(guest.address)  # The scheduler updates this object in place.
        self.on_join(name, guest.link, info, cost, backoff)
        described = f"The guest {guest.host!r} at {guest.address} ({name})"
        announce(f"{described} has joined.")

        status_sender = asyncio.create_task(self._send_statuses(name, guest.link, described))
        try:
            async for message, size in guest.link.messages(self.width):
                self.on_message(name, guest.link, message, size)
        finally:
            status_sender.cancel()
            self._names_in_use.remove(name)
            self.on_leave(name)
            announce(f"{described} has left.")
            self._remember_backoff(guest.address, backoff)
