"""The weights of a distilled draft or a head, which shares some of its tensors with its verifier."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from inference.models.distilled import VOCABULARY
from inference.models.gguf.config import MappedTensor
from inference.models.gguf.names import TensorLayout
from inference.models.tensors import PRECISIONS
from inference.models.weights import EMBEDDING, HEAD, Weights


def mapped_tensors(weights: Weights) -> dict[str, MappedTensor]:
    return {name: MappedTensor(tensor, weights.layout(name)) for name, tensor in weights.tensors.items()}


class BorrowingWeights(Weights):
    """A draft's tensors, with the verifier's embedding and output layer wherever the draft lacks its own.

    If the draft has a vocabulary, the output layer is cut down to the rows of those tokens.
    """

    def __init__(self, folder: Path, draft_tensors: Mapping[str, MappedTensor], verifier: Weights) -> None:
        self.folder = folder
        self.tied = False
        self._verifier = verifier
        self._borrowed = {EMBEDDING, HEAD} - draft_tensors.keys()
        self._stored_as = {name: mapped.layout for name, mapped in draft_tensors.items()}
        self.tensors = {name: mapped.tensor for name, mapped in draft_tensors.items()}
        draft_matrices = [tensor for tensor in self.tensors.values() if len(tensor.shape) > 1]
        self.quantised = any(matrix.type not in PRECISIONS for matrix in draft_matrices)
        self.tensors |= {name: verifier.stored(name) for name in self._borrowed}
        self.vocabulary: np.ndarray | None = None
        if VOCABULARY in draft_tensors:
            self.vocabulary = self.ids(VOCABULARY).astype(int)
            self._stored_as[HEAD] = TensorLayout(HEAD, rows=self.vocabulary)

    @classmethod
    def from_folder(cls, folder: Path, verifier: Weights) -> "BorrowingWeights":
        """Opens a folder that `tandem distill` wrote."""
        return cls(folder, mapped_tensors(Weights(folder)), verifier)

    @property
    def precision(self) -> str:
        return self._verifier.precision

    def precision_of(self, name: str) -> str:
        return self._verifier.precision_of(name) if name in self._borrowed else super().precision_of(name)
