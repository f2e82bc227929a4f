"""The head that `tandem distill --head` trains: an MTP layer's design, around a Llama's layer."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from inference.models.distilled import HEAD_CONFIG, DraftConfig, other_weights_note, read_draft_config
from inference.models.families import llama
from inference.models.heads.mtp import mixed_input
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.shared_weights import BorrowingWeights, located
from inference.models.sources.resolve import find, weights_path
from inference.models.weights import Weights

logger = logging.getLogger(__name__)


def config_of(name: str) -> DraftConfig | None:
    found = find(name, weights=False)
    return read_draft_config(found, HEAD_CONFIG) if isinstance(found, Path) else None


def is_one(name: str) -> bool:
    return bool(config_of(name))


def describe(name: str, verifier: str, config: Any, shape: Architecture) -> Architecture:
    own = config_of(name)
    assert own
    shape, net = own.architecture(shape), Builder(shape.norm_eps)
    x = mixed_input(net, shape.hidden)
    for layer in net.layers(shape.layers):
        llama.add_attention(net, x, shape, layer, head_norms=False)
        llama.add_mlp(net, x, shape.ffn)
    output = net.norm(x, "norm")
    return replace(shape, network=net.finish(output, hidden_out=output))


def open_head(name: str, verifier: str, lender: Weights) -> BorrowingWeights:
    folder, own = weights_path(name), config_of(name)
    assert own
    if note := other_weights_note(own, lender.folder):
        logger.warning("The head was %s.", note)
    return BorrowingWeights(folder, located(Weights(folder)), lender)
