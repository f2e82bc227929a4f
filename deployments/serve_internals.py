"""Uses private parts of Ray Serve, where it has no public API for what Tandem needs.

These may change in any release of Ray, so pyproject.toml pins Ray's minor version.
"""

from collections.abc import Callable
from typing import Any

import ray
from ray._common.tls_utils import add_port_to_grpc_server
from ray.serve._private import replica
from ray.serve.config import HTTPOptions
from ray.serve.context import _get_global_client

from deployments.guests.invite import place


def keep_grpc_on_the_nodes_address() -> None:
    """Makes this replica's gRPC port listen only on its node's address. Call it in the constructor.

    Serve would otherwise open that port, which accepts pickles, on every interface.
    """

    def add_port(server: Any, _: str) -> Any:
        return add_port_to_grpc_server(server, place(ray.util.get_node_ip_address(), 0))

    replica.add_port_to_grpc_server = add_port  # type: ignore[attr-defined]


def when_draining_begins(callback: Callable[[], object]) -> None:
    """Has `callback` called, on Serve's own thread, as soon as this replica begins to drain.

    Serve itself tells a replica that it is ending only after its last request has finished.
    """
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
    """Runs a function on the object in each replica of a deployment, and returns Ray's futures.

    It calls the actors directly, because a Serve handle can't reach a replica that is draining.
    """
    prefix = f"SERVE_REPLICA::{application}#{deployment}#"
    actors = ray.util.list_named_actors(all_namespaces=True)
    replicas = [actor for actor in actors if actor["name"].startswith(prefix)]

    def call(_: Any) -> None:
        function(ray.serve.get_replica_context().servable_object)

    return [ray.get_actor(**actor).__ray_call__.remote(call) for actor in replicas]
