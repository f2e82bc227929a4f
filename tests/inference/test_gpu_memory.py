"""The default KV budget on a GPU. These tests check only its arithmetic, so they need no GPU."""

import pytest
from transformers import AutoConfig

from inference.engines.gpu_memory import kv_bytes, weight_bytes
from inference.models.errors import ModelError
from inference.spec import StageSpec
from tests.support.models import random_model

GIB = 2**30


@pytest.mark.parametrize(
    ("kind", "fields"), [("llama", {}), ("qwen3_moe", {"num_experts": 4, "tie_word_embeddings": True})]
)
def test_weights_are_counted_from_the_configuration(kind, fields):
    model = random_model(kind, **fields)
    assert weight_bytes(model.config, "bfloat16") == 2 * sum(tensor.numel() for tensor in model.parameters())


@pytest.mark.parametrize(
    "four_bits", [{"bits": 4}, {"config_groups": {"group_0": {"weights": {"num_bits": 4}}}}]
)
def test_four_bit_weights_count_for_about_a_quarter(four_bits):
    plain, quantised = (
        AutoConfig.for_model("llama", quantization_config=config) for config in (None, four_bits)
    )
    assert 0.25 < weight_bytes(quantised, "auto") / weight_bytes(plain, "auto") < 0.35


def test_two_stages_on_a_gpu_get_the_same_whichever_loads_first_and_both_fit():
    verify = StageSpec("large", weight_bytes=15 * GIB, gpu_stages=2, neighbour_bytes=GIB)
    draft = StageSpec("small", weight_bytes=GIB, gpu_stages=2, neighbour_bytes=15 * GIB)
    first = kv_bytes(draft, 40 * GIB, 40 * GIB)
    second = kv_bytes(verify, 37 * GIB - first, 40 * GIB)
    assert first == second == kv_bytes(verify, 40 * GIB, 40 * GIB) == 8 * GIB


def test_other_programs_and_more_gpus_change_the_budget():
    spec = StageSpec("large", weight_bytes=60 * GIB, tensor_parallel=2)
    assert (kv_bytes(spec, 80 * GIB, 80 * GIB), kv_bytes(spec, 50 * GIB, 80 * GIB)) == pytest.approx(
        (40 * GIB, 10 * GIB)
    )
    with pytest.raises(ModelError, match=r"no room for KV.*tensor_parallel"):
        kv_bytes(spec, 24 * GIB, 24 * GIB)
