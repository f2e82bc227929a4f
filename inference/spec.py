"""The description from which a stage loads its model."""

import re
from dataclasses import dataclass

from inference.models.network.architecture import Architecture
from inference.models.sources.changes import FileStamp
from inference.models.translation import Translation
from protocol.messages import MAX_SEQUENCES


@dataclass(frozen=True)
class StageSpec:
    """Everything that a stage needs to load its model.

    The settings give most fields. `check_pair` fills in `context`, `width`, `shape`, `verifier`,
    `end_tokens` and `config` from the models' files.
    """

    model: str
    engine: str = "torch"
    device: str = "auto"
    dtype: str = "auto"
    threads: int = 1
    kv_memory_mb: float | None = None  # None picks a budget from the model's size and the node's memory
    prefix_cache: bool = True
    context: int | None = None  # the most tokens in a sequence
    width: int = 0  # the stage emits only token ids below this
    shape: Architecture | None = None  # None under vLLM, and for a drafter without a model
    verifier: str = ""  # in a drafter's spec, the verify model's name
    node_share: float = 0.5  # the stage's share of its node's memory, which other stages may use too
    threads_alone: int = 0  # replaces `threads`, if it is larger, while the lane's other stage is idle
    recall: bool = True  # whether a drafter may copy from other requests' answers
    end_tokens: tuple[int, ...] = ()  # the verifier's end tokens, which also end a grammar
    tensor_parallel: int = 1
    pipeline_parallel: int = 1  # the number of Ray replicas that share the verifier's layers
    trusts_guests: bool = False  # whether guests may run the verifier's layers
    running: int = MAX_SEQUENCES  # the most sequences in a pass
    # On a GPU, these are the size of this stage's weights, the number of stages that share the GPU, and the
    # size of the other stages' weights.
    weight_bytes: int = 0
    gpu_stages: int = 1
    neighbour_bytes: int = 0
    label: str = ""  # the model's name as the user gave it, if `model` has since been tied to a commit
    stamp: FileStamp | None = None  # the files that the server started with; a stage loads no others
    kv_dtype: str = "auto"
    prefix_cache_dir: str | None = None
    prefix_cache_mb: float = 4096
    config: bytes = b""  # the verify model's configuration as resolved_config.py writes it, for its workers
    characters: tuple[int, ...] = ()  # a draft model's own tokens for the common characters
    translation: Translation | None = None  # for a draft model whose tokenizer is not the verifier's
    tokenizer: str = ""  # on a guest, the folder with such a model's own tokenizer
    head: "StageSpec | None" = None  # a verifier's draft head, which runs in its stage

    @property
    def name(self) -> str:
        """The model's name in `tandem cache`: a path, or a repository with no revision or quantisation."""
        return self.model if self.model.startswith("/") else re.split("[:@]", self.model)[0]

    @property
    def model_width(self) -> int:
        """The model itself takes the token ids below this."""
        return self.translation.draft_width if self.translation else self.width

    @property
    def is_head(self) -> bool:
        return bool(self.shape and self.shape.network.hidden_in)
