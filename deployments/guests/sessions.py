"""Makes each guest that the door lets in one of a lane's drafters, for as long as it stays."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from operator import attrgetter

from deployments.guests.link import GuestLink
from deployments.guests.listener import Guest
from deployments.guests.validation import cost_of, printable
from deployments.link import HEARTBEAT_S
from deployments.stage_info import StageInfo
from policies.costs.pass_cost import PassCost
from policies.state.drafter import Backoff
from protocol.guests import DrafterStatus
from protocol.messages import Heartbeat, StageReply

logger = logging.getLogger(__name__)
_REMEMBERED = 1024  # addresses


@dataclass
class GuestSessions:
    """The functions are a controller's."""

    width: int  # the ids that the verifier knows
    came: Callable[[str, GuestLink, StageInfo, PassCost, Backoff], None]
    said: Callable[[str, GuestLink, StageReply | Heartbeat, int], None]
    left: Callable[[str], None]
    standing: Callable[[str], DrafterStatus]

    def __post_init__(self) -> None:
        self._names = set[str]()  # few and reused, as they label metrics
        self._rests: dict[str, Backoff] = {}  # by address, so that joining again wipes no record

    def _rest_of(self, address: str) -> Backoff:
        """A copy: guests behind one NAT have an address in common, and should not rest together."""
        return replace(self._rests.get(address, Backoff()))

    def _remember(self, address: str, rest: Backoff) -> None:
        self._rests[address] = max(rest, self._rests.pop(address, rest), key=attrgetter("until"))
        if len(self._rests) > _REMEMBERED:
            del self._rests[next(iter(self._rests))]

    async def _keep_informed(self, name: str, link: GuestLink) -> None:
        while True:
            link.send(self.standing(name))
            await asyncio.sleep(HEARTBEAT_S)

    async def host(self, guest: Guest) -> None:
        ready, link, cost = guest.ready, guest.link, cost_of(guest.ready)
        name = next(name for number in count(1) if (name := f"guest-{number}") not in self._names)
        facts = StageInfo(
            guest.address, 0, printable(ready.engine), ready.capacity, [], ready.memory_bytes, host=guest.host
        )
        self._names.add(name)
        self.came(name, link, facts, cost, rest := self._rest_of(guest.address))
        logger.info("%s has joined from %s.", name, guest.address)
        informing = asyncio.create_task(self._keep_informed(name, link))
        try:
            async for message, size in link.messages(self.width):
                self.said(name, link, message, size)
        finally:
            informing.cancel()
            self._names.remove(name)
            self.left(name)
            self._remember(guest.address, rest)
