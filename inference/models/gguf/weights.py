"""A GGUF file's tensors, under transformers' names and in its order of rows."""

import copy
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from gguf import GGMLQuantizationType as Type

from inference.models.gguf.config import model_config, model_tensors
from inference.models.gguf.file import GgufFile
from inference.models.tensors import PRECISIONS, ByteSource, LocalFile, Tensor
from inference.models.weights import Weights

if TYPE_CHECKING:
    import torch

_GEMMA_EXPERT = re.compile(r"(model\.layers\.\d+\.experts)\.(\d+)\.(\w+)_proj\.weight")


def expanded_precision(tensors: Iterable[Tensor]) -> str:
    """Returns the type to which a file is expanded: its own for an F32 or a BF16 file, and else float16."""
    types = {tensor.type for tensor in tensors} - {Type.F32}
    if not types:
        return "float32"
    return "bfloat16" if types == {Type.BF16} else "float16"


class GgufWeights(Weights):
    """The weights in a GGUF file. A tensor is expanded to `precision` only when its values are read."""

    def __init__(self, path: Path, open_shard: Callable[[str], ByteSource] = LocalFile) -> None:
        file = GgufFile(path, open_shard)
        config = model_config(file)
        tensors = model_tensors(file, config)
        self.tensors = {name: mapped.tensor for name, mapped in tensors.items()}
        self._stored_as = {name: mapped.layout for name, mapped in tensors.items()}
        self.folder = path
        self.tied = config["tie_word_embeddings"]
        self.quantised = any(tensor.type not in PRECISIONS for tensor in self.tensors.values())
        self._precision = expanded_precision(self.tensors.values())

    @property
    def precision(self) -> str:
        return self._precision

    def precision_of(self, name: str) -> str:
        return self._precision

    def unrounded(self) -> "GgufWeights":
        """Returns the same weights, to be expanded to float32."""
        exact = copy.copy(self)
        exact._precision = "float32"
        return exact

    def checkpoint(self) -> Iterator[tuple[str, "torch.Tensor"]]:
        """Yields all tensors as the model's safetensors release has them. Gemma's has its experts stacked."""
        import torch

        stacks: dict[str, list[str]] = defaultdict(list)
        for name in self.tensors:
            if expert := _GEMMA_EXPERT.fullmatch(name):
                projection = "down" if expert[3] == "down" else "gate_up"
                stacks[f"{expert[1]}.{projection}_proj"].append(name)
            else:
                yield name, self[name].contiguous()
        for stack, names in stacks.items():
            # Sort by the expert's number, and then put its gate before its up projection.
            names.sort(key=lambda name: (int(name.split(".")[-3]), name))
            experts = int(names[-1].split(".")[-3]) + 1
            yield stack, torch.cat([self[name] for name in names]).unflatten(0, (experts, -1))
