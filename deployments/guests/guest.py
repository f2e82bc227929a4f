"""The main loop of `tandem join`: it fetches the draft model, and then serves that model as a stage.

A trusted guest also runs layers of the verify model, on a second link and thread.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

from deployments.framing import frame
from deployments.guests.connect import WrongCertificate, connect_to_server
from deployments.guests.download import download_all, keep_file, path_of
from deployments.guests.invite import Invite, InviteError
from deployments.tls import Channel
from inference import precompile
from inference.models.sources.housekeeping import prune
from policies.costs.pass_cost import PassCost
from protocol.guests import MAX_LABEL_LENGTH, DrafterStatus, Fetch, File, OfferLayers, Ready, Welcome
from protocol.messages import LayersStatus

if TYPE_CHECKING:
    from deployments.stage_loop import StageLoop

_CHUNK_BYTES = 2**18
_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 4.0


class Screen(Protocol):
    """Where a guest reports to its user."""

    def say(self, text: str) -> None:
        """Shows one line."""

    def downloading(self, what: str, done: int, total: int) -> AbstractContextManager[Callable[[int], None]]:
        """Shows a download's progress. The context gives a function that takes each chunk's size."""

    def show(self, status: DrafterStatus | LayersStatus, /) -> None:
        """Shows the server's latest report on this guest's drafting, or on its layers."""


class _LoadedDraft(NamedTuple):
    """A loaded draft model, with the Welcome that described it."""

    welcome: Welcome
    loop: "StageLoop"


def _load(welcome: Welcome, host: str, threads: int | None) -> _LoadedDraft:
    """Loads the draft model from its downloaded files."""
    # These imports take seconds, which a guest that the server refuses should not have to wait for.
    from deployments.guests.model_bundle import ModelBundle, unpack
    from deployments.stage_loop import StageLoop
    from inference.engines.memory import usable_cores
    from inference.loading import load_drafter
    from inference.sampler.stage_grammars import with_grammars

    paths = {file.digest: path_of(file) for file in welcome.files}
    spec = unpack(ModelBundle(welcome, paths), threads or usable_cores())
    tokenizer_spec = replace(spec, model=spec.verifier)  # `unpack` puts the tokenizer in that folder.
    load_stage = partial(with_grammars, tokenizer_spec, partial(load_drafter, spec))
    return _LoadedDraft(welcome, StageLoop(load_stage, host, spec.model_width))


def read_file(channel: Channel, file: File, offset: int) -> Iterator[bytes]:
    """Asks for a file's bytes from `offset` on, and yields them. They arrive without framing."""
    channel.write(frame(Fetch(file.digest, offset)))
    for start in range(offset, file.size, _CHUNK_BYTES):
        chunk = channel.read(min(file.size - start, _CHUNK_BYTES))
        if not chunk:
            raise ConnectionResetError("The download was cut off.")
        yield chunk


def _run_layers(
    invite: Invite, host: str, threads: int | None, screen: Screen, unlinked: threading.Event
) -> None:
    """Runs the layers that the server asks for, and sets `unlinked` whenever a link ends. It never returns.

    The drafting loop reports a server that is out of reach, and ends the guest if the invite is revoked.
    """
    from deployments.layers.layer_worker import LayerWorker, helper_spec
    from inference.engines.memory import usable_cores

    spec = helper_spec(threads or usable_cores())
    worker = LayerWorker(
        spec, host, on_status=screen.show, downloading=partial(screen.downloading, "its layers")
    )
    while True:
        retry_s = _LONGEST_RETRY_S
        with suppress(OSError, InviteError):
            channel, welcome = connect_to_server(invite, host[:MAX_LABEL_LENGTH])
            with closing(channel):
                if welcome.trusted:
                    channel.write(frame(OfferLayers()))
                    worker.serve(channel)
                    retry_s = 2 * _FIRST_RETRY_S
        unlinked.set()
        time.sleep(retry_s)


def serve_drafts(channel: Channel, loop: "StageLoop", on_status: Callable[[DrafterStatus], None]) -> None:
    """Tells the server this drafter's capacity and costs, and then drafts until the link ends."""
    info = loop.info
    cost = PassCost.calibrated(info.calibration)
    per_output, per_context, per_attention = cost.rates
    ready = Ready(
        engine=info.engine[:MAX_LABEL_LENGTH],
        capacity=info.capacity,
        pass_s=cost.table.tolist(),
        rates_s=(per_output, per_context, per_attention),
        memory_bytes=info.memory_bytes,
    )
    channel.write(frame(ready))
    loop.serve(channel, on_status)


def run_guest(invite: Invite, host: str, threads: int | None, screen: Screen) -> None:
    """Drafts for a server, and reconnects whenever the link is lost. It never returns.

    A new model takes two connections. The guest downloads on the first, hangs up while it loads the model,
    and drafts on the second. It raises once the server refuses it for good, or if it can't run the draft.
    """
    loaded: _LoadedDraft | None = None
    retry_s = 0.0
    was_ever_welcomed = False
    unlinked = threading.Event()
    layers = threading.Thread(target=_run_layers, args=(invite, host, threads, screen, unlinked), daemon=True)
    while True:
        try:
            channel, welcome = connect_to_server(invite, host[:MAX_LABEL_LENGTH])
            was_ever_welcomed = True
            with closing(channel):
                if not welcome.files or (loaded and loaded.welcome == welcome):
                    screen.say(f"Joined {channel.peer}.")
                    retry_s = 0.0
                    unlinked.clear()
                    # The layers start after the draft, so that they are offered the memory that it leaves.
                    if invite.trusted and welcome.trusted and not layers.is_alive():
                        layers.start()
                    if loaded and welcome.files:
                        serve_drafts(channel, loaded.loop, screen.show)
                    else:
                        channel.hang_up()
                        unlinked.wait()
                    raise ConnectionResetError("The link has closed.")
                precompile.start([precompile.DRAFTER])
                for number, file in enumerate(welcome.files):
                    keep_file(welcome.model, f"draft {number}", file)
                prune()
                download_all(
                    welcome.files, partial(read_file, channel), partial(screen.downloading, "the draft")
                )
        except (OSError, WrongCertificate) as error:
            # Once the invite has worked, a wrong certificate may only mean that this machine has moved to
            # another network, where other machines have the server's addresses.
            if isinstance(error, WrongCertificate) and not was_ever_welcomed:
                raise
            if not retry_s:  # Only the first failure in a row is reported.
                reason = str(error).rstrip(".")
                screen.say(f"No link to {invite.places} ({reason}). Trying until there is one.")
            retry_s = min(max(2 * retry_s, _FIRST_RETRY_S), _LONGEST_RETRY_S)
            time.sleep(retry_s)
        else:
            screen.say("Loading the draft")
            loaded = None  # Any old model is freed first, so that two are never in memory at once.
            loaded = _load(welcome, host, threads)
