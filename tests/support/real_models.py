"""GGUF files of trained models. Run as a program, it makes those that come from the hub's checkpoints."""

import os
from pathlib import Path

import pytest

from inference.models.sources import small_files
from inference.models.sources.demo import demo_gguf

# Each pair is a verify model and its draft, in Q4_K_M.
SMOLLM2 = tuple(f"HuggingFaceTB/SmolLM2-{size}-Instruct" for size in ("1.7B", "135M"))
SMOLLM3 = "HuggingFaceTB/SmolLM3-3B"  # only its small files are fetched
QWEN = tuple(f"qwen2.5-coder-{size}-instruct-q4_k_m.gguf" for size in ("1.5b", "0.5b"))
GEMMA = "gemma-3-270m-q4_k_m.gguf"
# llama.cpp's source has these tokenizers, without weights.
VOCABULARIES = [f"ggml-vocab-{name}.gguf" for name in ("qwen2", "llama-bpe", "llama-spm", "gemma-4")]


def published(*cases):
    """As parameters of tests that need files from $REAL_MODELS."""
    return [pytest.param(case, marks=pytest.mark.published) for case in cases]


def file_of(name):
    from benchmarks.llama_cpp import SOURCE, converted

    if name == "demo":
        return demo_gguf()
    if name in SMOLLM2:
        return converted(name)
    if name in VOCABULARIES:
        return SOURCE / "models" / name
    folder = Path(os.environ.get("REAL_MODELS", "~/.cache/tandem-real-models")).expanduser()
    if not (folder / name).exists():
        pytest.skip(f"needs {name} in {folder}, or in the folder that REAL_MODELS names")
    return folder / name


if __name__ == "__main__":
    for checkpoint in SMOLLM2:
        print(file_of(checkpoint))
    print(small_files(SMOLLM3))
