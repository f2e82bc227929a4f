"""The device under test, and a way to load each path of the torch engine onto it.

With DEVICE=cpu the tests are a rehearsal. Triton's kernels then run in its interpreter, which is slow and has
no bfloat16, and nothing is captured as a graph.
"""

import contextlib
import os
from unittest import mock

import torch

from inference import engine_choice, loading
from inference.pair import check_pair
from inference.spec import StageSpec

DEVICE = os.environ.get("DEVICE") or "cuda"
ON_GPU = DEVICE != "cpu"
PATHS = ("Triton", "portable")
NO_GPU = "torch finds no CUDA device. To rehearse without one, run `make test-gpu DEVICE=cpu`."

if not ON_GPU:
    os.environ.setdefault("TRITON_INTERPRET", "1")


def half_type(path):
    """Returns the name of the 16-bit type in which a path is tested."""
    return "float16" if path == "Triton" and not ON_GPU else "bfloat16"


@contextlib.contextmanager
def on_path(path):
    """Makes the engines that are loaded meanwhile take this path, whatever the device."""
    with (
        mock.patch.object(engine_choice, "SUPPORTED", False),
        mock.patch.object(loading, "runs_triton", return_value=path == "Triton"),
    ):
        yield


def checked_pair(verify, draft="lookup", dtype="float32", **fields):
    """Returns the completed specs of two models on the device."""
    fields = {"device": DEVICE, "dtype": dtype, "kv_memory_mb": 16} | fields
    return check_pair(StageSpec(str(draft), **fields), StageSpec(str(verify), **fields))


def load(folder, path, dtype, **fields):
    with on_path(path):
        engine = loading.load_engine(checked_pair(folder, dtype=dtype, **fields).verify)
    assert engine.description == f"torch, {path}, {DEVICE}, {dtype}"
    return engine


@torch.no_grad()
def reference_logits(folder, dtype, tokens):
    """Returns transformers' logits on the device."""
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained(folder, dtype=getattr(torch, dtype)).to(DEVICE)
    return model(torch.tensor([tokens], device=DEVICE)).logits[0].float().cpu().numpy()


if __name__ == "__main__":
    if DEVICE not in ("cuda", "cpu"):
        raise SystemExit(f"DEVICE is cuda or cpu, and not {DEVICE}. CUDA_VISIBLE_DEVICES chooses among GPUs.")
    if ON_GPU and not torch.cuda.is_available():
        raise SystemExit(NO_GPU)
    name = torch.cuda.get_device_name() if ON_GPU else "the CPU, as a rehearsal"
    print(f"Testing on {name}, with torch {torch.__version__}.")
