"""Reports the machines that run layers of the verify model: a verifier's helpers, or its parts.

The scheduler knows nothing of these machines. All that is shown comes from the verifier's heartbeats.
"""

from typing import Any

from msgspec import structs

from protocol.messages import LayersStatus


def _joined_for_s(machine: LayersStatus) -> float:
    return machine.busy_s + machine.idle_s


class Machines:
    """What a verifier's last heartbeat said of its helpers or its parts."""

    def __init__(self) -> None:
        self.helpers: list[LayersStatus] = []
        self.parts: list[LayersStatus] = []
        self.reported_at = 0.0  # The times of their passes count back from this one.
        self.are_up = False
        self._joined_for_s: dict[str, float] = {}  # By name.

    def _with_rising_idle_time(self, machine: LayersStatus) -> LayersStatus:
        """Keeps a machine's idle time from falling, which Prometheus would take for a restart of the counter.

        A pass counts as idle time until its result arrives. A machine that has joined anew does start again.
        """
        for earlier in self.helpers + self.parts:
            if earlier.name == machine.name and _joined_for_s(machine) >= self._joined_for_s[machine.name]:
                return structs.replace(machine, idle_s=max(machine.idle_s, earlier.idle_s))
        return machine

    def update(self, machines: list[LayersStatus], now: float) -> None:
        shown = list(map(self._with_rising_idle_time, machines))
        self.helpers = [machine for machine in shown if not machine.is_part]
        self.parts = [machine for machine in shown if machine.is_part]
        self._joined_for_s = {machine.name: _joined_for_s(machine) for machine in machines}
        self.reported_at = now
        self.are_up = True

    def verifier_lost(self) -> None:
        """Forgets the helpers, whose links have ended. The parts stay listed, as the verifier does."""
        self.helpers = []
        self.are_up = False

    def status(self, machine: LayersStatus) -> dict[str, Any]:
        """Returns the fields of /status that a helper and a part both have."""
        status = {
            "up": self.are_up,
            "name": machine.name,
            "guest": machine.is_guest,
            "node": machine.node,
            "host": machine.host,
            "pid": machine.pid or None,
            "engine": machine.engine,
            "memory_bytes": machine.memory_bytes,
            "link_s": machine.link_s,
            "first_layer": machine.first_layer,
            "end_layer": machine.end_layer,
            "layers": machine.layers,
            "busy_s": machine.busy_s,
            "idle_s": machine.idle_s,
            "idle_because": machine.idle_because,
            "gain": machine.gain,
            "expected_gain": machine.expected_gain,
        }
        if not self.are_up:  # These figures would be out of date.
            status |= dict.fromkeys(("idle_because", "gain", "expected_gain"))
        return status
