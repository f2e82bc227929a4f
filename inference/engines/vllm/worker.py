"""What Tandem does inside each of vLLM's workers: in the stage's own process, or one for each GPU.

vLLM's model runner keeps a batch of requests from pass to pass. Here those are mere seats, and each pass
writes into their buffers what it needs: its new tokens, their positions and the blocks. So no work grows with
the length of a history, and vLLM never learns which sequence sits where.
"""

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
from vllm import SamplingParams
from vllm.model_executor.model_loader import BaseModelLoader, register_model_loader
from vllm.v1.core.sched.output import NewRequestData, SchedulerOutput
from vllm.v1.kv_cache_interface import AttentionSpec, UniformTypeKVCacheSpecs

from inference.engines.vllm.plan import GGUF_FORMAT, Layout, PassPlan, Seat
from inference.models.gguf.weights import GgufWeights

_PADDING_BLOCKS = 1  # vLLM keeps block 0 for itself


@register_model_loader(GGUF_FORMAT)
class _GgufLoader(BaseModelLoader):  # type: ignore[misc]
    """Hands vLLM a GGUF file's tensors, expanded one by one."""

    def download_model(self, model_config: Any) -> None:
        """It is here already."""

    def load_weights(self, model: Any, model_config: Any) -> None:
        exact = GgufWeights(Path(self.load_config.model_loader_extra_config["file"])).unrounded()
        model.load_weights(exact.checkpoint())


class _Driver:
    def __init__(self, runner: Any, tables: int) -> None:
        self._runner, self._names, self._greedy = runner, map(str, count()), SamplingParams(temperature=0)
        self._block_table = runner.input_batch.block_table[0]
        self._tables = np.zeros((tables, self._block_table.block_table.np.shape[1]), np.int32)
        self._wanted = torch.zeros(1, dtype=torch.int64)
        # The runner would apply the head to each request's last row. It is to do so for the wanted rows.
        prepare_inputs = runner._prepare_inputs
        runner._prepare_inputs = lambda *given: (self._wanted, *prepare_inputs(*given)[1:])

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

    def _fill(self, index: int, seat: Seat) -> None:
        """Writes one row of vLLM's input batch, as `_update_states` would for a request of its own."""
        batch, end = self._runner.input_batch, seat.start + len(seat.tokens)
        batch.token_ids_cpu[index, seat.start : end] = seat.tokens
        batch.num_computed_tokens_cpu[index] = seat.start
        blocks_used = -(-end // self._block_table.block_size)
        self._block_table.block_table.np[index, :blocks_used] = self._tables[seat.table, :blocks_used]
        self._block_table.num_blocks_per_row[index] = blocks_used

    def _present(self, plan: PassPlan) -> SchedulerOutput:
        """Fills the input batch, and returns a step that only says how many tokens each row computes."""
        names = self._resize(len(plan.seats))
        for table, start, blocks in plan.changes:
            self._tables[table, start : start + len(blocks)] = [block + _PADDING_BLOCKS for block in blocks]
        for index, seat in enumerate(plan.seats):
            self._fill(index, seat)
        self._wanted = torch.as_tensor(plan.wanted or [0], device=self._runner.device)

        step, rows = SchedulerOutput.make_empty(), [len(seat.tokens) for seat in plan.seats]
        step.num_scheduled_tokens = dict(zip(names, rows, strict=True))
        step.total_num_scheduled_tokens, step.num_common_prefix_blocks = sum(rows), [0]
        return step

    def logits(self, plan: PassPlan) -> Any:
        """Under tensor parallelism, only the first worker is sure to have them."""
        step = self._present(plan)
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

    def tandem_start(self, tables: int) -> Layout | str:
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
        self._tandem = _Driver(runner, tables)
        dtype = str(runner.dtype).removeprefix("torch.")
        return Layout(cache.num_blocks - _PADDING_BLOCKS, specs[0].block_size, runner.max_model_len, dtype)

    @torch.inference_mode()
    def tandem_pass(self, plan: PassPlan, reduce: Callable[[torch.Tensor], Any]) -> Any:
        logits = self._tandem.logits(plan)
        result = None if self.rank else reduce(logits[: len(plan.wanted)])
        self.model_runner._sync_device()  # the next pass overwrites buffers that it may still be reading
        return result
