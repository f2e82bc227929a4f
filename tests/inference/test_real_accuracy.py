"""How far trained models' logits are from transformers' in fp32: make test-real"""

import pytest

from protocol.prompts import read_prompts
from tests.support.real_models import SMOLLM2, file_of
from tests.support.shared import ROOT

pytestmark = [pytest.mark.real, pytest.mark.timeout(1200)]


# Of SmolLM2, only the 135M: the 1.7B takes 7 GB in fp32, beside the other worker's models.
def test_no_further_from_fp32_than_llama_cpp():
    from benchmarks.accuracy import distances

    found = distances(str(file_of(SMOLLM2[1])), read_prompts(ROOT / "benchmarks/code-prompts.txt")[:4])
    ours, theirs = found["Tandem"], found["llama.cpp"]
    assert ours.error.mean() <= theirs.error.mean()
    assert ours.divergence.mean() <= theirs.divergence.mean()
