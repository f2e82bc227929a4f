"""Makes each guest that the door lets in one of a lane's drafters, for as long as it stays."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from operator import attrgetter

from deployments.facts import StageFacts
from deployments.guests.door import Guest
from deployments.guests.link import GuestLink
from deployments.guests.vetting import cost_of, printable
from deployments.link import PULSE_S
from policies.costs import PassCost
from policies.state.drafter import Rest
from protocol import Pulse, Reply
from protocol.guests import Standing

logger = logging.getLogger(__name__)
_REMEMBERED = 1024  # addresses


@dataclass
class Hosting:
    """The functions are a controller's."""

    width: int  # the ids that the verifier knows
    came: Callable[[str, GuestLink, StageFacts, PassCost, Rest], None]
    said: Callable[[str, GuestLink, Reply | Pulse, int], None]
    left: Callable[[str], None]
    standing: Callable[[str], Standing]

    def __post_init__(self) -> None:
        self._names = set[str]()  # few and reused, as they label metrics
        self._rests: dict[str, Rest] = {}  # by address, so that joining again wipes no record

    def _rest_of(self, address: str) -> Rest:
        """A copy: guests behind one NAT have an address in common, and should not rest together."""
        return replace(self._rests.get(address, Rest()))

    def _remember(self, address: str, rest: Rest) -> None:
        self._rests[address] = max(rest, self._rests.pop(address, rest), key=attrgetter("until"))
        if len(self._rests) > _REMEMBERED:
            del self._rests[next(iter(self._rests))]

    async def _keep_informed(self, name: str, link: GuestLink) -> None:
        while True:
            link.send(self.standing(name))
            await asyncio.sleep(PULSE_S)

    async def host(self, guest: Guest) -> None:
        ready, link, cost = guest.ready, guest.link, cost_of(guest.ready)
        name = next(name for number in count(1) if (name := f"guest-{number}") not in self._names)
        facts = StageFacts(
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
