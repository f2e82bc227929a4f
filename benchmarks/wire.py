"""Carries IP packets between two network namespaces, and delays them. `second_machine.py` starts it.

Each namespace has a TUN device, so every connection is delayed, whichever ports it uses, and TCP's windows
meet the real round trip. The kernel's netem would do the same, but many virtual machines lack it.
"""

import contextlib
import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

DEVICE = "wire0"
_TUNSETIFF, _TUNSETOFFLOAD = 0x400454CA, 0x400454D0
_IFF_TUN, _IFF_NO_PI, _IFF_VNET_HDR = 0x0001, 0x1000, 0x4000
_TUN_F_CSUM, _TUN_F_TSO4 = 0x01, 0x02
_LARGEST_READ = 2**17


def open_device() -> int:
    """Makes the device in this process's namespace. It lasts while the returned descriptor is open."""
    device = os.open("/dev/net/tun", os.O_RDWR)
    flags = _IFF_TUN | _IFF_NO_PI | _IFF_VNET_HDR
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", DEVICE.encode(), flags))
    # With segmentation offload, one read carries up to 64 KB of packets, so the wire takes little CPU.
    fcntl.ioctl(device, _TUNSETOFFLOAD, _TUN_F_CSUM | _TUN_F_TSO4)
    return device


def _carry(near: int, far: int) -> None:
    """Forwards packets until standard input closes. Each line of that input is a round trip in seconds."""
    commands = sys.stdin.fileno()
    other_end = {near: far, far: near}
    in_flight: deque[tuple[float, int, bytes]] = deque()  # Each is a due time, a device and a packet.
    delay_s = 0.0
    while True:
        wait_s = max(in_flight[0][0] - time.monotonic(), 0) if in_flight else None
        for source in select.select([commands, near, far], [], [], wait_s)[0]:
            data = os.read(source, _LARGEST_READ)
            if source != commands:
                in_flight.append((time.monotonic() + delay_s, other_end[source], data))
            elif data:
                delay_s = float(data) / 2
                print("set", flush=True)
            else:
                return
        while in_flight and in_flight[0][0] <= time.monotonic():
            _, device, packet = in_flight.popleft()
            with contextlib.suppress(OSError):  # A device that is not up yet drops the packet.
                os.write(device, packet)


def main() -> None:
    # Both cores may be busy, and a packet must not wait for a time slice. Only root may ask for this.
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    _carry(int(sys.argv[1]), open_device())


if __name__ == "__main__":
    main()
