"""What Tandem does inside each of vLLM's workers: in the stage's own process, or one for each GPU.

vLLM's model runner keeps a batch of requests from pass to pass. Here those are mere seats, and each pass
writes into their buffers what it needs: its new tokens, their positions and the blocks. So no history is
copied, and vLLM never learns which sequence sits where.
"""

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

import torch
from vllm import SamplingParams
from vllm.model_executor.model_loader import BaseModelLoader, register_model_loader
from vllm.v1.core.sched.output import NewRequestData, SchedulerOutput
from vllm.v1.kv_cache_interface import AttentionSpec, UniformTypeKVCacheSpecs

from inference.engines.batch import Batch
from inference.engines.vllm.engine import GGUF_FORMAT, Layout
from inference.engines.vllm.seats import PADDING_BLOCKS, seat
from inference.models.gguf.weights import GgufWeights
from inference.sampler.device import beside


@register_model_loader(GGUF_FORMAT)
class _GgufLoader(BaseModelLoader):  # type: ignore[misc]
    """Hands vLLM a GGUF file's tensors, expanded one by one."""

    def download_model(self, model_config: Any) -> None:
        """It is here already."""

    def load_weights(self, model: Any, model_config: Any) -> None:
        exact = GgufWeights(Path(self.load_config.model_loader_extra_config["file"])).unrounded()
        model.load_weights(exact.checkpoint())


class _Driver:
    def __init__(self, runner: Any) -> None:
        self._runner, self._names, self._greedy = runner, map(str, count()), SamplingParams(temperature=0)
        self._block_table = runner.input_batch.block_table[0]
        self._vllm_prepare_inputs, runner._prepare_inputs = runner._prepare_inputs, self._prepare_inputs
        if runner.device.type == "cuda":  # vLLM then records when the device has read its inputs
            runner.prepare_inputs_event = torch.cuda.Event(blocking=True)

    def _prepare_inputs(self, *arguments: Any) -> tuple[Any, ...]:
        """The runner would apply the head to each request's last row. It is to do so for the wanted rows."""
        _, *rest = self._vllm_prepare_inputs(*arguments)
        inputs = self._runner.input_ids.gpu
        if self._device_tokens is not None:
            inputs[beside(inputs, self._places)] = self._device_tokens.to(inputs.dtype)
        return beside(inputs, self._wanted if len(self._wanted) else [0]), *rest

    def _resize(self, sequences: int) -> list[str]:
        """Makes the batch that large, and returns the names in its order."""
        seated = list(self._runner.input_batch.req_ids)
        if len(seated) != sequences:
            step, new = (
                SchedulerOutput.make_empty(),
                [next(self._names) for _ in range(sequences - len(seated))],
            )
            step.finished_req_ids = set(seated[sequences:])
            step.num_scheduled_tokens = dict.fromkeys(seated[:sequences] + new, 1)
            step.scheduled_new_reqs = [
                NewRequestData(
                    req_id=name,
                    prompt_token_ids=[0],
                    mm_features=[],
                    sampling_params=self._greedy,
                    pooling_params=None,
                    lora_request=None,
                    block_ids=([0],),
                    num_computed_tokens=0,
                )
                for name in new
            ]
            self._runner._update_states(step)
        return list(self._runner.input_batch.req_ids)

    def _present(self, batch: Batch) -> SchedulerOutput:
        """Fills the input batch, and returns a step that only says how many tokens each seat computes."""
        if inputs_read := self._runner.prepare_inputs_event:
            inputs_read.synchronize()
        names, theirs, table = self._resize(len(batch)), self._runner.input_batch, self._block_table
        buffers = (
            theirs.token_ids_cpu,
            theirs.num_computed_tokens_cpu,
            table.block_table.np,
            table.num_blocks_per_row,
        )
        counts, self._places, self._wanted = seat(
            batch.steps, batch.rows.tokens, batch.tables, batch.block_size, buffers
        )
        self._device_tokens = batch.device_tokens

        step = SchedulerOutput.make_empty()
        step.num_scheduled_tokens = dict(zip(names, counts.tolist(), strict=True))
        step.total_num_scheduled_tokens, step.num_common_prefix_blocks = len(self._places), [0]
        return step

    def logits(self, batch: Batch) -> Any:
        """Under tensor parallelism, only the first worker is sure to have them."""
        step = self._present(batch)
        try:
            self._runner.execute_model(step)
            if self._runner.input_batch.req_ids != list(step.num_scheduled_tokens):
                raise RuntimeError("vLLM has reordered the batch.")
            return self._runner.execute_model_state.logits
        finally:
            self._runner.execute_model_state = None


class Extension:
    """vLLM adds these methods to its worker. The engine calls them on all the workers at once."""

    model_runner: Any
    rank: int

    def tandem_start(self) -> Layout | str:
        """The KV's layout; or, if it is not one block table a sequence, what it is."""
        runner, cache = self.model_runner, self.model_runner.kv_cache_config
        specs = [group.kv_cache_spec for group in cache.kv_cache_groups]
        paged = len(specs) == 1 and isinstance(specs[0], AttentionSpec | UniformTypeKVCacheSpecs)
        # The attention backend has the last word on the block size.
        if (
            not paged
            or cache.needs_kv_cache_zeroing
            or runner.input_batch.block_table[0].block_size != specs[0].block_size
        ):
            return ", ".join(type(spec).__name__ for spec in specs)
        self._tandem = _Driver(runner)
        dtype = str(runner.dtype).removeprefix("torch.")
        return Layout(cache.num_blocks - PADDING_BLOCKS, specs[0].block_size, runner.max_model_len, dtype)

    @torch.inference_mode()
    def tandem_pass(self, batch: Batch, reduce: Callable[[torch.Tensor], Any]) -> Any:
        logits = self._tandem.logits(batch)
        return None if self.rank else reduce(logits[: len(batch.rows.wanted)])
