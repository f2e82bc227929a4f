"""How far trained models' logits are from transformers' in fp32: make test-real, and make test-published"""

import pytest

from protocol.prompts import read_prompts
from tests.support.real_models import GEMMA, QWEN, SMOLLM2, file_of, published
from tests.support.shared import outside_file

pytestmark = [pytest.mark.real, pytest.mark.timeout(1200)]


# Of SmolLM2, only the 135M: the 1.7B takes 7 GB in fp32, beside the other worker's models.
@pytest.mark.parametrize("name", ["demo", SMOLLM2[1], *published(*QWEN, GEMMA)])
def test_no_further_from_fp32_than_llama_cpp(name):
    from benchmarks.accuracy import distances

    found = distances(str(file_of(name)), read_prompts(outside_file("code-prompts.txt"))[:4])
    ours, theirs = found["Tandem"], found["llama.cpp"]
    assert ours.error.mean() <= theirs.error.mean()
    assert ours.divergence.mean() <= theirs.divergence.mean()
