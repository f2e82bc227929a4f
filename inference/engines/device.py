"""Engines whose logits stay on their device. A stage asks about each row, and gets a token back."""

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
    """torch is imported late, as the gateway and a drafter with no model never need it."""

    capacity: Capacity
    on_gpu: bool

    @abstractmethod
    def _reduced(self, batch: Batch, reduce: Callable[["Tensor"], Result]) -> Result:
        """One pass. `reduce` runs where the logits are, and may be pickled to get there."""

    def check_health(self) -> None:  # noqa: B027
        """Raises EngineLost, if it is."""

    def close(self) -> None:  # noqa: B027
        """Ends any processes of its own."""

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        from inference.sampler.torch_sampler import to_host

        return self._reduced(Batch.of(chunks, self.capacity.block_size), to_host)

    def decide(self, batch: Batch, questions: SamplingMetadata) -> SamplerOutput:
        from inference.sampler.torch_sampler import decide

        return self._reduced(batch, partial(decide, questions=questions))

    def shortlist(self, batch: Batch, questions: SamplingMetadata, width: int) -> "Tensor":
        """As the sampler's function of that name. The host does not wait for it."""
        from inference.sampler.torch_sampler import shortlist

        return self._reduced(batch, partial(shortlist, questions=questions, width=width))


def answer(engine: Engine, batch: Batch, questions: SamplingMetadata) -> SamplerOutput:
    """One pass, sampled wherever its logits are."""
    if isinstance(engine, DeviceEngine):
        return engine.decide(batch, questions)
    return host_sampler.decide(engine.forward(batch), questions)
