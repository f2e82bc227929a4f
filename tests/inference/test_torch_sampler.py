"""One contract for both samplers: on the host in numpy, and on the device in torch."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from deployments.api.tools.rules import alone, regex_rule
from inference.cache.model_runner import ModelRunner
from inference.drafter.drafter import Drafter
from inference.engines.device import DeviceEngine
from inference.sampler import torch_sampler
from inference.sampler.grammar import Constraint
from inference.verifier.verifier import Verifier
from protocol.messages import DraftCall, DraftSequence, Sampling
from tests.inference import test_sampling
from tests.inference.test_grammar import GRAMMARS
from tests.support.models import EOS, WIDTH
from tests.support.toys import Rig, ToyEngine, chaotic, toy_stages


class ToyOnDevice(DeviceEngine, ToyEngine):
    def _reduced(self, batch, reduce):
        if batch.device_tokens is not None:
            batch.rows.tokens[:] = batch.device_tokens
        logits = ToyEngine.forward(self, batch)
        return reduce(torch.from_numpy(logits if len(logits) else np.empty((0, 1), np.float32)))


def device_stages(verify, draft, width, chained=True):
    rng, engine = np.random.default_rng(0), ToyOnDevice(draft)
    engine.capacity = replace(engine.capacity, chained=chained)
    return Drafter(ModelRunner(engine), width, rng=rng), Verifier(ModelRunner(ToyOnDevice(verify)), rng)


SAMPLING = st.fixed_dictionaries(
    {"seed": st.integers(0, 2**64 - 1), "temperature": st.sampled_from([0.0, 0.7, 1.5])},
    optional={
        "top_p": st.sampled_from([0.0, 0.6, 0.95]),
        "top_k": st.sampled_from([1, 5, 1000]),
        "min_p": st.sampled_from([0.05, 1.0]),
        "presence_penalty": st.just(0.7),
        "frequency_penalty": st.just(-0.3),
        "repetition_penalty": st.just(1.4),
        "logit_bias": st.just({97: 3.0, 5: -100.0}),
        "logprobs": st.sampled_from([0, 3]),
        "score_prompt": st.booleans(),
        "grammar": st.just(alone(regex_rule("([a-e]{2}, )+"))),
        "min_tokens": st.just(4),
    },
)


@settings(max_examples=40)
@given(st.lists(SAMPLING, min_size=1, max_size=4))
def test_both_samplers_give_the_same_tokens_and_scores(requests):
    def run(stages):
        drafter, verifier = stages(lambda h: chaotic(h, WIDTH), lambda h: chaotic(h, WIDTH, 0.8), WIDTH)
        drafter.grammars = verifier.grammars = GRAMMARS
        rig = Rig(drafter, verifier)
        for index, fields in enumerate(requests):
            scores_prompt = fields.get("score_prompt", False) and "logprobs" in fields
            rig.submit([index, 7, 7], 20, **fields | {"end_tokens": [97, EOS], "score_prompt": scores_prompt})
        rig.run()
        scores = [
            [score for output in outputs for score in output.scores] for outputs in rig.outputs.values()
        ]
        kept = [score for request_scores in scores for score in request_scores if score.position < 23]
        listed = [(score.position, [token for token, _ in score.top]) for score in kept]
        values = [
            value for score in kept for value in (score.logprob, *(logprob for _, logprob in score.top))
        ]
        return list(map(rig.tokens, rig.outputs)), listed, values

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Constraint, "is_ready", lambda self, wait_s=0: True)
        (*ours, our_values), (*expected, values) = run(device_stages), run(toy_stages)
    assert ours == expected and all(len(tokens) == 20 for tokens in ours[0])
    assert our_values == pytest.approx(values, abs=1e-4)


def test_drafts_and_forks_are_accepted_on_the_device():
    rig = Rig(*device_stages(chaotic, lambda history: chaotic(history, error=1.2), 12))
    assert rig.generate([[1, 2]], 200) == Rig(*toy_stages(), "autoregressive").generate([[1, 2]], 200)
    assert rig.total("accepted") > 80 and rig.stages["verify"].runner.engine.forks > 20


def test_unseeded_output_follows_the_verifier_unless_the_residual_step_is_broken(monkeypatch):
    monkeypatch.setattr(test_sampling, "toy_stages", device_stages)
    monkeypatch.setattr(test_sampling, "DRAWS", 1000)
    assert test_sampling.fit(seeded=False) > 0.001
    test_sampling.break_the_residual_step(monkeypatch)
    assert test_sampling.fit(seeded=False) < 1e-4


def test_logits_that_are_not_finite_fail_only_a_request_that_reaches_them():
    def fragile(history):
        return chaotic(history) * (np.nan if 11 in history[:1] else 1)

    rig = Rig(*device_stages(fragile, chaotic, 12), length=2)
    assert list(map(len, rig.generate([[1], [11]], 9, temperature=1.0, top_p=0.9))) == [9, 0]
    assert "not finite" in rig.outputs[1][-1].error


@pytest.mark.parametrize("sampling", [Sampling(), Sampling(0.8, top_k=5, seed=3)], ids=["greedy", "seeded"])
def test_a_chained_call_reads_the_device_once_and_drafts_what_a_stepwise_one_does(sampling, monkeypatch):
    def drafted(chained):
        drafter = device_stages(chaotic, chaotic, 12, chained)[0]
        drafter.copy = False
        reads.clear()
        first = drafter.handle(
            DraftCall([DraftSequence(i, 0, [i, 1], 2, 5 - i, sampling=sampling) for i in range(4)])
        )
        # The second call goes on from two accepted tokens, whose KV the drafter has.
        scheduled = [DraftSequence(i, 4, [7], 1, 3) for i in range(4)]
        return first.outputs, drafter.handle(DraftCall(scheduled)).outputs, len(reads)

    reads, to_host = [], torch_sampler.to_host
    monkeypatch.setattr(torch_sampler, "to_host", lambda tensor: reads.append(1) or to_host(tensor))
    (*chained, few), (*stepwise, many) = drafted(True), drafted(False)
    assert chained == stepwise and (few, many) == (2, 5 + 3)
