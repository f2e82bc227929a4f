"""What Tandem does inside each of vLLM's workers: in the stage's own process, or one for each GPU."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from vllm.model_executor.model_loader import BaseModelLoader, register_model_loader

from inference.engines.batch import Batch
from inference.engines.vllm.engine import GGUF_FORMAT
from inference.engines.vllm.v1_runner import Driver, Layout, layout_of
from inference.models.gguf.weights import GgufWeights


@register_model_loader(GGUF_FORMAT)
class _GgufLoader(BaseModelLoader):  # type: ignore[misc]
    """Hands vLLM a GGUF file's tensors, expanded one by one."""

    def download_model(self, model_config: Any) -> None:
        """It is here already."""

    def load_weights(self, model: Any, model_config: Any) -> None:
        exact = GgufWeights(Path(self.load_config.model_loader_extra_config["file"])).unrounded()
        model.load_weights(exact.checkpoint())


class Extension:
    """vLLM adds these methods to its worker. The engine calls them on all the workers at once."""

    model_runner: Any
    rank: int

    def tandem_start(self) -> Layout | str:
        if isinstance(layout := layout_of(self.model_runner), Layout):
            self._tandem = Driver(self.model_runner)
        return layout

    @torch.inference_mode()
    def tandem_pass(self, batch: Batch, reduce: Callable[[torch.Tensor], Any]) -> Any:
        logits = self._tandem.logits(batch)
        return None if self.rank else reduce(logits[: len(batch.rows.wanted)])
