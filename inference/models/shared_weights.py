"""The weights of a draft that has only some of its own, and takes the rest from its verifier."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from inference.models.distilled import VOCABULARY
from inference.models.gguf.config import Located
from inference.models.gguf.names import Stored
from inference.models.tensors import PRECISIONS
from inference.models.weights import EMBEDDING, HEAD, Weights


def located(weights: Weights) -> dict[str, Located]:
    return {name: Located(tensor, weights.how(name)) for name, tensor in weights.tensors.items()}


class BorrowingWeights(Weights):
    """The embedding and the output layer are the lender's, unless `own` has them. If `own` has a vocabulary,
    the output layer is cut to that."""

    def __init__(self, folder: Path, own: Mapping[str, Located], lender: Weights) -> None:
        self.folder, self.tied, self._lender = folder, False, lender
        self._borrowed = {EMBEDDING, HEAD} - own.keys()
        self.tensors = {name: each.tensor for name, each in own.items()}
        self.quantised = any(each.type not in PRECISIONS for each in self.tensors.values() if each.shape[1:])
        self.tensors |= {name: lender.stored(name) for name in self._borrowed}
        self._stored_as = {name: each.stored for name, each in own.items()}
        self.vocabulary: np.ndarray | None = None
        if VOCABULARY in own:
            self.vocabulary = self.ids(VOCABULARY).astype(int)
            self._stored_as[HEAD] = Stored(HEAD, rows=self.vocabulary)

    @property
    def precision(self) -> str:
        return self._lender.precision

    def precision_of(self, name: str) -> str:
        return self._lender.precision_of(name) if name in self._borrowed else super().precision_of(name)
