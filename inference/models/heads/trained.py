"""The head that `tandem distill --head` trains. It has an MTP layer's inputs, and Llama's layers."""

import logging
from pathlib import Path
from typing import Any

from inference.models.distilled import HEAD_CONFIG, DraftConfig, other_weights_note, read_draft_config
from inference.models.heads.mtp import mixed_input
from inference.models.network.architecture import Architecture
from inference.models.network.builder import Builder
from inference.models.shared_weights import BorrowingWeights
from inference.models.sources.resolve import find, weights_path
from inference.models.weights import Weights

logger = logging.getLogger(__name__)


def config_of(name: str) -> DraftConfig | None:
    """Returns the head's configuration, or None if `name` is not a trained head."""
    location = find(name, weights=False)
    return read_draft_config(location, HEAD_CONFIG) if isinstance(location, Path) else None


def matches(name: str) -> bool:
    return config_of(name) is not None


def describe(name: str, verifier: str, verifier_config: Any, verifier_shape: Architecture) -> Architecture:
    config = config_of(name)
    assert config
    net = Builder(verifier_shape.norm_eps)
    x = mixed_input(net, verifier_shape.hidden)
    output = config.run_layers(net, x, verifier_shape)
    return config.with_network(verifier_shape, net.finish(output, hidden_out=output))


def open_head(name: str, verifier: str, verifier_weights: Weights) -> BorrowingWeights:
    folder = weights_path(name)
    config = config_of(name)
    assert config
    if note := other_weights_note(config, verifier_weights.folder):
        logger.warning("The head was %s.", note)
    return BorrowingWeights.from_folder(folder, verifier_weights)
