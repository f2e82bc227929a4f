"""The draft model in training: a few new layers between the verifier's embedding and output layer."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from inference.distill.teacher import AnyExample
from inference.models.distilled import VOCABULARY
from inference.models.network.architecture import Architecture
from inference.models.weights import EMBEDDING, HEAD, NORM, Weights

ROPE_THETA = 10_000.0
WINDOW = 256  # how many tokens back the student attends


class Prediction(NamedTuple):
    """The student's logits beside the teacher's distribution, with a row for each generated token."""

    logits: Tensor
    columns: Tensor  # the column in `logits` of each of the teacher's tokens, or -1 if it was pruned
    probabilities: Tensor  # the teacher's probability for each of those tokens


def frequent_tokens(examples: Sequence[AnyExample], width: int, size: int) -> Tensor:
    """Returns the `size` tokens on which the teacher put the most probability, in order of their ids."""
    mass = np.zeros(width)
    for example in examples:
        mass += np.bincount(example.targets.ravel(), example.probabilities.ravel(), width)
    return torch.from_numpy(np.sort(np.argsort(-mass, kind="stable")[:size]))


def cross_entropy(prediction: Prediction) -> Tensor:
    """Returns the mean cross-entropy against the teacher's distribution, ignoring pruned tokens."""
    logits, columns, probabilities = prediction
    target = probabilities.float().masked_fill(columns < 0, 0)
    return -(target * logits.log_softmax(-1).gather(1, columns.clamp_min(0))).sum(-1).mean()


class Student(nn.Module):
    """Llama layers between frozen copies of the teacher's embedding and its pruned output layer.

    `DraftConfig.architecture` describes the same model as steps, for serving.
    """

    embedding: Tensor
    head: Tensor  # the output layer's rows for the tokens in `vocabulary`
    columns: Tensor  # each token's row in `head`, or -1 if it has none

    def __init__(
        self, shape: Architecture, teacher: Weights, vocabulary: Tensor, layers: int, ffn: int
    ) -> None:
        from transformers import MistralConfig, MistralModel

        super().__init__()
        fields: dict[str, Any] = {
            "vocab_size": 1, "hidden_size": shape.hidden, "intermediate_size": ffn,
            "num_hidden_layers": layers, "num_attention_heads": shape.heads,
            "num_key_value_heads": shape.kv_heads, "head_dim": shape.head_dim,
            "rms_norm_eps": shape.norm_eps, "sliding_window": WINDOW, "use_cache": False,
            "attn_implementation": "eager",  # the fused kernel's backward pass is slow on CPUs
            "bos_token_id": None, "eos_token_id": None,
            "rope_parameters": {"rope_type": "default", "rope_theta": ROPE_THETA},
        }  # fmt: skip
        self.model = MistralModel(MistralConfig(**fields))
        del self.model.embed_tokens
        self.vocabulary = vocabulary
        columns = torch.full((teacher.height(HEAD),), -1)
        columns[vocabulary] = torch.arange(len(vocabulary))
        frozen = {
            "embedding": teacher[EMBEDDING],
            "head": torch.tensor(teacher.row_reader(HEAD)(vocabulary.numpy())),
            "columns": columns,
        }
        for name, tensor in frozen.items():
            self.register_buffer(name, tensor, persistent=False)
        # Start with logits of modest size, whatever the scale of the teacher's output layer.
        spread = self.head.std(0).norm().item()
        teacher_norm = (teacher[NORM] + shape.network.norm_offset).abs().mean().item()
        nn.init.constant_(self.model.norm.weight, min(2 / spread, 4 * teacher_norm))
        for name, parameter in self.model.named_parameters():
            if parameter.ndim == 2:
                scale = 0.1 if name.endswith(("o_proj.weight", "down_proj.weight")) else 1.0
                nn.init.normal_(parameter, std=scale / math.sqrt(parameter.shape[1]))

    def _padded(self, examples: Sequence[AnyExample]) -> list[Tensor]:
        """Returns each field of the examples as one padded batch on the student's device."""
        return [
            pad_sequence([torch.from_numpy(part) for part in field], batch_first=True).to(self.head.device)
            for field in zip(*examples, strict=True)
        ]

    def forward(self, examples: Sequence[AnyExample]) -> Prediction:
        tokens, targets, probabilities = self._padded(examples)
        hidden = self.model(inputs_embeds=self.embedding[tokens].float()).last_hidden_state
        return self._predict(hidden, targets, probabilities)

    def _predict(self, hidden: Tensor, targets: Tensor, probabilities: Tensor) -> Prediction:
        """Applies the output layer to the rows that have a distribution. Prompts and padding have none."""
        has_target = probabilities[..., 0] > 0
        logits = (hidden[has_target] @ self.head.T).float()
        return Prediction(logits, self.columns[targets[has_target]], probabilities[has_target])

    def loss(self, examples: Sequence[AnyExample]) -> Tensor:
        return cross_entropy(self.forward(examples))

    def agreement(self, examples: Sequence[AnyExample]) -> Tensor:
        """Returns, for each generated token, whether the student's best token is the teacher's."""
        prediction = self.forward(examples)
        return prediction.logits.argmax(-1) == prediction.columns[:, 0]

    def tensors(self) -> dict[str, Tensor]:
        """Returns the contents of the draft's model.safetensors."""
        layers = {name: tensor.half().cpu() for name, tensor in self.state_dict().items()}
        return layers | {VOCABULARY: self.vocabulary.int()}
