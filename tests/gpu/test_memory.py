"""The default KV budget, and the GPU's metrics. These tests need the GPU to themselves."""

import subprocess
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
import torch

from inference.engines.batch import Batch
from inference.engines.gpu import gpu_reading, gpu_uuid
from inference.engines.gpu_memory import weight_bytes
from inference.engines.interface import BLOCK, Chunk
from inference.loading import load_engine
from inference.sampler.metadata import SamplingMetadata
from tests.gpu.device import PATHS, checked_pair, on_path
from tests.gpu.synthetic import SyntheticWeights, config_of
from tests.support.client import eventually
from tests.support.models import byte_tokenizer

pytestmark = [pytest.mark.cuda, pytest.mark.alone]
SHARED_TOKENS = 15_000


def share_used_after_a_large_pass(folder, path):
    """Loads two layers of Qwen3-8B with the default budget, and returns the share of the GPU then in use.

    The pass has a whole chunk of a prompt, and 64 sampled drafts that share a long prefix.
    """
    config = config_of("Qwen3-8B", num_hidden_layers=2)
    config.save_pretrained(folder)
    byte_tokenizer().save_pretrained(folder)
    size = weight_bytes(config, "bfloat16")
    spec = checked_pair(folder, dtype="bfloat16", kv_memory_mb=None, weight_bytes=size).verify
    with on_path(path):
        engine = load_engine(spec, SyntheticWeights(config))
    engine.kv.zero_()
    shared = list(range(SHARED_TOKENS // BLOCK))
    start = len(shared) * BLOCK
    chunks = [Chunk([1, 2, 3, 4], start, [*shared, 1000 + index], 4) for index in range(64)]
    chunks.append(Chunk([5] * 512, start, [*shared, *range(2000, 2016)], 0))
    metadata = SamplingMetadata.greedy(256)
    for field, value in {"temperature": 1.0, "top_p": 0.9, "top_logprobs": 5}.items():
        metadata.rows[field] = value
    assert len(engine.decide(Batch.of(chunks), metadata).scores) == 256
    free, total = torch.cuda.mem_get_info()
    return 1 - free / total


@pytest.mark.parametrize("path", PATHS)
def test_the_default_budget_fills_nine_tenths_of_the_gpu_and_no_more(path, tmp_path):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        assert 0.85 < process.submit(share_used_after_a_large_pass, tmp_path, path).result() <= 0.9


def test_the_readings_follow_the_gpus_work_and_agree_with_nvidia_smi():
    _, before = gpu_reading()
    square = torch.ones(2**14, 2**15, device="cuda")  # 2 GiB

    def is_busy():
        torch.cuda._sleep(2**29)
        torch.cuda.synchronize()
        return gpu_reading()[0] > 0.5

    eventually(is_busy, 20)
    _, used = gpu_reading()
    assert used - before >= square.nbytes
    query = ["nvidia-smi", "--id", gpu_uuid(), "--query-gpu=memory.used", "--format=csv,noheader,nounits"]
    assert used / 2**20 == pytest.approx(int(subprocess.check_output(query)), abs=64)
