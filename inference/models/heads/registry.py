"""Lists the kinds of draft head. A head reads its verifier's hidden states, so it runs in the same stage.

Each row of a head's pass takes a token and the hidden state from which that token was predicted. It gives the
next token's logits and a guess at the next hidden state.

Each kind of head is one module, with the three functions of `HeadKind`.
"""

from dataclasses import replace
from typing import Any, Protocol

from inference.models.errors import ModelError
from inference.models.families.family import UnsupportedError
from inference.models.heads import assistant, mtp, trained
from inference.models.network.architecture import Architecture
from inference.models.shared_weights import BorrowingWeights
from inference.models.sources.resolve import LOOKUP
from inference.models.weights import Weights


class HeadKind(Protocol):
    """The functions of a head's module. `name` and `verifier` are model names, as in the settings."""

    def matches(self, name: str) -> bool:
        """Returns whether the model is a head of this kind."""

    def describe(
        self, name: str, verifier: str, verifier_config: Any, verifier_shape: Architecture
    ) -> Architecture:
        """Writes the head's pass as steps. Refuses a verifier that the head does not fit."""

    def open_head(self, name: str, verifier: str, verifier_weights: Weights) -> BorrowingWeights:
        """Finds the head's tensors, including those that it shares with the verifier."""


_KINDS: tuple[HeadKind, ...] = (mtp, trained, assistant)


def _kind_of(name: str) -> HeadKind:
    return next(kind for kind in _KINDS if kind.matches(name))


def is_head(name: str) -> bool:
    return name != LOOKUP and any(kind.matches(name) for kind in _KINDS)


def describe_head(
    name: str, verifier: str, verifier_config: Any, verifier_shape: Architecture
) -> Architecture:
    """Returns a head's architecture. Raises ModelError if the head can't draft for this verifier."""
    try:
        shape = _kind_of(name).describe(name, verifier, verifier_config.get_text_config(), verifier_shape)
    except UnsupportedError as error:
        raise ModelError(f"{name} can't draft for {verifier}: it uses {error}.") from None
    return replace(shape, context=verifier_shape.context, tied=False)


def open_head(name: str, verifier: str, verifier_weights: Weights) -> BorrowingWeights:
    return _kind_of(name).open_head(name, verifier, verifier_weights)
