"""Each quantised type's kernel, on each instruction set, against the `gguf` package's decoding.

`make test-arm` runs these tests on ARM's instruction sets too.
"""

from types import SimpleNamespace

import gguf
import numpy as np
import pytest
from gguf import GGMLQuantizationType as Type

from inference.engines.cpu.features import IS_ARM, SUPPORTED
from inference.engines.cpu.projections import linear
from inference.engines.cpu.quantised import isa, jit
from inference.engines.cpu.quantised.coarse import COARSE_TYPES
from inference.engines.cpu.quantised.packing import pack
from inference.models.gguf.blocks import TYPES
from inference.models.gguf.weights import GgufWeights
from inference.models.tensors import Tensor
from tests.support.blocks import FAST, SCALES, random_rows
from tests.support.instruction_sets import runnable

pytestmark = pytest.mark.skipif(not SUPPORTED, reason="the tuned path needs ARM64, or x86 with AVX2")
COLUMNS, INPUTS = 70, 512
INSTRUCTION_SETS = isa.available() if IS_ARM else isa.X86


def name_in_test_ids(candidate):
    return candidate.name if candidate in isa.available() else f"{candidate.name} emulated"


@pytest.fixture(params=INSTRUCTION_SETS, ids=name_in_test_ids)
def instruction_set(request):
    """Each instruction set in turn. If this host lacks one, its missing instructions are emulated."""
    with runnable(request.param) as chosen:
        yield chosen


def in_memory(data):
    return SimpleNamespace(read=lambda start, size: data[start : start + size])


def product(x, matrices, instruction_set, threads=1, readers=TYPES):
    """Returns x times the fused `matrices`, each of which is a type's name and the bytes of its rows."""
    weights = object.__new__(GgufWeights)
    weights.tensors = {}
    weights.tied = False
    weights._stored_as = {}
    for index, (name, rows) in enumerate(matrices):
        source = in_memory(rows.tobytes())
        weights.tensors[str(index)] = Tensor(str(index), (len(rows), x.shape[1]), Type[name], source, 0)
    packed = pack(weights, [list(weights.tensors)], instruction_set, readers)
    out = np.full((len(x) + 1, packed.bias.shape[1]), 7, np.float32)
    linear(np.ascontiguousarray(x, np.float32), packed, 0, out, False, threads)
    assert (out[-1] == 7).all()
    return out[:-1, : sum(len(rows) for _, rows in matrices)]


def decoded(name, rows):
    return gguf.dequantize(rows, Type[name]).astype(np.float64)


def test_every_listed_type_has_a_kernel():
    assert {kind.name for kind in TYPES} == set(FAST)


@pytest.mark.parametrize("name", [*FAST, "F32", "F16", "BF16"])
def test_every_weight_is_kept(name, instruction_set):
    """Each row has a single activation, which 8 bits hold exactly."""
    rows = random_rows(name, (COLUMNS, INPUTS), np.random.default_rng(0))
    actual = product(np.eye(INPUTS), [(name, rows)], instruction_set)
    np.testing.assert_allclose(actual, decoded(name, rows).T, rtol=0, atol=1e-7)


def test_a_drafts_five_bit_weights_move_by_half_a_step_without_bias(instruction_set):
    rows = random_rows("Q5_0", (COLUMNS, INPUTS), np.random.default_rng(0))
    steps = rows.reshape(COLUMNS, -1, 22)[..., :2].copy().view(np.float16)[..., 0].repeat(32, 1)
    actual = product(np.eye(INPUTS), [("Q5_0", rows)], instruction_set, readers=COARSE_TYPES)
    moved = (actual.T - decoded("Q5_0", rows)) / steps
    np.testing.assert_allclose(np.abs(moved), 0.5, atol=0.02)
    assert abs(moved.mean()) < 0.02
    sums = product(np.ones((1, INPUTS)), [("Q5_0", rows)], instruction_set, readers=COARSE_TYPES)
    np.testing.assert_allclose(sums[0], actual.sum(0), atol=1e-4)


@pytest.mark.parametrize("name", FAST)
def test_the_largest_codes_and_activations_do_not_overflow(name, instruction_set):
    weights, size = gguf.GGML_QUANT_SIZES[Type[name]]
    rows = np.repeat(np.arange(256, dtype=np.uint8), INPUTS // weights * size).reshape(256, -1)
    for start in SCALES.get(name, ()):
        rows.reshape(-1, size)[:, start : start + 2].view(np.float16)[:] = 1
    if name == "MXFP4":  # its scale is one byte of exponent
        rows.reshape(-1, size)[:, 0] = 128
    x = 127.0 * np.array(
        [[1] * INPUTS, [-1] * INPUTS, [1, -1] * (INPUTS // 2), [1, 1, -1, -1] * (INPUTS // 4)]
    )
    weight = decoded(name, rows)
    allowed = 1e-5 * np.abs(x) @ (np.abs(weight).T + 64)
    assert (np.abs(product(x, [(name, rows)], instruction_set) - x @ weight.T) <= allowed).all()


@pytest.mark.parametrize("name", FAST)
def test_activations_lose_only_their_rounding_and_every_instruction_set_gives_the_same_bits(
    name, instruction_set
):
    rng = np.random.default_rng(1)
    rows = random_rows(name, (COLUMNS, INPUTS), rng)
    x = rng.standard_t(3, (200, INPUTS))
    actual = product(x, [(name, rows)], instruction_set)
    weight = decoded(name, rows)
    # A block's step is its peak / 127, and rounding to a step has a variance of step² / 12.
    steps = np.abs(x).reshape(len(x), -1, 32).max(-1).repeat(32, 1) / 127
    errors = (actual - x @ weight.T) / np.sqrt(steps**2 / 12 @ weight.T**2)
    assert 0.5 < errors.std() < 1.05 and np.abs(errors).max() < 5
    assert np.array_equal(actual, product(x, [(name, rows)], INSTRUCTION_SETS[-1]))


@pytest.mark.parametrize("name", [*FAST, "F16"])
def test_a_row_is_the_same_bits_in_any_tile_and_on_any_thread(name, instruction_set):
    rng = np.random.default_rng(2)
    matrices = [(name, random_rows(name, (COLUMNS, INPUTS), rng))]
    x = rng.normal(size=(500, INPUTS))
    whole = product(x, matrices, instruction_set)  # this many rows take several bands
    for count in range(1, 2 * instruction_set.rows + 2):
        assert np.array_equal(product(x[-count:], matrices, instruction_set), whole[-count:])
    assert np.array_equal(product(x, matrices, instruction_set, threads=3), whole)


@pytest.mark.parametrize("heights", [(64, 32, 40), (20, 50, 7)])
@pytest.mark.parametrize(
    "names", [("Q4_K", "Q6_K", "Q8_0"), ("Q5_0", "Q5_0", "Q5_0"), ("IQ2_XS", "Q2_K", "TQ2_0")]
)
def test_tensors_of_any_types_and_sizes_are_fused(names, heights, instruction_set):
    rng = np.random.default_rng(3)
    matrices = [(n, random_rows(n, (height, INPUTS), rng)) for n, height in zip(names, heights, strict=True)]
    expected = np.concatenate([decoded(*matrix) for matrix in matrices]).T
    np.testing.assert_allclose(
        product(np.eye(INPUTS), matrices, instruction_set, threads=2), expected, 1e-3, 1e-7
    )


@pytest.mark.parametrize("name", ["Q4_K", "Q8_0"])
def test_a_bad_row_shows_and_spoils_no_other(name, instruction_set):
    x = np.zeros((5, INPUTS))
    x[1, 40] = np.nan
    x[2, 77] = np.inf
    x[3] = 1e-42
    x[4] = 1e30
    actual = product(
        x, [(name, random_rows(name, (COLUMNS, INPUTS), np.random.default_rng(4)))], instruction_set
    )
    assert not np.isfinite(actual[1:3]).any()
    assert not actual[[0, 3]].any() and np.isfinite(actual[4]).all()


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
