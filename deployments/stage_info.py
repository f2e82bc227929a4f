"""What a stage tells the controller that links to it."""

from dataclasses import dataclass

from protocol.messages import Capacity, PassSize


@dataclass(frozen=True)
class StageInfo:
    """Where a stage runs, how much it can hold, and how fast it is."""

    node: str  # The id of its Ray node, or a guest's IP address.
    pid: int
    engine: str  # A description for people to read.
    capacity: Capacity
    calibration: list[tuple[PassSize, float]]  # The seconds that passes of several sizes took at start-up.
    memory_bytes: int = 0  # Its resident memory after loading, before any KV is in use.
    core_ratio: float = 1.0  # Its threads while the other stage is idle, divided by its usual threads.
    host: str = ""  # The name of its machine.
    cores: int = 0  # The number of cores that its process may run on.
    gpu: str = ""  # The UUID of its GPU, if it has one.
