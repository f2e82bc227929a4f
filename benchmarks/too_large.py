"""Starts a model on two Ray nodes whose memory limits each refuse it alone: python -m benchmarks.too_large

Each node runs in a memory cgroup of its own, so the kernel enforces the limits. That needs root.
"""

import argparse
import contextlib
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.servers import BIN, CORES, free_port, isolate, tandem
from benchmarks.workload import chats, print_table
from tests.support.ray_nodes import Nodes, ray_nodes

_CGROUPS = Path("/sys/fs/cgroup")
_IS_V1 = (_CGROUPS / "memory").is_dir()
_GIB = 2**30


@contextlib.contextmanager
def _memory_group(number: int, limit_bytes: int) -> Iterator[Path]:
    """Makes a cgroup within this process's own, so that no process leaves the limits that it had."""
    entries = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    own = next(path for _, controllers, path in entries if controllers == ("memory" if _IS_V1 else ""))
    root = _CGROUPS / "memory" if _IS_V1 else _CGROUPS
    group = root / own.lstrip("/") / f"tandem-benchmark-{os.getpid()}-{number}"
    group.mkdir()
    try:
        (group / ("memory.limit_in_bytes" if _IS_V1 else "memory.max")).write_text(str(limit_bytes))
        yield group
    finally:
        psutil.wait_procs(map(psutil.Process, map(int, (group / "cgroup.procs").read_text().split())), 30)
        group.rmdir()


def _add_node(nodes: Nodes, group: Path) -> None:
    """Adds an MBS node, and moves its processes into the cgroup. Those that it starts later inherit that."""
    before = set(psutil.Process().children(recursive=True))
    nodes.add({"MBS": 1})
    for process in set(psutil.Process().children(recursive=True)) - before:
        with contextlib.suppress(ProcessLookupError):
            (group / "cgroup.procs").write_text(str(process.pid))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-1.7B-Instruct")
    parser.add_argument("--limit-gib", type=float, default=3.0, help="of each node")
    options = parser.parse_args()
    isolate()
    with contextlib.ExitStack() as stack:
        groups = [
            stack.enter_context(_memory_group(number, int(options.limit_gib * _GIB))) for number in (1, 2)
        ]
        nodes = stack.enter_context(ray_nodes())
        for group in groups:
            _add_node(nodes, group)

        port = free_port()  # Serve keeps its first port for as long as the cluster lives.
        command = [BIN / "tandem", "serve", options.model, "--address", nodes.address, f"port={port}"]
        alone = subprocess.run(command, capture_output=True, text=True, timeout=600)
        refusal = alone.stderr.splitlines()[-1]
        if "GiB of memory" not in refusal:
            raise SystemExit(f"One node did not refuse the model: {refusal}")
        print(f"On one node: {refusal}\n", flush=True)

        settings = f"verify.model={options.model}", "verify.pipeline_parallel=2"
        with tandem(*settings, cores=CORES, ray_address=nodes.address, port=port) as server:
            (answer,) = server.samples(chats(["What is the capital of France?"], 16, ignore_eos=False))
            rows = [
                [
                    part["name"],
                    f"{part['first_layer']} to {part['end_layer'] - 1}",
                    f"{psutil.Process(part['pid']).memory_info().rss / _GIB:.2f}",
                ]
                for part in server.stages()["verify"]
            ]
        print(f"On two nodes: {answer.text}\n")
        print_table(["part", "layers", "resident GiB"], rows)


if __name__ == "__main__":
    main()
