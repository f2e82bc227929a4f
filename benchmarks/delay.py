"""demo → demo-wide across a delayed link between two network namespaces. As root, with iproute2,
vde-switch and vde-wirefilter: unshare --net python -m benchmarks.delay"""

import contextlib
import os
import secrets
import signal
import socket
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from benchmarks.servers import BIN, tandem
from benchmarks.workload import chats, parser, print_table, prompts_of, spread, warm_up

CORE, EDGE, ROUND_TRIP_MS = "10.99.0.1", "10.99.0.2", 20


def spawn(stack: contextlib.ExitStack, command: str) -> int:
    process = subprocess.Popen(
        ["bash", "-c", f"exec {command}"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
    stack.callback(process.wait, 60)
    stack.callback(os.killpg, process.pid, signal.SIGTERM)
    time.sleep(1)
    return process.pid


def build(stack: contextlib.ExitStack, folder: str) -> None:
    """This namespace holds the head and the MBS; a second holds the SBS."""
    edge = spawn(stack, "unshare --net sleep infinity")
    subprocess.run(
        ["bash", "-ec", "ip link set lo up; ip tuntap add core mode tap; ip tuntap add edge mode tap"],
        check=True,
    )
    spawn(stack, f"vde_switch --hub --tap core --sock {folder}/hub")
    spawn(stack, f"wirefilter -v {folder}/hub:tap://edge -M {folder}/control")
    inside = f"nsenter --net=/proc/{edge}/ns/net"
    script = f"""ip link set edge netns {edge}; ip addr add {CORE}/24 dev core; ip link set core up
        {inside} sh -c 'ip link set lo up; ip addr add {EDGE}/24 dev edge; ip link set edge up'"""
    subprocess.run(["bash", "-ec", script], check=True)
    head = f"--head --include-dashboard false --temp-dir {folder}/ray"
    start = f"{BIN}/ray start --block --num-cpus 1 --object-store-memory {2**27}"
    spawn(stack, f"""{start} {head} --node-ip-address {CORE} --resources '{{"MBS": 1}}'""")
    time.sleep(5)
    spawn(
        stack,
        f"""{inside} {start} --address {CORE}:6379 --node-ip-address {EDGE} --resources '{{"SBS": 1}}'""",
    )


def set_round_trip(folder: str, milliseconds: float) -> None:
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(f"{folder}/control")
        control.sendall(f"delay {milliseconds / 2}\n".encode())
        time.sleep(0.3)


def main() -> None:
    given = parser(__doc__).parse_args()
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise SystemExit("Run this under `unshare --net`: it sets up its own network.")
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        os.environ.setdefault("XDG_CACHE_HOME", str(Path.home() / ".cache"))
        (Path(folder) / "ray_bootstrap_config.yaml").write_text("{}")  # stops Ray's metadata calls
        os.environ.update(
            HOME=folder,
            RAY_AUTH_TOKEN=secrets.token_hex(32),
            RAY_USAGE_STATS_ENABLED="0",
            RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
            RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="1",
        )
        build(stack, folder)
        settings = (
            "verify.model=demo-wide",
            "verify.prefix_cache=false",
            "draft.prefix_cache=false",
            "placement_s=60",
        )
        server = stack.enter_context(tandem(*settings, address=f"{CORE}:6379"))
        speeds, links = defaultdict(list), defaultdict(list)
        for body in chats(prompts_of(given.prompts)[: 2 * given.repeats]):
            for delay in (0, ROUND_TRIP_MS):
                set_round_trip(folder, delay)
                server.samples(warm_up())
                speeds[delay].append(server.speed([body]))
                links[delay].append(1000 * server.get("/status").json()["stages"]["draft"][0]["link_s"])
    print_table(
        ["delay, ms", "measured round trip, ms", "tokens/s"],
        [[d, spread(links[d]), spread(speeds[d])] for d in speeds],
    )
    ratios = [slow / fast for fast, slow in zip(*speeds.values(), strict=True)]
    overall = statistics.harmonic_mean(speeds[ROUND_TRIP_MS]) / statistics.harmonic_mean(speeds[0])
    print(f"With the delay: {overall:.2f}× overall; by prompt, {spread(ratios, 2)}")


if __name__ == "__main__":
    main()
