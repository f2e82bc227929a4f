"""Draft heads: drafts that read their verifier's hidden states, and so run in its stage.

Each kind is one file, which writes the head as steps and finds its tensors. A row of a head's pass has a
token, and the hidden state that the token was predicted from. It gives the next token's logits, and a guess
at the next hidden state.
"""

from dataclasses import replace
from typing import Any

from inference.models.errors import ModelError
from inference.models.families.family import UnsupportedError
from inference.models.heads import assistant, mtp, trained
from inference.models.network.architecture import Architecture
from inference.models.shared_weights import BorrowingWeights
from inference.models.sources.resolve import LOOKUP
from inference.models.weights import Weights

_KINDS = (mtp, trained, assistant)


def is_head(name: str) -> bool:
    return name != LOOKUP and any(kind.is_one(name) for kind in _KINDS)


def describe_head(name: str, verifier: str, config: Any, shape: Architecture) -> Architecture:
    """`config` and `shape` are the verifier's."""
    kind = next(kind for kind in _KINDS if kind.is_one(name))
    try:
        head: Architecture = kind.describe(name, verifier, config.get_text_config(), shape)
    except UnsupportedError as error:
        raise ModelError(f"{name} can't draft for {verifier}: it uses {error}.") from None
    return replace(head, context=shape.context, tied=False)


def open_head(name: str, verifier: str, lender: Weights) -> BorrowingWeights:
    kind = next(kind for kind in _KINDS if kind.is_one(name))
    weights: BorrowingWeights = kind.open_head(name, verifier, lender)
    return weights
