"""Checks draft heads in files from llama.cpp's own converter, also against llama.cpp: make test-real"""

import pytest

from tests.inference.test_engines import PATHS, TOKENS
from tests.support.heads import Watched, gemma_with_assistant, load_both, qwen_with_mtp

pytestmark = pytest.mark.real


def worst_error(verify, head, path, expected):
    situations = list(Watched(*load_both(verify, head, path, "float32")).situations(TOKENS[0]))
    assert len(situations) >= 5
    return max(
        (logits - expected(history, draft)).std() / logits.std() for _, history, draft, logits in situations
    )


@pytest.mark.parametrize("family", ["qwen3_5", "qwen3_5_moe"])
def test_an_mtp_layer_means_what_it_does_in_llama_cpp(family, tmp_path):
    from tests.support.llama_mtp import LlamaMtp, convert

    folder, _ = qwen_with_mtp(tmp_path / "checkpoint", family)
    whole = convert(folder, tmp_path / "whole.gguf")
    plain = convert(folder, tmp_path / "model.gguf", "--no-mtp")
    convert(folder, tmp_path / "mtp-model.gguf", "--mtp")
    peer = LlamaMtp(whole)
    for verify in (folder, whole, plain):
        for path in ("tuned", "portable"):
            assert worst_error(verify, "mtp", path, peer) < 0.01  # llama.cpp has 16-bit KV.


@pytest.mark.parametrize("path", PATHS)
def test_an_assistant_in_a_gguf_file_is_transformers(path, tmp_path):
    from tests.support.llama_mtp import convert

    verify, assistant, expected = gemma_with_assistant(tmp_path)
    assert worst_error(verify, convert(assistant, tmp_path / "assistant.gguf"), path, expected) < 1e-3
