"""The draft model in training: a few new layers between the verifier's embeddings and head."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from inference.distill.teacher import AnyExample
from inference.models.distilled import VOCABULARY
from inference.models.network.architecture import Architecture
from inference.models.weights import EMBEDDING, HEAD, NORM, Weights

ROPE_THETA, WINDOW = 10_000.0, 256


def frequent_tokens(examples: Sequence[AnyExample], width: int, size: int) -> Tensor:
    """The tokens on which the teacher put the most probability."""
    mass = np.zeros(width)
    for example in examples:
        mass += np.bincount(example.targets.ravel(), example.probabilities.ravel(), width)
    return torch.from_numpy(np.sort(np.argsort(-mass, kind="stable")[:size]))


def cross_entropy(logits: Tensor, columns: Tensor, probabilities: Tensor) -> Tensor:
    wanted = probabilities.float() * (columns >= 0)
    return -(wanted * logits.log_softmax(-1).gather(1, columns.clamp_min(0))).sum(-1).mean()


class Student(nn.Module):
    embedding: Tensor
    head: Tensor
    columns: Tensor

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
        columns = torch.full((teacher.height(HEAD),), -1).index_put_(
            (vocabulary,), torch.arange(len(vocabulary))
        )
        frozen = {
            "embedding": teacher[EMBEDDING],
            "head": torch.tensor(teacher.row_reader(HEAD)(vocabulary.numpy())),
            "columns": columns,
        }
        for name, tensor in frozen.items():
            self.register_buffer(name, tensor, persistent=False)
        # Start with logits of modest size, whatever the scale of the borrowed head.
        spread = self.head.std(0).norm().item()
        teachers_norm = (teacher[NORM] + shape.network.norm_offset).abs().mean().item()
        nn.init.constant_(self.model.norm.weight, min(2 / spread, 4 * teachers_norm))
        for name, parameter in self.model.named_parameters():
            if parameter.ndim == 2:
                scale = 0.1 if name.endswith(("o_proj.weight", "down_proj.weight")) else 1.0
                nn.init.normal_(parameter, std=scale / math.sqrt(parameter.shape[1]))

    def _padded(self, examples: Sequence[AnyExample]) -> list[Tensor]:
        """Their fields."""
        return [
            pad_sequence([torch.from_numpy(part) for part in column], True).to(self.head.device)
            for column in zip(*examples, strict=True)
        ]

    def forward(self, examples: Sequence[AnyExample]) -> tuple[Tensor, Tensor, Tensor]:
        """Logits; the columns of the teacher's tokens, -1 if cut from the head; and their probabilities."""
        tokens, targets, probabilities = self._padded(examples)
        hidden = self.model(inputs_embeds=self.embedding[tokens].float()).last_hidden_state
        return self._taught(hidden, targets, probabilities)

    def _taught(
        self, hidden: Tensor, targets: Tensor, probabilities: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        taught = probabilities[..., 0] > 0
        return (hidden[taught] @ self.head.T).float(), self.columns[targets[taught]], probabilities[taught]

    def loss(self, examples: Sequence[AnyExample]) -> Tensor:
        return cross_entropy(*self.forward(examples))

    def agreement(self, examples: Sequence[AnyExample]) -> Tensor:
        """Where its best token is the teacher's."""
        logits, columns, _ = self.forward(examples)
        return logits.argmax(-1) == columns[:, 0]

    def tensors(self) -> dict[str, Tensor]:
        layers = {name: tensor.half().cpu() for name, tensor in self.state_dict().items()}
        return layers | {VOCABULARY: self.vocabulary.int()}
