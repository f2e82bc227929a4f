"""All that depends on vLLM's V1 model runner. vLLM has deprecated that, but V2 runs only with Triton, and so
can't be tested on a CPU. A move to V2 replaces this file.

The runner keeps a batch of requests from pass to pass. Here those are mere seats, and each pass writes into
their buffers what it needs: its new tokens, their positions and the blocks. So no history is copied, and
vLLM never learns which sequence sits where.
"""

from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch

from inference.engines.batch import Batch
from inference.kernels.compiling import Array, kernel
from inference.sampler.torch_sampler import beside

ENVIRONMENT = {"VLLM_USE_V2_MODEL_RUNNER": "0"}  # vLLM is imported only once this is set
PADDING_BLOCKS = 1  # vLLM keeps block 0 for itself
_LAST = 2**32  # more than any step's count


class Layout(NamedTuple):
    blocks: int
    block_size: int
    context: int
    dtype: str


def layout_of(runner: Any) -> Layout | str:
    """The KV's layout; or, if it is not one block table a sequence, what it is."""
    from vllm.v1.kv_cache_interface import AttentionSpec, UniformTypeKVCacheSpecs

    cache = runner.kv_cache_config
    specs = [group.kv_cache_spec for group in cache.kv_cache_groups]
    paged = len(specs) == 1 and isinstance(specs[0], AttentionSpec | UniformTypeKVCacheSpecs)
    # The attention backend has the last word on the block size.
    if (
        not paged
        or cache.needs_kv_cache_zeroing
        or runner.input_batch.block_table[0].block_size != specs[0].block_size
    ):
        return ", ".join(type(spec).__name__ for spec in specs)
    dtype = str(runner.dtype).removeprefix("torch.")
    return Layout(cache.num_blocks - PADDING_BLOCKS, specs[0].block_size, runner.max_model_len, dtype)


@kernel
def _seating(steps: Array) -> Array:
    """Each step's seat. Some attention backends want the shortest first, and those with no context last."""
    ranks = np.empty(len(steps), np.int64)
    for at, step in enumerate(steps):
        ranks[at] = (step.count + _LAST * (step.start == 0)) * len(steps) + at
    seats = np.zeros(len(steps), np.int64)
    for at in range(len(steps)):
        for rank in ranks:
            seats[at] += rank < ranks[at]
    return seats


@kernel
def seat(
    steps: Array, tokens: Array, tables: Array, block_size: int, buffers: tuple[Array, ...]
) -> tuple[Array, Array, Array]:
    """Returns each seat's count of rows; and the place in vLLM's order of each row, and of each output."""
    their_tokens, their_computed, their_tables, their_blocks = buffers
    seats, counts = _seating(steps), np.empty(len(steps), np.int64)
    for at, step in enumerate(steps):
        counts[seats[at]] = step.count
    ends, places, wanted = counts.cumsum(), np.empty(len(tokens), np.int64), np.empty(len(tokens), np.int64)
    row = outputs = 0
    for at, step in enumerate(steps):
        own = seats[at]
        their_computed[own], their_blocks[own] = step.start, -(-(step.start + step.count) // block_size)
        for block in range(their_blocks[own]):
            their_tables[own, block] = tables[step.row, block] + PADDING_BLOCKS
        for offset in range(step.count):
            their_tokens[own, step.start + offset] = tokens[row]
            places[row] = ends[own] - step.count + offset
            if offset >= step.count - step.outputs:
                wanted[outputs] = places[row]
                outputs += 1
            row += 1
    return counts, places, wanted[:outputs]


class Driver:
    def __init__(self, runner: Any) -> None:
        from vllm import SamplingParams
        from vllm.v1.core.sched import output

        self._messages = output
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
                self._messages.SchedulerOutput.make_empty(),
                [next(self._names) for _ in range(sequences - len(seated))],
            )
            step.finished_req_ids = set(seated[sequences:])
            step.num_scheduled_tokens = dict.fromkeys(seated[:sequences] + new, 1)
            step.scheduled_new_reqs = [
                self._messages.NewRequestData(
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

    def _present(self, batch: Batch) -> Any:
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

        step = self._messages.SchedulerOutput.make_empty()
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
