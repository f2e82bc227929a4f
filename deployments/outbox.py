"""A controller's gateways: whose each sequence is, and the output that has yet to go to them.

A message wakes the gateway, whose core a stage may be using. So output that comes fast is sent together.
"""

import math
from collections import defaultdict
from itertools import chain, count

from msgspec import structs

from deployments.link import Link
from protocol.messages import HOLD_S, RequestOutput, RequestOutputs


class Outbox:
    def __init__(self) -> None:
        self.gateways: dict[Link, dict[int, int]] = {}  # a gateway's ids for its sequences, to ours
        self.owners: dict[int, tuple[Link, int]] = {}
        self._ids, self._unanswered = count(), set[int]()
        self._unsent: dict[int, list[RequestOutput]] = defaultdict(list)
        self._sent_at = -math.inf

    def open(self, link: Link, theirs: int) -> int:
        """Returns our id for a new sequence."""
        self.gateways[link][theirs] = own = next(self._ids)
        self.owners[own] = link, theirs
        self._unanswered.add(own)
        return own

    def close(self, link: Link, theirs: int) -> int | None:
        if (own := self.gateways[link].pop(theirs, None)) is not None:
            del self.owners[own]
            self._unanswered.discard(own)
        return own

    def add(self, outputs: list[RequestOutput]) -> None:
        for output in outputs:
            self._unsent[output.sequence].append(output)
            if output.finish or output.sequence in self._unanswered:
                self._sent_at = -math.inf  # a first token and an end go at once
                if output.tokens:
                    self._unanswered.discard(output.sequence)

    @property
    def due_at(self) -> float:
        return self._sent_at + HOLD_S if self._unsent else math.inf

    def send(self, context: int, now: float) -> None:
        deliveries: dict[Link, list[RequestOutput]] = defaultdict(list)
        for own, outputs in self._unsent.items():
            if owner := self.owners.get(own):
                deliveries[owner[0]] += [
                    structs.replace(each, sequence=owner[1]) for each in _joined(outputs)
                ]
                if outputs[-1].finish:
                    self.close(*owner)
        for link, outputs in deliveries.items():
            link.send(RequestOutputs(outputs, context))
        self._unsent.clear()
        self._sent_at = now


def _joined(outputs: list[RequestOutput]) -> list[RequestOutput]:
    """A run of plain steps says no more than its tokens."""
    if len(outputs) == 1 or any(o.accepted or o.rejected or o.scores or o.cached or o.error for o in outputs):
        return outputs
    tokens = list(chain.from_iterable(each.tokens for each in outputs))
    return [structs.replace(outputs[-1], tokens=tokens, queued_s=outputs[0].queued_s)]
