from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy.special import softmax
from scipy.stats import chi2, chisquare
from transformers.generation import logits_process as hf

from inference.drafter.drafter import Drafter
from inference.engines import device
from inference.sampler import host_sampler
from inference.sampler.metadata import SUPPORT, SamplingMetadata
from inference.sampler.truncation import truncate
from policies.names import PolicyName
from protocol.messages import ModelOutput, Sampling, VerifyCall, VerifySequence
from tests.support.plain_sampler import accept, adjust, distribution
from tests.support.toys import Rig, chaotic, toy_stages

WIDTH, DEPTH, DRAWS, PROMPT = 3, 4, 3000, [0, 1, 0]


def verify(history):
    return 0.4 * chaotic(history, WIDTH)


def draft(history):
    return 0.4 * chaotic(history, WIDTH, error=2.0)


def fit(seeded, copy=False, **settings):
    """Returns the p-value that whole outputs of the full pipeline follow the verifier's distribution."""
    drafter, verifier = toy_stages(verify, draft, WIDTH)
    drafter.copy = copy
    rig = Rig(drafter, verifier, length=2, max_sequences=6)
    ids = [
        rig.submit(PROMPT, DEPTH + 1, seed=i if seeded else None, temperature=1.0, **settings)
        for i in range(DRAWS)
    ]
    rig.run()
    assert min(rig.total("accepted"), rig.total("rejected")) > DRAWS / 5
    seen, chances = Counter(tuple(rig.tokens(i)[:DEPTH]) for i in ids), {}
    for output in product(range(WIDTH), repeat=DEPTH):
        steps = np.array([verify(PROMPT + list(output[:depth])) for depth in range(DEPTH)])
        if settings:
            steps[range(DEPTH), steps.argmin(1)] = -np.inf
        chances[output] = softmax(steps, 1)[range(DEPTH), output].prod()
    assert all(chances[output] for output in seen)
    common = [output for output in chances if chances[output] * DRAWS >= 5]
    observed, expected = [seen[output] for output in common], [chances[output] * DRAWS for output in common]
    if (rare := DRAWS - sum(expected)) > 1e-6:
        observed, expected = [*observed, DRAWS - sum(observed)], [*expected, rare]
    return chisquare(observed, expected).pvalue


@pytest.mark.parametrize("seeded", [False, True], ids=["rejection", "coupled"])
@pytest.mark.parametrize("variant", [{}, {"copy": True}, {"top_k": 2}], ids=str)
def test_sampled_output_follows_the_verifier(seeded, variant):
    assert fit(seeded, **variant) > 0.001


def break_the_residual_step(monkeypatch):
    """Makes the verifier draw from p itself after a rejection, and not from max(0, p − q)."""

    def answer(engine, batch, metadata):
        undrafted = metadata.rows.copy()
        undrafted["support_end"], undrafted["parent"] = undrafted["support_start"], -1
        by_rejection = device.answer(engine, batch, metadata)
        plain = device.answer(engine, batch, metadata._replace(rows=undrafted))
        return by_rejection._replace(
            tokens=np.where(
                by_rejection.tokens == undrafted["draft_token"], by_rejection.tokens, plain.tokens
            )
        )

    monkeypatch.setattr("inference.verifier.verifier.answer", answer)


def test_that_test_fails_if_the_residual_step_is_broken(monkeypatch):
    break_the_residual_step(monkeypatch)
    assert fit(seeded=False) < 1e-9


def fit_under_the_default_policy():
    """Returns the p-value that each token follows the verifier, given the two tokens before it.

    It also returns counts of what the planner did.
    """

    def markov(history, error=0.0):
        return 0.4 * chaotic(history[-2:], WIDTH, error)

    drafter, verifier = toy_stages(markov, partial(markov, error=1.2), WIDTH, blocks=4096)
    rig, done = Rig(drafter, verifier, max_sequences=12), Counter()
    answer = rig._answer

    def watched(name, call):
        for item in call.scheduled:
            sequence = rig.scheduler.state.running[item.sequence]
            if name == "verify":
                done["trimmed"] += len(item.draft) < len(sequence.draft.tokens)
            else:
                done["ahead"] += item.length > 0 and sequence.progress.verifying is not None
        return answer(name, call)

    rig._answer = watched
    counts = np.zeros((WIDTH,) * 3)
    for output in rig.generate([PROMPT] * 48, 150, temperature=1.0):
        tokens = PROMPT[-2:] + output
        np.add.at(counts, (tokens[:-2], tokens[1:-1], tokens[2:]), 1)
    pairs = list(product(range(WIDTH), repeat=2))
    statistic = sum(chisquare(counts[pair], counts[pair].sum() * softmax(markov(pair)))[0] for pair in pairs)
    return chi2.sf(statistic, len(pairs) * (WIDTH - 1)), done | {"accepted": rig.total("accepted")}


def test_unseeded_output_follows_the_verifier_as_the_planner_trims_and_drafts_ahead():
    p_value, done = fit_under_the_default_policy()
    assert min(done["trimmed"], done["ahead"]) > 100 and done["accepted"] > 2000
    assert p_value > 0.001


def test_that_test_fails_if_drafts_are_trimmed_by_their_own_value(monkeypatch):
    """The tempting mistake: the drafter reports how likely each token that it drew was."""
    original_outputs = Drafter._outputs

    def confidence_of(token, support):
        q = np.frombuffer(support, SUPPORT)
        return 255 if q["probability"][q["token"] == token].sum() > 0.4 else 1

    def with_their_probabilities(*arguments):
        return [
            replace(
                output,
                confidences=bytes(map(confidence_of, output.tokens, output.supports)) or output.confidences,
            )
            for output in original_outputs(*arguments)
        ]

    monkeypatch.setattr(Drafter, "_outputs", with_their_probabilities)
    assert fit_under_the_default_policy()[0] > 0.001  # the rule holds even so
    monkeypatch.setattr(ModelOutput, "may_be_trimmed_by_value", True)
    assert fit_under_the_default_policy()[0] < 1e-6


def test_a_draft_from_a_cut_distribution():
    """The drafter never proposes the last 8 tokens, to which the verifier gives 20%."""
    drafter, verifier = toy_stages(lambda _: np.zeros(40), lambda _: -0.01 * np.arange(40), 40, blocks=1024)
    drafter.copy = False
    rig = Rig(drafter, verifier, length=3)
    tokens = np.concatenate(rig.generate([[0]] * 40, 90, temperature=1.0))
    assert rig.total("accepted") > 500
    assert (tokens >= 32).mean() == pytest.approx(0.2, abs=0.025)


def test_a_seed_fixes_the_text():
    def text(policy="adaptive", crowd=0, drafter_up=True, seed=7):
        drafter, verifier = toy_stages()
        rig = Rig(drafter if drafter_up else None, verifier, policy)
        for other in range(crowd):
            rig.submit([other], 30, temperature=1.0)
        return rig.generate([[1, 2]], 60, temperature=1.0, seed=seed, top_p=0.9)[0]

    others = [text(crowd=9), text(drafter_up=False), *map(text, PolicyName.__args__)]
    assert all(other == text() for other in others)
    assert text(seed=8) != text()


def test_penalties_count_the_tokens_of_the_same_block():
    rig = Rig(*toy_stages(lambda _: [3, 2.5], lambda _: [3, 2.5], 2), "fixed-length", length=3)
    assert rig.generate([[1]], 4, frequency_penalty=1.0) == [[0, 1, 0, 1]]
    assert rig.total("accepted") == 3


@given(
    st.integers(0, 999),
    st.floats(0.1, 3),
    st.integers(1, 60),
    st.floats(0.05, 1),
    st.floats(0, 0.5),
    st.floats(0.5, 2),
)
def test_the_distribution_is_that_of_transformers(seed, temperature, top_k, top_p, min_p, penalty):
    logits, history = 3 * np.random.default_rng(seed).normal(size=50), [3, 9, 3, 20]
    warpers = hf.LogitsProcessorList([
        hf.RepetitionPenaltyLogitsProcessor(penalty), hf.TemperatureLogitsWarper(temperature),
        hf.MinPLogitsWarper(min_p), hf.TopKLogitsWarper(top_k), hf.TopPLogitsWarper(top_p),
    ])  # fmt: skip
    expected = warpers(torch.tensor([history]), torch.tensor(logits[None])).softmax(-1)[0]
    settings = Sampling(temperature, top_p, top_k, min_p, repetition_penalty=penalty, prompt_length=2)
    adjusted = adjust(logits, history, settings)
    np.testing.assert_allclose(distribution(adjusted, settings), expected, atol=1e-9)
    np.testing.assert_allclose(compiled_distribution(adjusted, settings), expected, atol=1e-5)


def compiled_distribution(logits, settings):
    (sampling_row,) = SamplingMetadata.greedy(1).rows
    for field in ("temperature", "top_p", "top_k", "min_p"):
        sampling_row[field] = getattr(settings, field)
    tokens, weights = truncate(np.float32(logits), host_sampler.all_tokens(len(logits)), sampling_row)
    return np.bincount(tokens, weights, len(logits)) / weights.sum(dtype=float)


@given(st.integers(0, 999), st.lists(st.integers(0, 11), max_size=6), st.integers(0, 5))
def test_kept_counts_adjust_as_a_reading_of_the_whole_history_does(seed, draft, min_tokens):
    prompt = np.random.default_rng(seed).integers(12, size=9).tolist()
    settings = Sampling(
        presence_penalty=0.7, frequency_penalty=0.4, repetition_penalty=1.6, logit_bias={3: 1.5},
        prompt_length=5, min_tokens=4 + min_tokens, end_tokens=[2, 7],
    )  # fmt: skip
    verifier = toy_stages()[1]
    history = prompt
    item = VerifySequence(0, 0, prompt, 9, draft, sampling=settings)
    for _ in range(12):
        logits = np.float32([chaotic(history + item.draft[:depth]) for depth in range(len(item.draft) + 1)])
        expected = accept(logits, history, item.draft, [], settings, None)
        assert verifier.handle(VerifyCall([item])).outputs[0].tokens == expected
        history = history + expected
        right = accept(np.float32([chaotic(history)]), history, [], [], settings, None)
        item = VerifySequence(0, len(history), [], 1, right + draft)


def _in_full(logits, settings):
    """Returns the distribution as release 0.1 computed it, by sorting the whole vocabulary."""
    weights = np.exp((logits - logits.max()) / settings.temperature)
    weights[weights < settings.min_p] = 0
    if settings.top_k:
        weights[weights < np.sort(weights)[-settings.top_k]] = 0
    if settings.top_p < 1:
        ranked = np.sort(weights)[::-1]
        mass = ranked.cumsum(dtype=np.float64)
        weights[weights < ranked[np.searchsorted(mass, settings.top_p * mass[-1])]] = 0
    return weights / weights.sum()


def _splitmix(state):
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    state = (state ^ (state >> 27)) * 0x94D049BB133111EB
    return state ^ (state >> 31)


@given(
    st.integers(0, 2**64 - 1),
    st.sampled_from([0.05, 0.7, 1.0, 3.0, 100.0]),
    st.sampled_from([0, 1, 20, 5000]),
    st.sampled_from([0.0, 0.8, 0.999, 1.0]),
    st.sampled_from([0.0, 0.0, 0.05, 1.0]),
    st.sampled_from([0, 4]),
)
def test_the_shortcuts_of_a_large_vocabulary_keep_the_released_draw(
    seed, temperature, top_k, top_p, min_p, digits
):
    # Rounding to 0 digits makes many ties, and rounding to 4 makes few.
    logits = np.float32(3 * np.random.default_rng(seed).normal(size=40_001)).round(digits)
    settings = Sampling(temperature, top_p, top_k, min_p, seed)
    expected = _in_full(logits, settings)
    np.testing.assert_allclose(compiled_distribution(logits, settings), expected, rtol=1e-5, atol=1e-30)
    verifier = toy_stages(lambda _: logits)[1]
    tokens = np.flatnonzero(expected)
    for position in range(1, 9):
        key = _splitmix(_splitmix(np.array([seed], np.uint64)) + position)
        bits = _splitmix(key + (tokens.astype(np.uint64) + 1) * 0x9E3779B97F4A7C15)
        released = tokens[(expected[tokens] / -np.log(((bits >> 12) + 0.5) / 2**52)).argmax()]
        item = VerifySequence(position, 0, [0] * position, position, sampling=settings)
        assert verifier.handle(VerifyCall([item])).outputs[0].tokens == [released]


def test_a_draw_from_a_large_vocabulary():
    weights, places = np.full(1500, 1e-30), [0, 511, 512, 1030, 1499]
    weights[places] = [1, 2, 3, 4, 10]
    rig = Rig(*toy_stages(lambda _: np.log(weights), blocks=2048), "autoregressive")
    seen = Counter(np.concatenate(rig.generate([[0]] * 40, 100, temperature=1.0)).tolist())
    assert chisquare([seen[place] for place in places], weights[places] * 200).pvalue > 0.001


def test_presence_and_frequency_leave_the_prompt_out():
    settings = Sampling(presence_penalty=0.5, frequency_penalty=1.0, logit_bias={3: 7.0}, prompt_length=1)
    assert adjust(np.zeros(4), [0, 1, 2, 2], settings).tolist() == [0, -1.5, -2.5, 7]
