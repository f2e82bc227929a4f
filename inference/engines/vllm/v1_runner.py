"""Everything that depends on vLLM's V1 model runner.

vLLM has deprecated that runner. But V2 runs only with Triton, so it can't be tested on a CPU. A move to V2
would replace this file.

The runner keeps a persistent batch of requests from pass to pass. Here those requests are only placeholders.
Each pass assigns one to each sequence, and writes the new tokens, their positions and the block table into
its buffers. So no history is copied, and vLLM never learns which sequence a request stands for.
"""

from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch

from inference.engines.batch import Batch
from inference.kernels.compiling import Array, kernel
from inference.sampler.torch_sampler import beside

ENVIRONMENT = {"VLLM_USE_V2_MODEL_RUNNER": "0"}  # this must be set before vLLM is imported
PADDING_BLOCKS = 1  # vLLM keeps block 0 for itself
_SORTS_LAST = 2**32  # more than any step's count


class KvLayout(NamedTuple):
    """The KV cache that vLLM allocated."""

    blocks: int
    block_size: int
    context: int
    dtype: str


def layout_of(runner: Any) -> KvLayout | str:
    """Returns the layout of the runner's KV cache.

    If the cache is not one block table for each sequence, returns a description of it instead.
    """
    from vllm.v1.kv_cache_interface import AttentionSpec, UniformTypeKVCacheSpecs

    cache = runner.kv_cache_config
    specs = [group.kv_cache_spec for group in cache.kv_cache_groups]
    paged = len(specs) == 1 and isinstance(specs[0], AttentionSpec | UniformTypeKVCacheSpecs)
    # The attention backend may use another block size than the cache's spec has.
    if (
        not paged
        or cache.needs_kv_cache_zeroing
        or runner.input_batch.block_table[0].block_size != specs[0].block_size
    ):
        return ", ".join(type(spec).__name__ for spec in specs)
    dtype = str(runner.dtype).removeprefix("torch.")
    return KvLayout(cache.num_blocks - PADDING_BLOCKS, specs[0].block_size, runner.max_model_len, dtype)


@kernel
def _request_indices(steps: Array) -> Array:
    """Returns the index of each step's request in vLLM's batch.

    Some attention backends need the shortest chunks first, and the chunks with no context last.
    """
    ranks = np.empty(len(steps), np.int64)
    for index, step in enumerate(steps):
        ranks[index] = (step.count + _SORTS_LAST * (step.start == 0)) * len(steps) + index
    requests = np.zeros(len(steps), np.int64)
    for index in range(len(steps)):
        for rank in ranks:
            requests[index] += rank < ranks[index]
    return requests


@kernel
def fill_requests(
    steps: Array, tokens: Array, tables: Array, block_size: int, buffers: tuple[Array, ...]
) -> tuple[Array, Array, Array]:
    """Writes the steps into the `buffers` of vLLM's input batch.

    Returns each request's number of rows, the index in vLLM's order of each row, and that of each output.
    """
    token_ids, num_computed, block_tables, num_blocks = buffers
    requests = _request_indices(steps)
    counts = np.empty(len(steps), np.int64)
    for index, step in enumerate(steps):
        counts[requests[index]] = step.count
    ends = counts.cumsum()
    row_indices = np.empty(len(tokens), np.int64)
    logits_indices = np.empty(len(tokens), np.int64)
    row = outputs = 0
    for index, step in enumerate(steps):
        request = requests[index]
        num_computed[request] = step.start
        num_blocks[request] = -(-(step.start + step.count) // block_size)
        for block in range(num_blocks[request]):
            block_tables[request, block] = tables[step.row, block] + PADDING_BLOCKS
        for offset in range(step.count):
            token_ids[request, step.start + offset] = tokens[row]
            row_indices[row] = ends[request] - step.count + offset
            if offset >= step.count - step.outputs:
                logits_indices[outputs] = row_indices[row]
                outputs += 1
            row += 1
    return counts, row_indices, logits_indices[:outputs]


class RunnerAdapter:
    """Makes vLLM's model runner compute a Tandem batch."""

    def __init__(self, runner: Any) -> None:
        from vllm import SamplingParams
        from vllm.v1.core.sched import output

        self._output_types = output
        self._runner = runner
        self._new_ids = map(str, count())
        self._greedy = SamplingParams(temperature=0)
        self._block_table = runner.input_batch.block_table[0]
        self._vllm_prepare_inputs = runner._prepare_inputs
        runner._prepare_inputs = self._prepare_inputs
        # With this event, vLLM records when the device has read its inputs.
        if runner.device.type == "cuda":
            runner.prepare_inputs_event = torch.cuda.Event(blocking=True)

    def _prepare_inputs(self, *arguments: Any) -> tuple[Any, ...]:
        """Wraps the runner's method, to get the logits of the batch's outputs, and not of each last row.

        It also fills in any tokens that are only on the device.
        """
        _, *rest = self._vllm_prepare_inputs(*arguments)
        inputs = self._runner.input_ids.gpu
        if self._device_tokens is not None:
            inputs[beside(inputs, self._row_indices)] = self._device_tokens.to(inputs.dtype)
        return beside(inputs, self._logits_indices if len(self._logits_indices) else [0]), *rest

    def _resize(self, sequences: int) -> list[str]:
        """Adds or removes placeholder requests until there are `sequences`. Returns their ids in order."""
        request_ids = list(self._runner.input_batch.req_ids)
        if len(request_ids) != sequences:
            step = self._output_types.SchedulerOutput.make_empty()
            new_ids = [next(self._new_ids) for _ in range(sequences - len(request_ids))]
            step.finished_req_ids = set(request_ids[sequences:])
            step.num_scheduled_tokens = dict.fromkeys(request_ids[:sequences] + new_ids, 1)
            step.scheduled_new_reqs = [
                self._output_types.NewRequestData(
                    req_id=request_id,
                    prompt_token_ids=[0],
                    mm_features=[],
                    sampling_params=self._greedy,
                    pooling_params=None,
                    lora_request=None,
                    block_ids=([0],),
                    num_computed_tokens=0,
                )
                for request_id in new_ids
            ]
            self._runner._update_states(step)
        return list(self._runner.input_batch.req_ids)

    def _schedule(self, batch: Batch) -> Any:
        """Fills the input batch. Returns a SchedulerOutput that only has each request's number of tokens."""
        if inputs_read := self._runner.prepare_inputs_event:
            inputs_read.synchronize()
        request_ids = self._resize(len(batch))
        input_batch = self._runner.input_batch
        table = self._block_table
        buffers = (
            input_batch.token_ids_cpu,
            input_batch.num_computed_tokens_cpu,
            table.block_table.np,
            table.num_blocks_per_row,
        )
        counts, self._row_indices, self._logits_indices = fill_requests(
            batch.steps, batch.rows.tokens, batch.tables, batch.block_size, buffers
        )
        self._device_tokens = batch.device_tokens

        step = self._output_types.SchedulerOutput.make_empty()
        step.num_scheduled_tokens = dict(zip(request_ids, counts.tolist(), strict=True))
        step.total_num_scheduled_tokens = len(self._row_indices)
        step.num_common_prefix_blocks = [0]
        return step

    def logits(self, batch: Batch) -> Any:
        """Runs one pass and returns its logits. With tensor parallelism, only rank 0 is sure to have them."""
        step = self._schedule(batch)
        try:
            self._runner.execute_model(step)
            if self._runner.input_batch.req_ids != list(step.num_scheduled_tokens):
                raise RuntimeError("vLLM has reordered the batch.")
            return self._runner.execute_model_state.logits
        finally:
            self._runner.execute_model_state = None
