"""Real `serve run` processes, and real Ray nodes for them to join."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
import ray.cluster_utils

from benchmarks.servers import free_port
from cluster.local_ray import private_ray
from inference.models.sources.resolve import DEFAULT_MODEL
from tests.support.client import Client, eventually
from tests.support.shared import ROOT

SERVE = str(Path(sys.executable).with_name("serve"))
TANDEM = str(Path(sys.executable).with_name("tandem"))


def with_no_hub():
    """Returns an environment in which the model hub is a closed port, as if the network were down."""
    kept = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    return kept | {"HF_ENDPOINT": "http://127.0.0.1:9", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}


@contextlib.contextmanager
def launched(command, client, cwd=ROOT, env=None, start_s=300):
    """Starts a server, and yields the client once it is ready. Afterwards it stops all that it started."""
    with tempfile.NamedTemporaryFile("w+") as log:
        process = subprocess.Popen(command, cwd=cwd, env=env, stdout=log, stderr=log, start_new_session=True)
        client.process = process
        client.log = Path(log.name).read_text
        try:
            eventually(lambda: process.poll() is not None or client.ready(), start_s)
            assert process.poll() is None, client.log()[-4000:]
            yield client
        finally:
            print(client.log()[-6000:])  # pytest shows this if the test fails.
            if process.poll() is None:
                children = psutil.Process(process.pid).children(recursive=True)
                os.killpg(process.pid, signal.SIGINT)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(45)
                for straggler in (process, *children):
                    with contextlib.suppress(psutil.Error):
                        straggler.kill()


def serve(settings, *flags, executable=SERVE, **options):
    """Returns a context that runs `serve run cluster.app` with these settings, on a free port."""
    port = free_port()
    command = [executable, "run", *flags, "cluster.app", f"port={port}"]
    command += [f"{key}={value}" for key, value in settings.items()]
    client = Client(port, settings.get("verify.model", DEFAULT_MODEL), settings.get("api_key"))
    return launched(command, client, **options)


class Nodes:
    """A Ray cluster on this machine, whose nodes a test can add and kill."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.address = cluster.address
        self._nodes = {}  # This has each node and its resources, by the node's id.

    def add(self, resources, cpus=1):
        node = self.cluster.add_node(
            num_cpus=cpus,
            resources=resources,
            object_store_memory=80 * 2**20,
            min_worker_port=0,
            max_worker_port=0,
        )
        self._nodes[node.node_id] = (node, resources)

    def ids(self, tag):
        """Returns the ids of the nodes that have this resource."""
        return [node_id for node_id, (_, resources) in self._nodes.items() if tag in resources]

    def remove(self, node_id):
        """Kills a node without warning."""
        node, _ = self._nodes.pop(node_id)
        self.cluster.remove_node(node, allow_graceful=False)


@contextlib.contextmanager
def ray_nodes(*resources):
    """Starts a head node with no tags, and one more node for each dict of resources."""
    with private_ray() as folder, pytest.MonkeyPatch.context() as patch:
        # Without this, the cluster would put its address in the user's /tmp/ray.
        patch.setenv("RAY_TMPDIR", folder)
        head = {"num_cpus": 0, "include_dashboard": False, "object_store_memory": 80 * 2**20}
        cluster = ray.cluster_utils.Cluster(initialize_head=True, head_node_args=head)
        try:
            nodes = Nodes(cluster)
            for node_resources in resources:
                nodes.add(node_resources)
            yield nodes
        finally:
            cluster.shutdown()
