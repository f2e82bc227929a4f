"""Projections with 16-bit weights, on the vector unit and on AMX, against float64."""

import numpy as np
import pytest
import torch

from inference.engines.cpu import amx
from inference.engines.cpu.features import SUPPORTED
from inference.engines.cpu.packing import pack
from inference.engines.cpu.projections import linear

pytestmark = [
    pytest.mark.skipif(not SUPPORTED, reason="the tuned path needs ARM64, or x86 with AVX2"),
    pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16]),
]
USE_AMX = [False, pytest.param(True, marks=pytest.mark.skipif(not amx.available(), reason="no AMX here"))]


def product(x, weight, use_amx):
    """Returns x @ weight.T from the kernel, and checks that it wrote nothing past the last row."""
    packed = pack([(weight, None)], 1, weight.dtype)._replace(amx=use_amx)
    out = np.full((len(x) + 1, packed.bias.shape[1]), 7, np.float32)
    linear(x, packed, 0, out, False, 1)
    assert (out[-1] == 7).all()
    return out[:-1, : len(weight)]


@pytest.mark.parametrize("use_amx", USE_AMX)
def test_every_finite_weight_keeps_fp32s_precision(dtype, use_amx):
    """Each output is a single product, so a lost piece of either factor would show."""
    weight = torch.arange(-(2**15), 2**15).short().view(dtype).reshape(-1, 32)
    weight = weight.where((weight.abs() < 1e30) & (weight.float().abs() > 1e-25), 0)
    x = np.diag(np.random.default_rng(0).uniform(1, 2, 32)).astype(np.float32)
    np.testing.assert_allclose(product(x, weight, use_amx), x @ weight.double().numpy().T, rtol=4e-7)


@pytest.mark.parametrize("use_amx", USE_AMX)
@pytest.mark.parametrize("inputs", [32, 800])
def test_any_number_of_rows_gives_the_same_bits(dtype, use_amx, inputs):
    rng = np.random.default_rng(0)
    weight = torch.from_numpy(rng.normal(size=(70, inputs))).to(dtype)
    x = rng.normal(size=(67, inputs)).astype(np.float32)
    whole = product(x, weight, use_amx)
    np.testing.assert_allclose(whole, x @ weight.double().numpy().T, atol=2e-7 * inputs)
    for rows in range(1, len(x)):
        assert np.array_equal(product(x[-rows:], weight, use_amx), whole[-rows:])


def test_the_matrix_unit_is_used_only_where_it_can_be(dtype, monkeypatch):
    def uses_amx(inputs, stored):
        return pack([(torch.ones(4, inputs), None)], 1, stored).amx

    assert uses_amx(64, dtype) == amx.available()
    assert not uses_amx(70, dtype) and not uses_amx(64, torch.float32) and not uses_amx(64, torch.int8)
    monkeypatch.setattr(amx, "available", lambda: False)
    assert not uses_amx(64, dtype)
