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

SERVE, TANDEM = (str(Path(sys.executable).with_name(name)) for name in ("serve", "tandem"))


def with_no_hub():
    """An environment whose hub is a closed port, as if the network were down."""
    kept = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    return kept | {"HF_ENDPOINT": "http://127.0.0.1:9", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}


@contextlib.contextmanager
def launched(command, client, cwd=ROOT, env=None):
    with tempfile.NamedTemporaryFile("w+") as log:
        process = subprocess.Popen(command, cwd=cwd, env=env, stdout=log, stderr=log, start_new_session=True)
        client.process, client.log = process, Path(log.name).read_text
        try:
            eventually(lambda: process.poll() is not None or client.ready(), 300)
            assert process.poll() is None, client.log()[-4000:]
            yield client
        finally:
            print(client.log()[-6000:])  # shown if the test fails
            if process.poll() is None:
                children = psutil.Process(process.pid).children(recursive=True)
                os.killpg(process.pid, signal.SIGINT)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(45)
                for straggler in (process, *children):
                    with contextlib.suppress(psutil.Error):
                        straggler.kill()


def serve(settings, *flags, executable=SERVE, **options):
    port = free_port()
    command = [
        executable,
        "run",
        *flags,
        "cluster.app",
        f"port={port}",
        *(f"{k}={v}" for k, v in settings.items()),
    ]
    return launched(
        command, Client(port, settings.get("verify.model", DEFAULT_MODEL), settings.get("api_key")), **options
    )


class Nodes:
    def __init__(self, cluster):
        self.cluster, self.address, self.tagged = cluster, cluster.address, {}

    def add(self, resources, cpus=1):
        node = self.cluster.add_node(
            num_cpus=cpus,
            resources=resources,
            object_store_memory=80 * 2**20,
            min_worker_port=0,
            max_worker_port=0,
        )
        self.tagged[node.node_id] = (node, resources)

    def ids(self, tag):
        return [id_ for id_, (_, resources) in self.tagged.items() if tag in resources]

    def remove(self, node_id):
        self.cluster.remove_node(self.tagged.pop(node_id)[0], allow_graceful=False)


@contextlib.contextmanager
def ray_nodes(*resources):
    """A head without tags, and a node for each set of resources."""
    with private_ray() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_TMPDIR", folder)  # or the cluster would put its address in the user's /tmp/ray
        head = {"num_cpus": 0, "include_dashboard": False, "object_store_memory": 80 * 2**20}
        cluster = ray.cluster_utils.Cluster(initialize_head=True, head_node_args=head)
        try:
            nodes = Nodes(cluster)
            for each in resources:
                nodes.add(each)
            yield nodes
        finally:
            cluster.shutdown()
