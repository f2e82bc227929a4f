"""The code that runs inside vLLM's workers.

A single worker runs in the stage's own process. With tensor parallelism, each GPU's worker has a process.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from vllm.model_executor.model_loader import BaseModelLoader, register_model_loader

from inference.engines.batch import Batch
from inference.engines.vllm.engine import GGUF_FORMAT
from inference.engines.vllm.v1_runner import KvLayout, RunnerAdapter, layout_of
from inference.models.gguf.weights import GgufWeights


@register_model_loader(GGUF_FORMAT)
class _GgufLoader(BaseModelLoader):  # type: ignore[misc]
    """Gives vLLM the tensors of a GGUF file, and dequantises them one at a time."""

    def download_model(self, model_config: Any) -> None:
        """Does nothing, because the file is already on disk."""

    def load_weights(self, model: Any, model_config: Any) -> None:
        exact = GgufWeights(Path(self.load_config.model_loader_extra_config["file"])).unrounded()
        model.load_weights(exact.checkpoint())


class Extension:
    """vLLM adds these methods to its worker. The engine calls them on all the workers at once."""

    model_runner: Any
    rank: int

    def tandem_start(self) -> KvLayout | str:
        """Takes over the model runner if its KV cache is usable. Returns the result of `layout_of`."""
        layout = layout_of(self.model_runner)
        if isinstance(layout, KvLayout):
            self._tandem = RunnerAdapter(self.model_runner)
        return layout

    @torch.inference_mode()
    def tandem_pass(self, batch: Batch, reduce: Callable[[torch.Tensor], Any]) -> Any:
        """Runs one pass. Rank 0 returns `reduce(logits)`, and the other ranks return None."""
        logits = self._tandem.logits(batch)
        return None if self.rank else reduce(logits[: len(batch.rows.logits_indices)])
