"""The draft head in training. `inference/models/heads/trained.py` describes the same model as steps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inference.distill.student import Prediction, Student, cross_entropy
from inference.distill.teacher import AnyExample
from inference.models.network.architecture import Architecture
from inference.models.weights import NORM, Weights

# The loss gives this weight to the predicted hidden state's squared error, relative to the state's square.
_STATE_WEIGHT = 2.0
# This share of the rows reads the head's own prediction, as every step of a draft after the first will.
_PREDICTED_SHARE = 0.25


def _shifted_right(hidden: Tensor) -> Tensor:
    """Gives each position the hidden state of the one before it. The first position gets zeros."""
    return F.pad(hidden[:, :-1], (0, 0, 1, 0))


class HeadStudent(Student):
    """A student that also reads the teacher's previous hidden state, and learns to predict the next one."""

    def __init__(
        self, shape: Architecture, teacher: Weights, vocabulary: Tensor, layers: int, ffn: int
    ) -> None:
        super().__init__(shape, teacher, vocabulary, layers, ffn)
        self.model.pre_fc_norm_embedding = nn.RMSNorm(shape.hidden, shape.norm_eps)
        self.model.pre_fc_norm_hidden = nn.RMSNorm(shape.hidden, shape.norm_eps)
        self.model.fc = nn.Linear(2 * shape.hidden, shape.hidden, bias=False)
        self.model.norm.weight.data.copy_(teacher[NORM] + shape.network.norm_offset)

    def _next_hidden(self, tokens: Tensor, hidden: Tensor) -> Tensor:
        """Predicts each position's hidden state from its token and the previous position's `hidden`."""
        model: Any = self.model
        normed_embedding = model.pre_fc_norm_embedding(self.embedding[tokens].float())
        normed_hidden = model.pre_fc_norm_hidden(_shifted_right(hidden))
        mixed = model.fc(torch.cat((normed_embedding, normed_hidden), -1))
        predicted: Tensor = model(inputs_embeds=mixed.float()).last_hidden_state
        return predicted

    def forward(self, examples: Sequence[AnyExample]) -> Prediction:
        tokens, targets, probabilities, hidden = self._padded(examples)
        return self._predict(self._next_hidden(tokens, hidden.float()), targets, probabilities)

    def loss(self, examples: Sequence[AnyExample]) -> Tensor:
        tokens, targets, probabilities, hidden = self._padded(examples)
        hidden = hidden.float()
        with torch.no_grad():
            first_prediction = self._next_hidden(tokens, hidden)
        torch.clear_autocast_cache()  # otherwise the next pass would use weights cast without a gradient
        reads_prediction = torch.rand_like(hidden[..., :1]) < _PREDICTED_SHARE
        predicted = self._next_hidden(tokens, torch.where(reads_prediction, first_prediction, hidden))
        has_target = probabilities[..., 0] > 0
        state_error = F.mse_loss(predicted[has_target].float(), hidden[has_target])
        state_error = state_error / hidden[has_target].square().mean()
        return cross_entropy(self._predict(predicted, targets, probabilities)) + _STATE_WEIGHT * state_error
