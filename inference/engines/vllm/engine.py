"""The vllm engine, which uses vLLM as a paged forward pass.

It bypasses vLLM's scheduler, block manager and sampler. Only this package touches vLLM's private APIs.
"""

import os
import platform
import shutil
import sys
from collections.abc import Callable
from multiprocessing.connection import wait
from typing import Any

from inference.engines.batch import Batch
from inference.engines.device import DeviceEngine, Result
from inference.engines.gpu_memory import budget_on_gpu
from inference.engines.interface import BLOCK, EngineLost
from inference.engines.memory import LEAST_KV_BYTES
from inference.engines.vllm import v1_runner
from inference.engines.vllm.checks import check_version, float_type, quantisation
from inference.models.errors import ForeignArchitectureError, ModelError
from inference.models.sources.locate import locate
from inference.models.sources.resolve import weights_path
from inference.spec import StageSpec
from protocol.messages import MAX_ROWS, Capacity

GGUF_FORMAT = "tandem_gguf"
_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
_ENVIRONMENT = v1_runner.ENVIRONMENT | {
    "VLLM_USE_FLASHINFER_SAMPLER": "0",  # warming it up would need nvcc, and Tandem has its own sampler
    "VLLM_WORKER_MULTIPROC_METHOD": "spawn",  # a stage has threads, so it must not fork
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "GLOO_SOCKET_IFNAME": _LOOPBACK,
    "NCCL_SOCKET_IFNAME": _LOOPBACK,
}
# A call may fail this long before the worker that caused the failure is seen to be dead.
_DEATH_WAIT_S = 0.5


def _source(model: str) -> tuple[dict[str, Any], str]:
    """Returns vLLM's arguments for finding the weights, and the type that they are stored in."""
    from inference.models.gguf.weights import GgufWeights

    path = weights_path(model)
    if path.is_dir():
        return {"model": str(path), "load_format": "safetensors"}, "auto"
    try:
        stored = GgufWeights(path).precision
    except ForeignArchitectureError:
        return {"model": str(locate(model)), "load_format": "safetensors"}, "auto"
    loader = {"load_format": GGUF_FORMAT, "model_loader_extra_config": {"file": str(path)}}
    return {"model": str(locate(model, weights=False))} | loader, stored


def _configuration(spec: StageSpec, device: str) -> Any:
    """Returns the VllmConfig of a stage. Raises ModelError if this CPU can't run its quantised weights."""
    import torch
    from vllm import EngineArgs

    from inference.models.architecture import read_config

    config = read_config(spec.model, locate(spec.model, weights=False))
    quantised = quantisation(config)
    if quantised and device == "cpu" and platform.machine() == "x86_64":
        needed = "AVX-512"
        present = torch.cpu._is_avx512_supported()
        if quantised == "fp8":
            needed = "AMX"
            present = torch.cpu._is_amx_tile_supported()
        if not present:
            raise ModelError(
                f"{spec.model} has {quantised} weights, which vLLM runs on a GPU or with {needed}."
            )
    source, stored = _source(spec.model)
    default_dtype = "float32" if device == "cpu" and not quantised else float_type(config, stored)
    if spec.kv_memory_mb is not None:
        kv_bytes = int(spec.kv_memory_mb * 2**20)
    else:
        kv_bytes = LEAST_KV_BYTES if device == "cpu" else budget_on_gpu(spec)
    configuration = EngineArgs(
        **source,
        dtype=default_dtype if spec.dtype == "auto" else spec.dtype,
        skip_tokenizer_init=True,
        language_model_only=True,
        max_model_len=spec.context,
        kv_cache_memory_bytes=kv_bytes,
        gpu_memory_utilization=0.01,  # with a KV budget, only vLLM's check of free memory reads this
        block_size=BLOCK,
        # Sliding-window layers keep all their KV, so one block table serves every layer.
        disable_hybrid_kv_cache_manager=True,
        max_num_seqs=spec.running,
        max_num_batched_tokens=MAX_ROWS,
        tensor_parallel_size=spec.tensor_parallel,
        distributed_executor_backend="mp" if spec.tensor_parallel > 1 else "uni",
        worker_extension_cls="inference.engines.vllm.worker.Extension",
        enable_prefix_caching=False,
        async_scheduling=False,
        enforce_eager=device == "cpu",
    ).create_engine_config()
    # -1 makes vLLM cut the context to what the KV budget holds.
    configuration.model_config.original_max_model_len = -1
    return configuration


def _start(spec: StageSpec, device: str) -> Any:
    """Starts vLLM's engine core without its front end, and returns its executor.

    The core sizes the KV cache, and starts and warms up the workers.
    """
    from llvmlite.binding import ffi

    os.environ.update(_ENVIRONMENT, OMP_NUM_THREADS=str(max(spec.threads // spec.tensor_parallel, 1)))
    # Otherwise, on a CPU, even a single worker would get a process of its own.
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
    # DeepGEMM compiles its FP8 kernels at run time, while CUTLASS's are prebuilt.
    if not shutil.which("nvcc"):
        os.environ.setdefault("VLLM_USE_DEEP_GEMM", "0")
    os.environ.pop("VLLM_CPU_KVCACHE_SPACE", None)  # it would override kv_memory_mb
    # vLLM's CPU start-up calls vars() on every object of every module. llvmlite's library handle would look
    # up `__dict__` as a C function, so it is given an empty one.
    ffi.lib._fntab["__dict__"] = {}
    from vllm.platforms import current_platform
    from vllm.v1.engine.core import EngineCore
    from vllm.v1.executor import Executor

    if current_platform.device_type != device:
        platform_name = current_platform.device_type or "no device here"
        raise ModelError(f"{spec.model} is to run on {device}, but this vLLM is for {platform_name}.")
    configuration = _configuration(spec, device)
    return EngineCore(configuration, Executor.get_class(configuration), log_stats=False).model_executor


class VllmEngine(DeviceEngine):
    """Runs passes on vLLM's model runner, with Tandem's own block tables."""

    # Only the attention backend knows the KV's layout. So only whole blocks are reused, and there are no
    # forks.
    copy = move = None

    def __init__(self, spec: StageSpec, device: str) -> None:
        check_version()
        self._executor = _start(spec, device)
        self._processes = [worker.proc for worker in getattr(self._executor, "workers", ())]
        layout = self._executor.collective_rpc("tandem_start")[0]
        if not isinstance(layout, v1_runner.KvLayout):
            self.close()
            raise ModelError(f"The vllm engine can't run {spec.model}: its KV layout is {layout}.")
        context = min(layout.context, layout.blocks * layout.block_size)
        self.capacity = Capacity(layout.blocks, layout.block_size, context, chained=not self._processes)
        workers = f", {spec.tensor_parallel} workers" if self._processes else ""
        self.on_gpu = device == "cuda"
        self.description = f"vllm, {device}, {layout.dtype}{workers}"

    def _reduced(self, batch: Batch, reduce: Callable[[Any], Result]) -> Result:
        sent = batch.compact() if self._processes else batch
        try:
            result: Result = self._executor.collective_rpc("tandem_pass", args=(sent, reduce))[0]
        except Exception:
            self.check_health(_DEATH_WAIT_S)
            raise
        return result

    def check_health(self, wait_s: float = 0.0) -> None:
        """Raises EngineLost if a worker process has died, or dies within `wait_s`."""
        if self._processes and (
            self._executor.is_failed or wait([process.sentinel for process in self._processes], wait_s)
        ):
            raise EngineLost("One of vLLM's workers has died.")

    def close(self) -> None:
        if self._processes:
            self._executor.shutdown()
