"""The tuned path gives the same bits on every CPU. tests/arm holds ARM to the same recorded digests."""

import sys

import numpy as np
import pytest
from gguf import GGUFReader
from numba import njit
from scipy.special import log_softmax
from transformers import AutoConfig

from inference.engines.cpu.features import FEATURES, IS_ARM
from inference.engines.cpu.quantised import isa
from inference.kernels.compiling import kernel
from inference.kernels.primitives import log1p
from inference.kernels.sums import dot, total, total32, total_from
from inference.models.families.family import rope_of
from inference.models.network.steps import Rope
from inference.models.sources.cache_index import cache_root
from inference.sampler.host_sampler import decide
from inference.sampler.metadata import SamplingMetadata
from tests.inference.test_engines import PLAIN_AVX2, needs_avx2
from tests.support.blocks import FAST
from tests.support.digests import digests
from tests.support.recorded_digests import GROUPS, assert_recorded, digests_from, specs_of

pytestmark = needs_avx2
each_group = pytest.mark.parametrize("group", GROUPS)


@each_group
def test_each_instruction_set_of_this_cpu_gives_the_recorded_digests(group, tmp_path):
    assert_recorded(group, digests(specs_of(group, tmp_path)), isa.available())


@pytest.mark.slow
@pytest.mark.skipif("+avx512f" not in FEATURES, reason="this CPU has nothing wider than AVX2")
@each_group
def test_avx2_gives_the_recorded_digests_on_a_wider_cpu(group, tmp_path):
    found = digests_from([sys.executable, "-m", "tests.support.digests"], group, tmp_path, PLAIN_AVX2)
    assert_recorded(group, found, [isa.AVX2])


@pytest.mark.slow
@pytest.mark.skipif(IS_ARM or "+avx512f" in FEATURES, reason="it is for a CPU whose widest vectors are AVX2")
@each_group
def test_the_tiles_of_avx512_give_the_recorded_digests_on_a_narrower_cpu(group, tmp_path):
    # The cache can't tell these kernels from this CPU's own, so they get another folder.
    variables = {"XDG_CACHE_HOME": str(cache_root() / "wide-tiles")}
    found = digests_from([sys.executable, "-m", "tests.support.wide_tiles"], group, tmp_path, variables)
    assert_recorded(group, found, isa.X86)


def test_the_recorded_files_have_every_type_that_has_a_kernel(tmp_path):
    files = [spec.model for spec in specs_of("GGUF", tmp_path).values()]
    assert {tensor.tensor_type.name for file in files for tensor in GGUFReader(file).tensors} >= set(FAST)


@pytest.mark.parametrize("scaling", [{"rope_type": "default"}, {"rope_type": "linear", "factor": 1.0}])
@pytest.mark.parametrize("theta", [1e4, 1e5, 1.3e5, 1e6])
def test_rope_frequencies_come_from_correctly_rounded_powers(theta, scaling):
    """With AVX2, torch's own float32 powers differ from these in a few places."""
    for head_dim in (40, 48, 128, 256):
        config = AutoConfig.for_model(
            "llama", head_dim=head_dim, rope_parameters=scaling | {"rope_theta": theta}
        )
        exponents = np.arange(0, head_dim, 2, dtype=np.float32) / head_dim
        powers = (theta ** exponents.astype(np.float64)).astype(np.float32)
        assert rope_of(config).frequencies == tuple((1 / powers).tolist())


def in_32_lanes(terms):
    """Sums in the order that sums.py promises."""
    lanes = np.zeros(32, terms.dtype)
    for index, term in enumerate(terms):
        lanes[index % 32] += term
    while len(lanes) > 1:
        lanes = np.add(*np.split(lanes, 2))
    return lanes[0]


@njit
def sums(x, y):
    return dot(x, y), total32(x), total(x), total_from(x, y, 1.0)


@pytest.mark.parametrize("length", [0, 1, 31, 32, 33, 64, 1001])
def test_sums_have_one_order_and_count_nothing_past_the_end(length):
    rng = np.random.default_rng(length)
    x = np.ldexp(rng.normal(size=length + 32), rng.integers(-20, 20, length + 32)).astype(np.float32)
    y = rng.choice(np.float32([0.5, 1, 2]), length + 32)  # so that no product is rounded
    x[length:] = np.nan
    x, y = x[:length], y[:length]
    doubles = x.astype(np.float64)
    assert sums(x, y) == tuple(map(in_32_lanes, (x * y, x, doubles, doubles * (y >= 1))))


def test_the_compiler_neither_fuses_nor_regroups():
    @kernel
    def left_over(x, big):
        return x * x - 1, (x + big) - big

    x, big = 1 + 2.0**-30, 2.0**60
    assert left_over(x, big) == (2.0**-29, 0)


def test_log1p_is_accurate_from_tiny_to_huge():
    from_python = njit(lambda x: log1p(x))
    for x in (0.0, 1 - 2.0**-53, 1.0, 3.0, *np.geomspace(1e-38, 1e9, 500)):
        assert from_python(x) == pytest.approx(np.log1p(x), rel=1e-10, abs=0)


def test_rotations_are_accurate_at_any_position():
    frequencies = 1e4 ** -np.linspace(0, 1, 37, dtype=np.float32)
    positions = np.arange(0, 2**22, 997)
    angles = ((positions + 1).astype(np.float32)[:, None] * frequencies).astype(np.float64)
    rotation = Rope(tuple(frequencies.tolist()), scale=1.25, shift=1).rotation(positions)
    np.testing.assert_allclose(rotation, 1.25 * np.array([np.cos(angles), np.sin(angles)]), 2.0**-24, 1e-9)


def test_log_probabilities_are_accurate_even_for_a_token_that_is_all_but_certain():
    logits = np.random.default_rng(0).normal(size=(2, 5000)).astype(np.float32)
    logits[1, 7] = 25
    metadata = SamplingMetadata.greedy(2)
    metadata.rows["top_logprobs"] = 3
    scores = decide(logits.copy(), metadata).scores
    actual = [[logprob for _, logprob in scores[row][1]] for row in range(2)]
    np.testing.assert_allclose(actual, np.sort(log_softmax(logits.astype(np.float64), 1))[:, :-4:-1], 1e-5)
