"""Shares the running places, and with them the KV, evenly among clients. Within one, the first
comes first.
"""

from collections import Counter
from collections.abc import Collection

from policies.state.lane import Sequence


def next_to_admit(
    waiting: Collection[Sequence], running: Collection[Sequence]
) -> tuple[Sequence, Sequence | None]:
    """The first of the client that has the fewest running; and which of those should make way if there is no
    room.

    That is the youngest of the client that has the most, if that one would still have no fewer.
    """
    held = Counter(sequence.request.client for sequence in running)
    chosen = min(waiting, key=lambda sequence: held[sequence.request.client])
    for client, count in held.most_common(1):
        if count > held[chosen.request.client] + 1:
            return chosen, [sequence for sequence in running if sequence.request.client == client][-1]
    return chosen, None
