"""What a stage is told about its model."""

from dataclasses import dataclass

from inference.models.network.architecture import Architecture
from inference.models.sources.changes import FileStamp
from protocol.messages import MAX_SEQUENCES


@dataclass(frozen=True)
class StageSpec:
    """All that a stage needs to load its model."""

    model: str
    engine: str = "torch"
    device: str = "auto"
    dtype: str = "auto"
    threads: int = 1
    kv_memory_mb: float | None = None  # None lets the model and the node decide
    prefix_cache: bool = True
    context: int | None = None  # this and the rest are settled by `check_pair`
    width: int = 0  # ids that the stage may emit
    shape: Architecture | None = None
    verifier: str = ""
    node_share: float = 0.5  # of its node's memory, which it may share with other stages
    threads_alone: int = 0  # if more than `threads`, for when the lane's other stage is idle
    recall: bool = True  # whether a drafter may copy from other requests' answers
    end_tokens: tuple[int, ...] = ()  # the verifier's, which end a grammar
    tensor_parallel: int = 1
    running: int = MAX_SEQUENCES  # the most sequences in a pass
    # On a GPU: its own weights, how many stages have that GPU, and the others' weights.
    weight_bytes: int = 0
    gpu_stages: int = 1
    neighbour_bytes: int = 0
    label: str = ""  # its name as it was given, if `model` has since been tied to a commit
    stamp: FileStamp | None = None  # of the files that the server started with. A stage loads no others
    kv_dtype: str = "auto"
    prefix_cache_dir: str | None = None
    prefix_cache_mb: float = 4096
    head: "StageSpec | None" = None  # a verifier's draft head, which runs in its stage

    @property
    def is_head(self) -> bool:
        return bool(self.shape and self.shape.network.hidden_in)
