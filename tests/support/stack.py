"""The whole data path in one process, over real sockets and HTTP, without Ray."""

import asyncio
import contextlib
import socket
import threading
from functools import partial

import uvicorn

from deployments.api.access import Access
from deployments.api.limits import Limits
from deployments.api.prompts.builder import Prompts, Served
from deployments.controller import Controller, StageHandle
from deployments.gateway import Gateway
from deployments.lanes import Lane, Lanes
from deployments.stage_server import StageServer
from inference.sampler.grammar import Grammars
from monitoring.metrics import GatewayMetrics
from policies.state.lane import Options
from tests.support.client import Client, eventually
from tests.support.models import EOS, WIDTH, byte_tokenizer

SOCKET_BUFFER = 4096  # Linux doubles it. Left alone it grows to megabytes, and no reader would seem slow


async def _ready(function, *args):
    return function(*args)


@contextlib.contextmanager
def stack(
    drafter, verifier, *, policy="adaptive", ends=(EOS,), limits=None, api_key=None, tokenizer=None,
    width=WIDTH, served=None, cors_origins=(), guests=None, log_style="plain", proxy=None,
    allowed_hosts=(), **options,
):  # fmt: skip
    tokenizer = tokenizer or byte_tokenizer()
    drafter.grammars = verifier.grammars = Grammars(tokenizer.backend_tokenizer.to_str, width, ends)
    servers = {
        name: StageServer(lambda s=s: s, "127.0.0.1", name)
        for name, s in (("draft", drafter), ("verify", verifier))
    }
    listener, options, running = socket.create_server(("127.0.0.1", 0)), Options(**options), []
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BUFFER)
    served = Served(("toy",), width, verifier.runner.engine.capacity.context, tuple(ends), **served or {})

    gateways = []

    async def main():
        handles = {
            name: StageHandle(name, None, partial(_ready, lambda s=s: s.address))
            for name, s in servers.items()
        }
        controller = Controller(0, policy, options, handles, "127.0.0.1", guests)
        lane = Lane(partial(_ready, lambda: controller.address), partial(_ready, controller.report))
        prompts = Prompts(tokenizer, served, limits or Limits())
        gateway = Gateway(
            Lanes([lane], GatewayMetrics(), options.recovery_s),
            prompts,
            policy,
            Access({"default": api_key} if isinstance(api_key, str) else api_key or {}, allowed_hosts),
            cors_origins,
            log_style,
        )
        gateways.append(gateway)
        app = proxy(gateway.app) if proxy else gateway.app
        running.append(uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1)))
        await running[0].serve([listener])

    thread = threading.Thread(target=asyncio.run, args=[main()], daemon=True)
    thread.start()
    client = Client(
        listener.getsockname()[1],
        "toy",
        next(iter(api_key.values())) if isinstance(api_key, dict) else api_key,
    )
    client.servers, client.gateways = servers, gateways
    try:
        eventually(client.ready)
        client.front = running[0].config.app
        yield client
    finally:
        for server in running:
            server.should_exit = True
        thread.join(10)
        for server in servers.values():
            server.close()
