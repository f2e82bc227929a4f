"""Engines whose logits stay on their device. They sample there, and only tokens and scores reach the host."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from inference.engines.batch import Batch
from inference.engines.interface import Chunk, Engine
from inference.sampler import host_sampler
from inference.sampler.metadata import SamplerOutput, SamplingMetadata
from protocol.messages import Capacity

if TYPE_CHECKING:
    from torch import Tensor

Result = TypeVar("Result")


class DeviceEngine(ABC):
    """The base of the CUDA, portable and vLLM engines.

    Its methods import torch only when called, because the gateway and a drafter with no model never need it.
    """

    capacity: Capacity
    on_gpu: bool

    @abstractmethod
    def _reduced(self, batch: Batch, reduce: Callable[["Tensor"], Result]) -> Result:
        """Runs one pass, and returns `reduce(logits)`.

        `reduce` runs where the logits are, and may be pickled to get there.
        """

    def check_health(self) -> None:  # noqa: B027
        """Raises EngineLost if the engine can no longer run passes."""

    def close(self) -> None:  # noqa: B027
        """Ends any processes that the engine started."""

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        from inference.sampler.torch_sampler import to_host

        return self._reduced(Batch.of(chunks, self.capacity.block_size), to_host)

    def decide(self, batch: Batch, metadata: SamplingMetadata) -> SamplerOutput:
        """Runs one pass, and samples its logits on the device."""
        from inference.sampler.torch_sampler import decide

        return self._reduced(batch, partial(decide, metadata=metadata))

    def shortlist(self, batch: Batch, metadata: SamplingMetadata, width: int) -> "Tensor":
        """Runs one pass and returns the sampler's `shortlist` of it, without waiting for the device."""
        from inference.sampler.torch_sampler import shortlist

        return self._reduced(batch, partial(shortlist, metadata=metadata, width=width))


def answer(engine: Engine, batch: Batch, metadata: SamplingMetadata) -> SamplerOutput:
    """Runs one pass on any engine, and samples its logits where they are, on the host or the device."""
    if isinstance(engine, DeviceEngine):
        return engine.decide(batch, metadata)
    return host_sampler.decide(engine.forward(batch), metadata)
