"""Checks how far trained models' logits are from transformers' in fp32: make test-real"""

import pytest

from benchmarks.loads import code_prompts
from tests.support.real_models import SMOLLM2, file_of

pytestmark = [pytest.mark.real, pytest.mark.timeout(1200)]


# Only the 135M is checked, because the 1.7B would take 7 GB in fp32 beside the other worker's models.
def test_no_further_from_fp32_than_llama_cpp():
    from benchmarks.accuracy import measure_accuracy  # It imports llama.cpp, which `make test` lacks.

    accuracies = measure_accuracy(str(file_of(SMOLLM2[1])), code_prompts()[:4])
    ours, theirs = accuracies["Tandem"].distance, accuracies["llama.cpp"].distance
    assert ours.error.mean() <= theirs.error.mean()
    assert ours.divergence.mean() <= theirs.divergence.mean()
