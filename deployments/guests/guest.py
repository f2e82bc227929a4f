"""A guest drafter: it fetches the draft model, and serves it as a stage for as long as it is let in."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

from deployments.guests.connect import WrongCertificate, dial
from deployments.guests.download import bytes_at_hand, fetch, missing_files, path_of
from deployments.guests.invite import Invite
from deployments.link import frame
from deployments.tls import Channel
from policies.costs.pass_cost import PassCost
from protocol.guests import DrafterStatus, Ready, Welcome

if TYPE_CHECKING:
    from deployments.stage_loop import StageLoop

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 4.0
_LABEL = 200  # characters


class Screen(Protocol):
    def say(self, text: str) -> None: ...

    def downloading(self, done: int, total: int) -> AbstractContextManager[Callable[[int], None]]: ...

    def show(self, standing: DrafterStatus) -> None: ...


def _load(welcome: Welcome, host: str, threads: int | None) -> "StageLoop":
    """These imports take seconds, which a guest that is refused need not wait for."""
    from deployments.guests.model_bundle import ModelBundle, unpack
    from deployments.stage_loop import StageLoop
    from inference.engines.memory import usable_cores
    from inference.loading import load_drafter
    from inference.sampler.stage_grammars import with_grammars

    spec = unpack(
        ModelBundle(welcome, {file.digest: path_of(file) for file in welcome.files}),
        threads or usable_cores(),
    )
    tokenizers_owner = replace(spec, model=spec.verifier)
    return StageLoop(partial(with_grammars, tokenizers_owner, partial(load_drafter, spec)), host, spec.width)


def _download(channel: Channel, welcome: Welcome, screen: Screen) -> None:
    if missing := missing_files(welcome.files):
        with screen.downloading(
            sum(map(bytes_at_hand, missing)), sum(file.size for file in missing)
        ) as advance:
            for file in missing:
                fetch(channel, file, advance)


def draft_on(channel: Channel, loop: "StageLoop", on_standing: Callable[[DrafterStatus], None]) -> None:
    """Until the link ends."""
    facts, cost = loop.facts, PassCost.calibrated(loop.facts.calibration)
    per_output, per_context, per_attention = cost.rates
    costs = cost.table.tolist(), (per_output, per_context, per_attention)
    channel.write(frame(Ready(facts.engine[:_LABEL], facts.capacity, *costs, facts.memory_bytes)))
    loop.serve(channel, on_standing)


def be_a_guest(invite: Invite, host: str, threads: int | None, screen: Screen) -> None:
    """Never returns. It raises once the server refuses it for good, or the draft can't be run here."""
    loaded: tuple[Welcome, StageLoop] | None = None
    retry_s, has_been_in = 0.0, False
    while True:
        try:
            channel, welcome = dial(invite, host[:_LABEL])
            has_been_in = True
            with closing(channel):
                if loaded and loaded[0] == welcome:
                    screen.say(f"Joined {channel.peer}.")
                    retry_s = 0.0
                    draft_on(channel, loaded[1], screen.show)
                    raise ConnectionResetError("The link has closed.")
                _download(channel, welcome, screen)
        except (OSError, WrongCertificate) as error:
            # A machine that has moved to another network may find strangers at those addresses.
            if isinstance(error, WrongCertificate) and not has_been_in:
                raise
            if not retry_s:
                screen.say(
                    f"No link to {invite.places} ({str(error).rstrip('.')}). Trying until there is one."
                )
            time.sleep(retry_s := min(max(2 * retry_s, _FIRST_RETRY_S), _LONGEST_RETRY_S))
        else:
            screen.say("Loading the draft")
            loaded = None  # so that two models are never held at once
            loaded = welcome, _load(welcome, host, threads)
