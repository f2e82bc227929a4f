"""The whole data path in one process, over real sockets and HTTP, without Ray."""

import asyncio
import contextlib
import socket
import threading
from functools import partial

import uvicorn

from deployments.api.access import Access
from deployments.api.limits import Limits
from deployments.api.prompts.builder import Prompts
from deployments.api.served_model import ServedModel
from deployments.controller import Controller, StageHandle
from deployments.gateway import Gateway
from deployments.lanes import Lane, Lanes
from deployments.link import UnavailableError
from deployments.stage_host import StageHost
from deployments.stage_server import StageServer
from inference.sampler.grammar import Grammars
from monitoring.metrics import GatewayMetrics
from policies.state.lane import Options
from tests.support.client import Client, eventually
from tests.support.models import EOS, WIDTH, byte_tokenizer

# Linux doubles this. Left alone, the send buffer grows to megabytes, and no reader would seem slow.
SOCKET_BUFFER = 4096
_HOSTED_CONTEXT = 1024  # The gateway uses this only until a hosted verifier has reported its own.


def _as_async(function):
    """Wraps a plain function, to stand in for a call through a Serve handle."""

    async def call(*arguments):
        return function(*arguments)

    return call


def _address_of(host):
    address = host.address()
    if isinstance(address, str):
        raise UnavailableError(address)
    return address


def handle_of(name, address):
    """Returns the controller's handle of a stage that stays at one address."""
    return StageHandle(name, None, _as_async(lambda: address))


@contextlib.contextmanager
def front_end(
    handles, context, *, policy="adaptive", ends=(EOS,), limits=None, api_key=None, tokenizer=None,
    width=WIDTH, served=None, cors_origins=(), guests=None, log_style="plain", proxy=None,
    allowed_hosts=(), keys_file=None, awaits_stages=True, **options,
):  # fmt: skip
    """Runs a controller and a gateway for these stages, and yields a client once they are ready.

    `api_key` is one key, or a dict of keys by name. `proxy` wraps the gateway's ASGI app. Any further
    keyword is one of the scheduler's Options. The client also has `gateways`, and `front` (the outermost ASGI
    app).
    """
    options = Options(**options)
    api_keys = {"default": api_key} if isinstance(api_key, str) else api_key or {}
    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BUFFER)
    served = ServedModel(("toy",), width, context, tuple(ends), **served or {})

    # The server's thread puts one item in each of these lists.
    gateways = []
    http_servers = []

    async def main():
        controller = Controller(0, policy, options, handles, "127.0.0.1", guests)
        lane = Lane(_as_async(lambda: controller.address), _as_async(controller.report))
        prompts = Prompts(tokenizer, served, limits or Limits())
        gateway = Gateway(
            Lanes([lane], GatewayMetrics(), options.recovery_s),
            prompts,
            policy,
            Access(api_keys, allowed_hosts, keys_file=keys_file),
            cors_origins,
            log_style,
        )
        gateways.append(gateway)
        app = proxy(gateway.app) if proxy else gateway.app
        http_server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1))
        http_servers.append(http_server)
        await http_server.serve([listener])

    thread = threading.Thread(target=asyncio.run, args=[main()], daemon=True)
    thread.start()
    first_key = next(iter(api_keys.values()), None)
    client = Client(listener.getsockname()[1], "toy", first_key)
    client.gateways = gateways
    try:
        eventually(client.ready if awaits_stages else lambda: http_servers and http_servers[0].started)
        client.front = http_servers[0].config.app
        yield client
    finally:
        for server in http_servers:
            server.should_exit = True
        thread.join(10)


@contextlib.contextmanager
def stack(drafter, verifier, *, ends=(EOS,), tokenizer=None, width=WIDTH, **options):
    """Serves two stages behind a `front_end`, whose client then also has `servers`, by the stages' names.

    `verifier` is a stage, or a StageHost that has been started.
    """
    tokenizer = tokenizer or byte_tokenizer()
    drafter.grammars = Grammars(tokenizer.backend_tokenizer.to_str, width, ends)
    host = verifier if isinstance(verifier, StageHost) else None
    servers = {"draft": StageServer(lambda: drafter, "127.0.0.1", "draft")}
    if not host:
        verifier.grammars = drafter.grammars
        servers["verify"] = StageServer(lambda: verifier, "127.0.0.1", "verify")
    handles = {
        name: StageHandle(name, None, _as_async(lambda server=server: server.address))
        for name, server in servers.items()
    }
    if host:
        locators = partial(_address_of, host), lambda: host.guest_address
        handles["verify"] = StageHandle("verify", None, *map(_as_async, locators))
    context = _HOSTED_CONTEXT if host else verifier.runner.engine.capacity.context
    options |= {"ends": ends, "tokenizer": tokenizer, "width": width}
    options.setdefault("awaits_stages", not host or host.server)
    try:
        with front_end(handles, context, **options) as client:
            client.servers = servers
            yield client
    finally:
        for server in servers.values():
            server.close()
