"""vLLM as a paged forward pass. Every private vLLM API that Tandem touches is in this file.

vLLM's scheduler, block manager and sampler are bypassed. Each call presents its chunks to the
model runner as new requests that carry our block ids, and reads the hidden states back.
"""

import os
from collections.abc import Sequence
from importlib import metadata
from itertools import accumulate, count
from pathlib import Path
from typing import Any

import numpy as np

from inference._memory import LEAST_KV_BYTES
from inference._spec import StageSpec
from inference.engine import Chunk
from inference.models import ModelError, _ForeignArchitectureError
from inference.models._sources import weights_path
from inference.models.locate import locate
from protocol import MAX_ROWS, MAX_SEQUENCES, Capacity

VERSION = "0.32.0"
_GGUF_FORMAT = "tandem_gguf"
_ENVIRONMENT = {
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",  # the model runner must be in this process
    "VLLM_USE_V2_MODEL_RUNNER": "0",  # with Triton, as on CUDA, V2 would start; we drive V1
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "GLOO_SOCKET_IFNAME": "lo",
}


def check_version() -> None:
    found = [d.version for name in ("vllm", "vllm-cpu") for d in metadata.distributions(name=name)]
    if VERSION not in (version.split("+")[0] for version in found):
        have = f"{found[0]} is installed" if found else "it is not installed"
        raise ModelError(f"engine=vllm needs vLLM {VERSION}, but {have}. Run `make install-vllm`.")


def check_model(name: str, config: Any) -> None:
    """One block table a sequence, and rollback by forgetting blocks, suit full attention only."""
    text = config.get_text_config()
    kinds = set(getattr(text, "layer_types", None) or [])
    if not kinds and getattr(text, "sliding_window", None):
        kinds = {"sliding_attention"}
    if config.is_encoder_decoder:
        kinds.add("an encoder")
    if any(hasattr(text, field) for field in ("state_size", "mamba_d_state", "conv_kernel")):
        kinds.add("state-space layers")
    if text is not config:
        kinds.add("multimodal inputs")
    if kinds := kinds - {"full_attention"}:
        raise ModelError(
            f"The vllm engine can't run {name} ({config.model_type}): it uses "
            f"{', '.join(sorted(kinds))}, and the engine runs full-attention decoders only."
        )


def _source(model: str) -> tuple[Path, str, str]:
    """The folder, load format and dtype for vLLM. It is handed a GGUF file's tensors, expanded one by one."""
    from vllm.model_executor.model_loader import BaseModelLoader, register_model_loader

    from inference.models._gguf.weights import GgufWeights

    if (path := weights_path(model)).is_dir():
        return path, "safetensors", "auto"
    try:
        weights = GgufWeights(path)
    except _ForeignArchitectureError:
        return locate(model), "safetensors", "auto"

    class GgufLoader(BaseModelLoader):  # type: ignore[misc]
        def download_model(self, model_config: Any) -> None:
            """It is here already."""

        def load_weights(self, model: Any, model_config: Any) -> None:
            exact = weights.unrounded()
            model.load_weights((name, exact[name]) for name in exact.files)

    register_model_loader(_GGUF_FORMAT)(GgufLoader)
    return locate(model, weights=False), _GGUF_FORMAT, str(weights.dtype).removeprefix("torch.")


class VllmEngine:
    # The KV's layout is the attention backend's own: only whole blocks are reused, and nothing forks.
    copy = move = None

    def __init__(self, spec: StageSpec, device: str) -> None:
        check_version()
        from llvmlite.binding import ffi

        os.environ.update(_ENVIRONMENT)
        os.environ.pop("VLLM_CPU_KVCACHE_SPACE", None)  # it would override kv_memory_mb
        # vLLM's CPU start-up calls vars() on everything in every module, and llvmlite's library
        # handle would answer with a C function.
        ffi.lib._fntab["__dict__"] = {}
        from vllm import LLM, SamplingParams
        from vllm.platforms import current_platform
        from vllm.v1.kv_cache_interface import FullAttentionSpec

        if current_platform.device_type != device:
            built = current_platform.device_type or "no device here"
            raise ModelError(f"{spec.model} is to run on {device}, but this vLLM is for {built}.")
        folder, load_format, stored = _source(spec.model)
        automatic = "float32" if device == "cpu" else stored
        kv_bytes = LEAST_KV_BYTES if spec.kv_memory_mb is None else int(spec.kv_memory_mb * 2**20)
        self._llm = LLM(
            str(folder),
            dtype=automatic if spec.dtype == "auto" else spec.dtype,
            load_format=load_format,
            skip_tokenizer_init=True,
            max_model_len=spec.context,
            kv_cache_memory_bytes=kv_bytes,
            block_size=32,
            # Only vLLM's start-up check of free memory reads this; the KV budget is set above.
            gpu_memory_utilization=0.1,
            max_num_seqs=MAX_SEQUENCES,
            max_num_batched_tokens=MAX_ROWS,
            enable_prefix_caching=False,
            async_scheduling=False,
            disable_cascade_attn=True,
            enforce_eager=device == "cpu",
        )
        self._executor = self._llm.llm_engine.engine_core.engine_core.model_executor
        self._runner = self._executor.driver_worker.worker.model_runner
        cache = self._runner.kv_cache_config
        layouts = [group.kv_cache_spec for group in cache.kv_cache_groups]
        if len(layouts) != 1 or not isinstance(layouts[0], FullAttentionSpec) or cache.needs_kv_cache_zeroing:
            kinds = ", ".join(type(layout).__name__ for layout in layouts)
            raise ModelError(f"The vllm engine can't run {spec.model}: its KV layout is {kinds}.")
        # The attention backend has the last word on the block size. Block 0 is vLLM's padding.
        blocks, size = cache.num_blocks - 1, layouts[0].block_size
        self.capacity = Capacity(blocks, size, min(self._runner.max_model_len, blocks * size))
        self.description = f"vllm, {device}, {str(self._runner.dtype).removeprefix('torch.')}"
        self._greedy, self._names = SamplingParams(temperature=0), map(str, count())
        self._previous: set[str] = set()

    def forward(self, chunks: Sequence[Chunk]) -> np.ndarray:
        import torch
        from vllm.v1.core.sched.output import NewRequestData, SchedulerOutput

        named = {next(self._names): chunk for chunk in chunks}
        step = SchedulerOutput.make_empty()
        step.finished_req_ids, self._previous = self._previous, set(named)
        step.num_scheduled_tokens = {name: len(chunk.tokens) for name, chunk in named.items()}
        step.total_num_scheduled_tokens = sum(step.num_scheduled_tokens.values())
        step.num_common_prefix_blocks = [0]
        step.scheduled_new_reqs = [
            NewRequestData(
                req_id=name,
                prompt_token_ids=[0] * chunk.start + chunk.tokens,
                mm_features=[],
                sampling_params=self._greedy,
                pooling_params=None,
                lora_request=None,
                block_ids=([block + 1 for block in chunk.blocks],),
                num_computed_tokens=chunk.start,
            )
            for name, chunk in named.items()
        ]
        try:
            self._executor.execute_model(step)
            hidden = self._runner.execute_model_state.hidden_states
        finally:
            self._runner.execute_model_state = None
        # The runner may reorder requests. Under CUDA graphs it also pads `hidden` at the end and
        # reuses its buffer, so rows are counted from the front and read before the next pass.
        order = self._runner.input_batch.req_ids
        ends = dict(zip(order, accumulate(len(named[name].tokens) for name in order), strict=True))
        rows = [row for name, chunk in named.items() for row in range(ends[name] - chunk.outputs, ends[name])]
        with torch.inference_mode():
            logits = self._runner.model.compute_logits(hidden[rows or [0]])
        return np.asarray(logits.float().cpu().numpy()[: len(rows)])
