"""What Tandem needs of Ray Serve and has no public API for. pyproject.toml pins Ray's minor version."""

from collections.abc import Callable
from typing import Any

import ray
from ray._common.tls_utils import add_port_to_grpc_server
from ray.serve._private import replica
from ray.serve.config import HTTPOptions
from ray.serve.context import _get_global_client

from deployments.guests.invite import place


def keep_grpc_on_the_nodes_address() -> None:
    """Call in a replica's constructor. Serve would open its port, which takes pickles, on every interface."""

    def add_port(server: Any, _: str) -> Any:
        return add_port_to_grpc_server(server, place(ray.util.get_node_ip_address(), 0))

    replica.add_port_to_grpc_server = add_port  # type: ignore[attr-defined]


def when_draining_begins(callback: Callable[[], object]) -> None:
    """Calls it on Serve's own thread. Serve tells a replica of its end only after its last request."""
    shut_down: Any = replica.Replica.perform_graceful_shutdown

    async def notify_and_shut_down(self: replica.Replica) -> None:
        callback()
        await shut_down(self)

    replica.Replica.perform_graceful_shutdown = notify_and_shut_down  # type: ignore[method-assign]


def running_http_options() -> HTTPOptions | None:
    """Returns where Serve really listens, or None if it has not been started on this cluster."""
    client = _get_global_client(raise_if_no_controller_running=False)
    return client.http_config if client else None


def call_in_replicas(application: str, deployment: str, function: Callable[[Any], None]) -> list[Any]:
    """Runs the function on each replica's object. A handle could not reach a replica that is draining."""
    prefix = f"SERVE_REPLICA::{application}#{deployment}#"
    named = [
        each for each in ray.util.list_named_actors(all_namespaces=True) if each["name"].startswith(prefix)
    ]

    def call(_: Any) -> None:
        function(ray.serve.get_replica_context().servable_object)

    return [ray.get_actor(**each).__ray_call__.remote(call) for each in named]
