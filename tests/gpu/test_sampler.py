"""The sampler's distribution on the device, against transformers' warpers."""

import numpy as np
import pytest
import torch
from transformers.generation import logits_process as warpers

from inference.sampler import host_sampler, torch_sampler
from inference.sampler.metadata import SUPPORT, SamplingMetadata
from tests.gpu.device import DEVICE, ON_GPU

DRAWS = 4000
VOCABULARY = 151_936 if ON_GPU else 300
TEMPERATURE, TOP_K, TOP_P = 0.8, 20, 0.9


def some_logits(dtype):
    """Returns one row of logits, of which 40 are likely and no two of those are equal."""
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(VOCABULARY, generator=generator) - 20
    logits[torch.randperm(VOCABULARY, generator=generator)[:40]] = torch.arange(40) / 8
    return logits.to(DEVICE, dtype)


def distribution(logits):
    scores = logits[None].float().cpu()
    for warper in (
        warpers.TemperatureLogitsWarper(TEMPERATURE),
        warpers.TopKLogitsWarper(TOP_K),
        warpers.TopPLogitsWarper(TOP_P),
    ):
        scores = warper(None, scores)
    return scores[0].double().softmax(0).numpy()


def sampling_metadata(draws=DRAWS):
    metadata = SamplingMetadata.greedy(draws)
    metadata.rows["noise_key"] = np.random.default_rng(0).integers(2**64, size=draws, dtype=np.uint64)
    for field, value in {"temperature": TEMPERATURE, "top_k": TOP_K, "top_p": TOP_P}.items():
        metadata.rows[field] = value
    return metadata


def p_value(tokens, chances):
    """Returns the p-value of Pearson's χ², which is Q(degrees of freedom / 2, χ² / 2)."""
    seen = np.bincount(tokens, minlength=VOCABULARY)
    possible = chances > 0
    assert not seen[~possible].any()
    expected = chances[possible] * len(tokens)
    statistic = ((seen[possible] - expected) ** 2 / expected).sum()
    return float(torch.special.gammaincc(*torch.tensor([(possible.sum() - 1) / 2, statistic / 2])))


def draw(logits, metadata):
    return torch_sampler.decide(logits.expand(len(metadata.rows), -1), metadata).tokens


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32], ids=str)
def test_draws_follow_the_truncated_distribution_and_no_other(dtype):
    logits = some_logits(dtype)
    tokens, chances = draw(logits, sampling_metadata()), distribution(logits)
    flatter = chances**0.8 / (chances**0.8).sum()
    assert p_value(tokens, chances) > 1e-3 and p_value(tokens, flatter) < 1e-6


def test_rejection_sampling_of_a_poor_draft_follows_it_too():
    logits = some_logits(torch.bfloat16)
    chances = distribution(logits)
    support = np.array([(token, 1 / 8) for token in chances.argsort()[-12:-4]], SUPPORT)
    metadata = sampling_metadata()._replace(supports=support)
    metadata.rows["support_end"] = len(support)
    metadata.rows["draft_token"] = np.random.default_rng(1).choice(support["token"], DRAWS)
    tokens = draw(logits, metadata)
    assert p_value(tokens, chances) > 1e-3
    # A draft token is accepted with the probability Σ min(p, q).
    accepted = (tokens == metadata.rows["draft_token"]).mean()
    assert accepted == pytest.approx(np.minimum(chances[support["token"]], 1 / 8).sum(), abs=0.03)


def test_a_seed_gives_the_tokens_that_it_gives_on_the_host():
    logits, metadata = some_logits(torch.float32), sampling_metadata(200)
    on_host = host_sampler.decide(logits.repeat(200, 1).cpu().numpy(), metadata)
    np.testing.assert_array_equal(draw(logits, metadata), on_host.tokens)
