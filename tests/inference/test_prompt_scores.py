"""Prompts that are scored share the prefix cache, and still get every log-probability."""

import random

import pytest

from inference.loading import load_verifier
from inference.pair import check_pair
from inference.spec import StageSpec
from inference.verifier import prompt_scores
from tests.inference.test_engines import needs_avx2
from tests.support.heads import qwen_with_mtp
from tests.support.toys import Rig, toy_stages

CONTEXT = random.Random(0).choices(range(10), k=150)


def scored(rig, *prompts, logprobs=1, **sampling):
    """Returns each prompt's scores by position, and the number of tokens that came from the cache."""
    ids = [rig.submit(prompt, 2, logprobs=logprobs, score_prompt=True, **sampling) for prompt in prompts]
    rig.run()
    outputs = [rig.outputs[sequence] for sequence in ids]
    scores = [{score.position: score for output in each for score in output.scores} for each in outputs]
    return scores, sum(output.cached for each in outputs for output in each)


def uncached(verifier):
    verifier.runner.prefix_cache = False
    return Rig(None, verifier, "autoregressive")


@needs_avx2
@pytest.mark.parametrize("recurrent", [False, True])
def test_a_shared_context_is_read_once_and_no_bit_changes(recurrent, tiny, tmp_path):
    model = qwen_with_mtp(tmp_path)[0] if recurrent else tiny.verify
    spec = check_pair(StageSpec("lookup"), StageSpec(model, device="cpu", kv_memory_mb=64)).verify
    rig, reference = Rig(None, load_verifier(spec), "autoregressive"), uncached(load_verifier(spec))
    cached = []
    for prompt in ([*CONTEXT, 11], [*CONTEXT, 12, 3], [*CONTEXT, 11], CONTEXT[:64], [*CONTEXT[:64], 13]):
        scores, count = scored(rig, prompt)
        assert scores == scored(reference, prompt)[0] and list(scores[0]) == list(range(1, len(prompt) + 2))
        cached.append(count)
    # The cache has the context's four whole blocks. Inside one, it gives all shared tokens but the last,
    # whose logits score the first token that differs.
    assert cached[:3] == [0, 128, 128] and (recurrent or cached[3:] == [63, 63])


def test_scores_are_shared_only_where_they_are_the_same_and_may_be_seen():
    rig = Rig(None, toy_stages(blocks=512)[1], "autoregressive")
    rig.generate([CONTEXT], 1)  # Its KV is cached, but it has no scores.
    assert scored(rig, CONTEXT)[1] == 0 < scored(rig, CONTEXT)[1]
    assert scored(rig, CONTEXT, logprobs=2)[1] == scored(rig, CONTEXT, cache_salt=b"other")[1] == 0


@pytest.mark.parametrize("seed", range(8))
def test_batches_with_little_kv_and_a_small_trie_lose_no_score(seed, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr(prompt_scores, "_CAPACITY", rng.choice([300, 2000, 2**18]))
    rig = Rig(*toy_stages(blocks=rng.choice([50, 100, 1000])))
    reference = uncached(toy_stages(blocks=1000)[1])
    for _ in range(4):
        prompts = [
            CONTEXT[: rng.choice([1, 40, 41, 150])] + rng.choices(range(3), k=rng.randrange(6))
            for _ in range(4)
        ]
        assert scored(rig, *prompts)[0] == scored(reference, *prompts)[0]
