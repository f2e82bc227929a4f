"""A stage's memory budget for KV and recurrent states: its default, and how it is split."""

from contextlib import suppress
from pathlib import Path

import psutil
from msgspec.structs import replace

from inference.engines.interface import capacity_for
from inference.engines.recurrence import tape_rows
from inference.models.errors import ModelError
from inference.models.network.architecture import Architecture
from inference.models.network.network import Network
from protocol.messages import MAX_SEQUENCES, Capacity

LEAST_KV_BYTES = 2**30  # also the budget under vLLM on a CPU, which takes all of it at once
_CONTEXTS = 4  # sequences of the full length that are worth room; beyond that, only the prefix cache grows
_SLOTS = 32  # likewise, of recurrent state
_KV_SHARE = 0.5  # of the memory that the weights leave. The rest is for Ray, and the other stage's weights
_STATE_SHARE = 0.5  # of a recurrent model's budget
_STATE_ITEMSIZE = 4
_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def node_memory() -> int:
    """The machine's, or the container's limit."""
    sizes = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no limit is written "max"
            sizes.append(int(file.read_text()))
    return min(sizes)


def usable_cores() -> int:
    """Those that this process is confined to. macOS confines none."""
    if hasattr(process := psutil.Process(), "cpu_affinity"):
        return len(process.cpu_affinity())
    return psutil.cpu_count() or 1


def parameters(shape: Architecture, vocabulary: int) -> int:
    """Of the matrices that passes read."""
    return shape.network.parameters(vocabulary)


def slot_bytes(network: Network) -> int:
    """One sequence's recurrent state, and its tape."""
    states = sum(shape.value_heads * shape.key_dim * shape.value_dim for shape in network.recurrent)
    tapes = sum(tape_rows(shape.taps) * shape.inputs for shape in network.recurrent)
    return (states + tapes) * _STATE_ITEMSIZE


def default_kv_bytes(shape: Architecture, kv_itemsize: int, weight_bytes: int, node_share: float) -> int:
    network = shape.network
    wanted = _CONTEXTS * shape.context * (2 * network.kv_width + network.hidden_width) * kv_itemsize
    if network.recurrent:
        wanted = int(max(wanted / (1 - _STATE_SHARE), _SLOTS * slot_bytes(network) / _STATE_SHARE))
    affordable = int((node_memory() - weight_bytes) * _KV_SHARE * node_share)
    return max(LEAST_KV_BYTES, min(wanted, affordable))


def head_capacity(head: Network, verifier: Capacity) -> Capacity:
    """It has room for all the tokens that its verifier has."""
    return replace(verifier, forks=False, sequences=0, hosted=True, borrows_kv=bool(head.borrowed))


def split_budget(network: Network, budget: int, token_bytes: int, context: int) -> Capacity:
    if not (size := slot_bytes(network)):
        return capacity_for(budget, token_bytes, context)
    if not (slots := min(int(budget * _STATE_SHARE) // size, MAX_SEQUENCES)):
        needed = size / _STATE_SHARE / 2**20
        raise ModelError(
            f"kv_memory_mb is too small: one sequence's recurrent state needs {needed:.2f} MB of it."
        )
    return replace(capacity_for(budget - slots * size, token_bytes, context), forks=False, sequences=slots)
