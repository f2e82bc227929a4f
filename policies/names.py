"""Cost models, the paper's algorithms, the scheduler and its policies, and the simulator."""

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
