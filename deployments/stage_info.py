"""What a stage tells the controller that links to it."""

from dataclasses import dataclass

from protocol.messages import Capacity, PassSize


@dataclass(frozen=True)
class StageInfo:
    node: str
    pid: int
    engine: str
    capacity: Capacity
    calibration: list[tuple[PassSize, float]]
    memory_bytes: int = 0  # resident once loaded, before any KV is in use
    core_ratio: float = 1.0  # its threads while the other stage is idle, over its own
    host: str = ""
    cores: int = 0  # that its process may run on
    on_gpu: bool = False
