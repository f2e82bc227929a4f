"""A stage's memory budget for KV and recurrent states: its default, and how it is split."""

from collections.abc import Iterator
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

# The default budget is at least this. vLLM on a CPU gets exactly this, since it allocates all of it at once.
LEAST_KV_BYTES = 2**30
# The default budget has room for this many sequences of the full length. More only grows the prefix cache.
_FULL_CONTEXTS = 4
_STATE_SLOTS = 32  # the default budget has room for this many sequences' recurrent states
# KV may take this share of the memory that the weights leave. The rest is for Ray and the other stage.
_KV_SHARE = 0.5
_STATE_SHARE = 0.5  # recurrent states take this share of a recurrent model's budget
_STATE_ITEMSIZE = 4
_USABLE_SHARE = 0.9  # The system keeps the rest of a machine's memory.
_OWN_CGROUPS = Path("/proc/self/cgroup")
# For each version of cgroups: its controllers as that file lists them, its root, and the file with the limit.
_CGROUP_LIMITS = (
    ("", Path("/sys/fs/cgroup"), "memory.max"),
    ("memory", Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes"),
)


def _memory_limit_files() -> Iterator[Path]:
    """Yields the files with the memory limits of this process's cgroup and of those above it."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    groups = dict(line.split(":", 2)[1:] for line in lines)
    for controllers, root, name in _CGROUP_LIMITS:
        group = Path(groups.get(controllers, "").lstrip("/"))
        yield from (root / folder / name for folder in (group, *group.parents))


def node_memory() -> int:
    """Returns the machine's memory in bytes, or the limit of a container or a service if that is lower."""
    sizes = [psutil.virtual_memory().total]
    for file in _memory_limit_files():
        with suppress(OSError, ValueError):  # without a limit, the file says "max"
            sizes.append(int(file.read_text()))
    return min(sizes)


def usable_memory() -> int:
    """Returns the bytes that this process can still take, if it has its machine or container to itself."""
    return max(int(_USABLE_SHARE * node_memory()) - psutil.Process().memory_info().rss, 0)


def usable_cores() -> int:
    """Returns the number of cores that this process may run on. On macOS that is all of them."""
    process = psutil.Process()
    if hasattr(process, "cpu_affinity"):
        return len(process.cpu_affinity())
    return psutil.cpu_count() or 1


def parameters(shape: Architecture, vocabulary: int) -> int:
    """Returns the number of weights in the matrices that a pass reads, including the output layer."""
    return shape.network.parameters(vocabulary)


def slot_bytes(network: Network) -> int:
    """Returns the bytes of one sequence's recurrent state, with its tape of recent inputs."""
    states = sum(shape.value_heads * shape.key_dim * shape.value_dim for shape in network.recurrent)
    tapes = sum(tape_rows(shape.taps) * shape.inputs for shape in network.recurrent)
    return (states + tapes) * _STATE_ITEMSIZE


def useful_kv_bytes(shape: Architecture, kv_itemsize: int) -> int:
    """Returns the budget beyond which more memory would only grow the prefix cache."""
    network = shape.network
    token_bytes = (2 * network.kv_width + network.hidden_width) * kv_itemsize
    useful = _FULL_CONTEXTS * shape.context * token_bytes
    if network.recurrent:
        # `split_budget` divides the budget in fixed shares, and each share must be large enough.
        useful = int(max(useful / (1 - _STATE_SHARE), _STATE_SLOTS * slot_bytes(network) / _STATE_SHARE))
    return useful


def default_kv_bytes(shape: Architecture, kv_itemsize: int, weight_bytes: int, node_share: float) -> int:
    """Returns the budget for a stage on a CPU whose settings give none."""
    affordable = int((node_memory() - weight_bytes) * _KV_SHARE * node_share)
    return max(LEAST_KV_BYTES, min(useful_kv_bytes(shape, kv_itemsize), affordable))


def head_capacity(head: Network, verifier: Capacity) -> Capacity:
    """Returns a draft head's capacity, which has room for as many tokens as its verifier's."""
    return replace(verifier, forks=False, sequences=0, hosted=True, borrows_kv=bool(head.borrowed))


def split_budget(network: Network, budget: int, token_bytes: int, context: int) -> Capacity:
    """Divides a budget between KV blocks and, for a recurrent model, slots for states.

    Raises ModelError if the budget has no room for even one slot.
    """
    slot_size = slot_bytes(network)
    if not slot_size:
        return capacity_for(budget, token_bytes, context)
    slots = min(int(budget * _STATE_SHARE) // slot_size, MAX_SEQUENCES)
    if not slots:
        needed_mb = slot_size / _STATE_SHARE / 2**20
        raise ModelError(
            f"kv_memory_mb is too small: one sequence's recurrent state needs {needed_mb:.2f} MB of it."
        )
    capacity = capacity_for(budget - slots * slot_size, token_bytes, context)
    return replace(capacity, forks=False, sequences=slots)
