"""The names that the `policy` setting takes."""

from typing import Literal

PolicyName = Literal[
    "adaptive",
    "paper",
    "autoregressive",
    "fixed-length",
    "no-pipeline",
    "no-batching",
    "static-batching",
    "max-batching",
    "heuristic-batching",
]
