"""Models of Qwen3's sizes, whose weights are made on the device.

A draft of random weights would never be right. So both models are built to count: the output layer's row for
token t + 1 is the embedding of token t, and the embeddings are large enough to outweigh the random layers. In
the draft, a share of those rows is shuffled, so that it is right with a known probability.
"""

import zlib

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from inference.models.weights import EMBEDDING, HEAD, Weights
from tests.gpu.device import DEVICE, ON_GPU
from tests.support.models import BOS, EOS, byte_tokenizer

ACCEPTANCE = 0.75
VOCABULARY = 151_936 if ON_GPU else 4096
_FIELDS = (
    "hidden_size",
    "intermediate_size",
    "num_hidden_layers",
    "num_attention_heads",
    "num_key_value_heads",
)
SIZES = {"Qwen3-8B": (4096, 12288, 36, 32, 8), "Qwen3-0.6B": (1024, 3072, 28, 16, 8)}
if not ON_GPU:
    SIZES = {"Qwen3-8B": (256, 512, 2, 2, 1), "Qwen3-0.6B": (128, 128, 1, 1, 1)}
_DEVIATION = 0.02  # transformers' own, for new weights
_EMBEDDING_DEVIATION = 32


def config_of(name, **changes):
    fields = dict(zip(_FIELDS, SIZES[name], strict=True)) | changes
    return AutoConfig.for_model(
        "qwen3", **fields, head_dim=128, vocab_size=VOCABULARY, max_position_embeddings=40_960,
        bos_token_id=BOS, eos_token_id=EOS, tie_word_embeddings=False, dtype="bfloat16",
    )  # fmt: skip


def tokenizer():
    """Returns a tokenizer in which each token beyond the bytes spells its id, as in `300,`."""
    return byte_tokenizer([f"{token}," for token in range(EOS + 1, VOCABULARY)])


class SyntheticWeights(Weights):
    precision = "bfloat16"

    def __init__(self, config, accuracy=1.0):
        with torch.device("meta"):
            self.tensors = AutoModelForCausalLM.from_config(config).state_dict()
        self._accuracy = accuracy

    def _normal(self, name, deviation):
        generator = torch.Generator(DEVICE).manual_seed(zlib.crc32(name.encode()))
        tensor = torch.empty_like(self.tensors[name], device=DEVICE, dtype=torch.bfloat16)
        return tensor.normal_(0, deviation, generator=generator)

    def __getitem__(self, name):
        if name == EMBEDDING:
            return self._normal(name, _EMBEDDING_DEVIATION)
        if name == HEAD:
            predecessors = torch.arange(VOCABULARY).roll(1)
            wrong = torch.randperm(VOCABULARY, generator=torch.Generator().manual_seed(0))
            wrong = wrong[int(self._accuracy * VOCABULARY) :]
            predecessors[wrong] = predecessors[wrong.roll(1)]
            return self._normal(EMBEDDING, _DEVIATION)[predecessors.to(DEVICE)]
        return self._normal(name, _DEVIATION) + ("norm" in name)

    def place(self, name):
        return name

    def check_size(self, matrix):
        assert (
            sum(self.tensors[f"{name}.weight"].numel() for name in matrix.names)
            == matrix.outputs * matrix.inputs
        )

    def vector(self, vector):
        return self[vector.name]


def in_transformers(config):
    weights = SyntheticWeights(config)
    with torch.device(DEVICE):
        model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()
    for name, tensor in model.state_dict().items():
        tensor.copy_(weights[name])
    return model
