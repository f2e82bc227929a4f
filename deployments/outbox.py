"""Routes a controller's outputs to the gateways that sent the requests.

Each message wakes the gateway, whose core a stage may be using. So outputs that come in quick succession
are held for a moment and sent together.
"""

import math
from collections import defaultdict
from itertools import chain, count
from typing import NamedTuple

from msgspec import structs

from deployments.link import Link
from protocol.messages import HOLD_S, RequestOutput, RequestOutputs


class Owner(NamedTuple):
    """The gateway that a sequence belongs to, and that gateway's id for the sequence."""

    link: Link
    gateway_sequence: int


class Outbox:
    """Holds the unsent outputs, and translates sequence ids, since each gateway numbers its own."""

    def __init__(self) -> None:
        # For each gateway, this maps its sequence ids to the controller's. `owners` is the reverse.
        self.gateways: dict[Link, dict[int, int]] = {}
        self.owners: dict[int, Owner] = {}
        self._sequence_ids = count()
        self._awaiting_first_token: set[int] = set()
        self._unsent: dict[int, list[RequestOutput]] = defaultdict(list)
        self._sent_at = -math.inf

    def open(self, link: Link, gateway_sequence: int) -> int:
        """Registers a gateway's new sequence, and returns the controller's id for it."""
        sequence = next(self._sequence_ids)
        self.gateways[link][gateway_sequence] = sequence
        self.owners[sequence] = Owner(link, gateway_sequence)
        self._awaiting_first_token.add(sequence)
        return sequence

    def close(self, link: Link, gateway_sequence: int) -> int | None:
        """Forgets a gateway's sequence. Returns the controller's id for it, or None if it was not open."""
        sequence = self.gateways[link].pop(gateway_sequence, None)
        if sequence is not None:
            del self.owners[sequence]
            self._awaiting_first_token.discard(sequence)
        return sequence

    def add(self, outputs: list[RequestOutput]) -> None:
        """Queues outputs. A sequence's first token, or its end, makes the whole queue due at once."""
        for output in outputs:
            self._unsent[output.sequence].append(output)
            if output.finish or output.sequence in self._awaiting_first_token:
                self._sent_at = -math.inf
                if output.tokens:
                    self._awaiting_first_token.discard(output.sequence)

    @property
    def due_at(self) -> float:
        """The time by which `send` should be called. It is infinite while nothing is queued."""
        return self._sent_at + HOLD_S if self._unsent else math.inf

    def send(self, context: int, now: float) -> None:
        """Sends each gateway its outputs in one message. `context` is the lane's longest sequence."""
        by_gateway: dict[Link, list[RequestOutput]] = defaultdict(list)
        for sequence, outputs in self._unsent.items():
            owner = self.owners.get(sequence)
            if owner is None:  # The gateway has cancelled the sequence.
                continue
            link, gateway_sequence = owner
            by_gateway[link] += [
                structs.replace(output, sequence=gateway_sequence) for output in _merged(outputs)
            ]
            if outputs[-1].finish:
                self.close(link, gateway_sequence)
        for link, outputs in by_gateway.items():
            link.send(RequestOutputs(outputs, context))
        self._unsent.clear()
        self._sent_at = now


def _merged(outputs: list[RequestOutput]) -> list[RequestOutput]:
    """Merges a sequence's outputs into one if all are plain decoding steps, which carry only tokens."""
    if len(outputs) == 1:
        return outputs
    for output in outputs:
        if output.accepted or output.rejected or output.scores or output.cached or output.error:
            return outputs
    tokens = list(chain.from_iterable(output.tokens for output in outputs))
    return [structs.replace(outputs[-1], tokens=tokens, queued_s=outputs[0].queued_s)]
