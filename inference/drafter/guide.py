"""The drafter follows a request's grammar as far as it can. Only speed depends on that."""

from contextlib import suppress

import numpy as np

from inference.cache.runner import History
from inference.engines.device import Question
from inference.sampler.adjustment import adjustment
from inference.sampler.grammar import Constraint, GrammarError
from inference.sampler.host import is_adjusted


def _constraint(history: History) -> Constraint | None:
    return history.constraint if history.constraint and history.constraint.is_ready() else None


def forced_token(history: History) -> int | None:
    with suppress(GrammarError):
        if constraint := _constraint(history):
            return constraint.forced(history.tokens)
    return None


def allows(history: History, token: int) -> bool:
    with suppress(GrammarError):
        if constraint := _constraint(history):
            return constraint.allows(history.tokens, token)
    return True


def question(history: History) -> Question:
    """For a model whose logits stay on its device."""
    adjusted = adjustment(history.tokens, history.sampling) if is_adjusted(history.sampling) else None
    with suppress(GrammarError):
        if constraint := _constraint(history):
            return Question(adjustment=adjusted, allowed=constraint.bitmask(history.tokens))
    return Question(adjustment=adjusted)


def narrowed(history: History, logits: np.ndarray, tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the logits, and of their tokens, that the grammar allows. All, if a cut head has none such."""
    with suppress(GrammarError):
        if constraint := _constraint(history):
            allowed = constraint.allowed(history.tokens, int(tokens[-1]) + 1)[tokens]
            if allowed.any():
                return logits[allowed], tokens[allowed]
    return logits, tokens
