"""The draft head in training. `inference/models/heads/trained.py` has the same as steps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inference.distill.student import Student, cross_entropy
from inference.distill.teacher import AnyExample
from inference.models.network.architecture import Architecture
from inference.models.weights import NORM, Weights

_STATE_WEIGHT = 2.0  # in the loss: of the guessed state's squared error, relative to the state's own square
_GUESSED_SHARE = 0.25  # of the rows, which read the head's own guess, as all but a draft's first step will


def _before(hidden: Tensor) -> Tensor:
    """Each position's predecessor's. The first has zeros."""
    return F.pad(hidden[:, :-1], (0, 0, 1, 0))


class HeadStudent(Student):
    def __init__(
        self, shape: Architecture, teacher: Weights, vocabulary: Tensor, layers: int, ffn: int
    ) -> None:
        super().__init__(shape, teacher, vocabulary, layers, ffn)
        self.model.pre_fc_norm_embedding = nn.RMSNorm(shape.hidden, shape.norm_eps)
        self.model.pre_fc_norm_hidden = nn.RMSNorm(shape.hidden, shape.norm_eps)
        self.model.fc = nn.Linear(2 * shape.hidden, shape.hidden, bias=False)
        self.model.norm.weight.data.copy_(teacher[NORM] + shape.network.norm_offset)

    def _guess(self, tokens: Tensor, given: Tensor) -> Tensor:
        model: Any = self.model
        parts = model.pre_fc_norm_embedding(self.embedding[tokens].float()), model.pre_fc_norm_hidden(given)
        guess: Tensor = model(inputs_embeds=model.fc(torch.cat(parts, -1)).float()).last_hidden_state
        return guess

    def forward(self, examples: Sequence[AnyExample]) -> tuple[Tensor, Tensor, Tensor]:
        tokens, targets, probabilities, hidden = self._padded(examples)
        return self._taught(self._guess(tokens, _before(hidden.float())), targets, probabilities)

    def loss(self, examples: Sequence[AnyExample]) -> Tensor:
        tokens, targets, probabilities, hidden = self._padded(examples)
        hidden, taught = hidden.float(), probabilities[..., 0] > 0
        with torch.no_grad():
            first = self._guess(tokens, _before(hidden))
        torch.clear_autocast_cache()  # or the next pass would use weights that were cast with no gradient
        is_guessed = torch.rand_like(hidden[..., :1]) < _GUESSED_SHARE
        guess = self._guess(tokens, _before(torch.where(is_guessed, first, hidden)))
        error = F.mse_loss(guess[taught].float(), hidden[taught]) / hidden[taught].square().mean()
        return cross_entropy(*self._taught(guess, targets, probabilities)) + _STATE_WEIGHT * error
