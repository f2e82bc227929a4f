"""Each type's kernel, on each instruction set, against the `gguf` package's decoding.

`make test-arm` runs these on ARM's too.
"""

from dataclasses import replace
from types import SimpleNamespace

import gguf
import numpy as np
import pytest
from gguf import GGMLQuantizationType as Type
from llvmlite import ir

from inference.engines.cpu.features import IS_ARM, SUPPORTED
from inference.engines.cpu.projections import linear
from inference.engines.cpu.quantised import isa, jit
from inference.engines.cpu.quantised.coarse import COARSE_TYPES
from inference.engines.cpu.quantised.emitter import I8, I32, Emitter, of
from inference.engines.cpu.quantised.packing import pack
from inference.models.gguf.blocks import TYPES
from inference.models.gguf.weights import GgufWeights
from inference.models.tensors import Tensor
from tests.support.blocks import FAST, SCALES, random_rows

pytestmark = pytest.mark.skipif(not SUPPORTED, reason="the tuned path needs ARM64, or x86 with AVX2")
COLUMNS, INPUTS = 70, 512
UNITS = isa.available() if IS_ARM else isa.ALL


def spelled_out(b, name, result, *arguments, native=Emitter.intrinsic):
    """The two instructions that AVX2 lacks, in plain LLVM, from their definitions in Intel's manual."""
    if "vpdpbusd" in name:
        total, unsigned, signed = arguments[0], *(b.view(vector, I8) for vector in arguments[1:])
        products = b.mul(b.zext(unsigned, of(I32, unsigned)), b.sext(signed, of(I32, signed)))
        for byte in range(4):
            total = b.add(total, b.pick(products, list(range(byte, products.type.count, 4))))
        return total
    if name.endswith("pshuf.b.512"):  # it works within 16 bytes, so by halves too
        halves = [[b.pick(vector, list(range(at, at + 32))) for vector in arguments] for at in (0, 32)]
        low, high = (native(b, "llvm.x86.avx2.pshuf.b", half[0].type, *half) for half in halves)
        return b.shuffle_vector(low, high, ir.Constant(ir.VectorType(I32, 64), list(range(64))))
    return native(b, name, result, *arguments)


@pytest.fixture(params=UNITS, ids=lambda each: each.name + " emulated" * (each not in isa.available()))
def unit(request, monkeypatch):
    """Every instruction set that this host has is forced. The others run with those instructions emulated."""
    if request.param in isa.available():
        return request.param
    monkeypatch.setattr(Emitter, "intrinsic", spelled_out)
    monkeypatch.setattr(Emitter, "in_order", lambda _, vector: vector)
    return replace(request.param, name=f"{request.param.name}, emulated", rows=2)


def in_memory(data):
    return SimpleNamespace(read=lambda at, size: data[at : at + size])


def product(x, matrices, unit, threads=1, readers=TYPES):
    """`matrices` are (type, bytes of rows), and are fused."""
    weights = object.__new__(GgufWeights)
    weights.tensors, weights.tied, weights._stored_as = {}, False, {}
    for index, (name, rows) in enumerate(matrices):
        source = in_memory(rows.tobytes())
        weights.tensors[str(index)] = Tensor(str(index), (len(rows), x.shape[1]), Type[name], source, 0)
    packed = pack(weights, [list(weights.tensors)], unit, readers)
    out = np.full((len(x) + 1, packed.bias.shape[1]), 7, np.float32)
    linear(np.ascontiguousarray(x, np.float32), packed, 0, out, False, threads)
    assert (out[-1] == 7).all()
    return out[:-1, : sum(len(rows) for _, rows in matrices)]


def decoded(name, rows):
    return gguf.dequantize(rows, Type[name]).astype(np.float64)


def test_every_listed_type_has_a_kernel():
    assert {kind.name for kind in TYPES} == set(FAST)


@pytest.mark.parametrize("name", [*FAST, "F32", "F16", "BF16"])
def test_every_weight_is_kept(name, unit):
    """One activation a row, which 8 bits hold exactly."""
    rows = random_rows(name, (COLUMNS, INPUTS), np.random.default_rng(0))
    found = product(np.eye(INPUTS), [(name, rows)], unit)
    np.testing.assert_allclose(found, decoded(name, rows).T, rtol=0, atol=1e-7)


def test_a_drafts_five_bit_weights_move_by_half_a_step_without_bias(unit):
    rows = random_rows("Q5_0", (COLUMNS, INPUTS), np.random.default_rng(0))
    steps = rows.reshape(COLUMNS, -1, 22)[..., :2].copy().view(np.float16)[..., 0].repeat(32, 1)
    found = product(np.eye(INPUTS), [("Q5_0", rows)], unit, readers=COARSE_TYPES)
    moved = (found.T - decoded("Q5_0", rows)) / steps
    np.testing.assert_allclose(np.abs(moved), 0.5, atol=0.02)
    assert abs(moved.mean()) < 0.02
    sums = product(np.ones((1, INPUTS)), [("Q5_0", rows)], unit, readers=COARSE_TYPES)
    np.testing.assert_allclose(sums[0], found.sum(0), atol=1e-4)


@pytest.mark.parametrize("name", FAST)
def test_the_largest_codes_and_activations_do_not_overflow(name, unit):
    weights, size = gguf.GGML_QUANT_SIZES[Type[name]]
    rows = np.repeat(np.arange(256, dtype=np.uint8), INPUTS // weights * size).reshape(256, -1)
    for at in SCALES.get(name, ()):
        rows.reshape(-1, size)[:, at : at + 2].view(np.float16)[:] = 1
    if name == "MXFP4":  # whose scale is one byte of exponent
        rows.reshape(-1, size)[:, 0] = 128
    x = 127.0 * np.array(
        [[1] * INPUTS, [-1] * INPUTS, [1, -1] * (INPUTS // 2), [1, 1, -1, -1] * (INPUTS // 4)]
    )
    weight = decoded(name, rows)
    allowed = 1e-5 * np.abs(x) @ (np.abs(weight).T + 64)
    assert (np.abs(product(x, [(name, rows)], unit) - x @ weight.T) <= allowed).all()


@pytest.mark.parametrize("name", FAST)
def test_activations_lose_only_their_rounding_and_every_unit_gives_the_same_bits(name, unit):
    rng = np.random.default_rng(1)
    rows, x = random_rows(name, (COLUMNS, INPUTS), rng), rng.standard_t(3, (200, INPUTS))
    found, weight = product(x, [(name, rows)], unit), decoded(name, rows)
    # A block's step is its peak / 127, and rounding to a step has a variance of step² / 12.
    steps = np.abs(x).reshape(len(x), -1, 32).max(-1).repeat(32, 1) / 127
    errors = (found - x @ weight.T) / np.sqrt(steps**2 / 12 @ weight.T**2)
    assert 0.5 < errors.std() < 1.05 and np.abs(errors).max() < 5
    assert np.array_equal(found, product(x, [(name, rows)], UNITS[-1]))


@pytest.mark.parametrize("name", [*FAST, "F16"])
def test_a_row_is_the_same_bits_in_any_tile_and_on_any_thread(name, unit):
    rng = np.random.default_rng(2)
    matrices, x = [(name, random_rows(name, (COLUMNS, INPUTS), rng))], rng.normal(size=(500, INPUTS))
    whole = product(x, matrices, unit)  # in several bands
    for count in range(1, 2 * unit.rows + 2):
        assert np.array_equal(product(x[-count:], matrices, unit), whole[-count:])
    assert np.array_equal(product(x, matrices, unit, threads=3), whole)


@pytest.mark.parametrize("heights", [(64, 32, 40), (20, 50, 7)])
@pytest.mark.parametrize(
    "names", [("Q4_K", "Q6_K", "Q8_0"), ("Q5_0", "Q5_0", "Q5_0"), ("IQ2_XS", "Q2_K", "TQ2_0")]
)
def test_tensors_of_any_types_and_sizes_are_fused(names, heights, unit):
    rng = np.random.default_rng(3)
    matrices = [(n, random_rows(n, (height, INPUTS), rng)) for n, height in zip(names, heights, strict=True)]
    expected = np.concatenate([decoded(*matrix) for matrix in matrices]).T
    np.testing.assert_allclose(product(np.eye(INPUTS), matrices, unit, threads=2), expected, 1e-3, 1e-7)


@pytest.mark.parametrize("name", ["Q4_K", "Q8_0"])
def test_a_bad_row_shows_and_spoils_no_other(name, unit):
    x = np.zeros((5, INPUTS))
    x[1, 40], x[2, 77], x[3], x[4] = np.nan, np.inf, 1e-42, 1e30
    found = product(x, [(name, random_rows(name, (COLUMNS, INPUTS), np.random.default_rng(4)))], unit)
    assert not np.isfinite(found[1:3]).any()
    assert not found[[0, 3]].any() and np.isfinite(found[4]).all()


@pytest.mark.skipif(IS_ARM, reason="it compiles for x86 with AVX2")
@pytest.mark.parametrize(
    ("target", "cpu", "register"),
    [(isa.AVX512_VNNI, "cascadelake", "zmm"), (isa.AVX_VNNI, "alderlake", "ymm")],
)
@pytest.mark.parametrize("name", ["Q6_K", "IQ4_NL"])
def test_vnni_kernels_compile_to_the_real_instruction_on_any_host(name, target, cpu, register):
    machine = jit.target_machine(cpu, target.features)
    assembly = machine.emit_assembly(jit.lower(jit.generate(TYPES[Type[name]][0], target), machine))
    products = [line for line in assembly.splitlines() if "vpdpbusd" in line]
    # Each size of tile has, for each row, two vectors in each of eight steps.
    assert len(products) == 16 * sum(range(target.rows + 1))
    assert all(register in line for line in products)
