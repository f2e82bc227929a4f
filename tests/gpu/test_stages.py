"""Drafts, heads and a split model, through the real stages on the device."""

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from inference.engines.interface import Chunk
from inference.loading import load_drafter, load_engine, load_verifier
from inference.loading_heads import load_head
from inference.sampler import torch_sampler
from protocol.messages import DraftCall, DraftSequence, Sampling
from tests.gpu.device import DEVICE, ON_GPU, checked_pair, half_type, on_path, reference_logits
from tests.support.families import family_model
from tests.support.heads import Watched, gemma_with_assistant, qwen_with_mtp
from tests.support.layers import PROMPTS, rig_for, split
from tests.support.models import reference, save
from tests.support.toys import Rig

TOKENS = PROMPTS[0][:150]


def assert_greedy(folder, prompt, output, tie):
    logits = reference_logits(folder, "float32", prompt + output)[len(prompt) - 1 : -1]
    assert len(output) > 0
    assert (logits.max(1) - logits[range(len(output)), output]).max() <= tie * logits.std()


@pytest.mark.parametrize("bits", [16, 32])
def test_drafted_text_is_transformers(tiny, path, bits):
    pair = checked_pair(tiny.verify, tiny.draft, "float32" if bits == 32 else half_type(path))
    with on_path(path):
        rig = Rig(load_drafter(pair.draft), load_verifier(pair.verify))
    for prompt, output in zip(PROMPTS, rig.generate(PROMPTS, 40), strict=True):
        assert_greedy(tiny.verify, prompt, output, tie=1e-3 if bits == 32 else 0.3)
    assert rig.total("accepted") > 40 and rig.total("rejected") > 10


@pytest.mark.cuda
@pytest.mark.parametrize(
    "sampling", [{}, {"temperature": 0.8, "top_p": 0.95, "seed": 1}], ids=["greedy", "seeded"]
)
def test_drafts_and_other_requests_change_no_bit_of_an_answer(tiny, sampling):
    pair = checked_pair(tiny.verify, tiny.draft, "bfloat16", prefix_cache=False)
    drafter, verifier = load_drafter(pair.draft), load_verifier(pair.verify)
    assert "Triton" in verifier.runner.engine.description  # It is the default.

    def answers(policy, batches):
        rig = Rig(drafter, verifier, policy)
        tokens = [rig.generate(batch, 200, logprobs=2, **sampling) for batch in batches]
        scores = [
            [score for output in outputs for score in output.scores][:200] for outputs in rig.outputs.values()
        ]
        return tree_leaves(tokens), scores, rig.total("accepted")

    *drafted, accepted = answers("adaptive", [PROMPTS])
    *alone, _ = answers("autoregressive", [[prompt] for prompt in PROMPTS])
    assert drafted == alone and accepted > 200


@pytest.mark.parametrize("bits", [16, 32])
@pytest.mark.parametrize("kind", ["mtp", "assistant"])
def test_a_heads_logits_at_each_depth_are_the_references(kind, bits, path, tmp_path):
    if kind == "mtp":
        (verify, expected), head = qwen_with_mtp(tmp_path), "mtp"
    else:
        verify, head, expected = gemma_with_assistant(tmp_path)
    spec = checked_pair(verify, head, "float32" if bits == 32 else half_type(path)).verify
    with on_path(path):
        verifier = load_verifier(spec)
        drafter = load_head(spec, verifier)
    assert path in drafter.runner.engine.description
    errors = []
    for _, history, draft, logits in Watched(drafter, verifier).situations(TOKENS):
        errors.append((logits - expected(history, draft)).std() / logits.std())
        if bits == 16 and len(errors) == 1:  # The later situations rely on the outcome of every close choice.
            break
    assert max(errors) < (1e-3 if bits == 32 else 0.15), errors


def test_the_hidden_states_for_a_trained_head_are_transformers(tiny, path):
    with on_path(path):
        engine = load_engine(checked_pair(tiny.verify).verify, hidden_states=True)
    engine.forward([Chunk(TOKENS[:20], 0, [1], 1)])
    with torch.no_grad():
        expected = reference(tiny.verify).model(torch.tensor([TOKENS[:20]])).last_hidden_state[0]
    np.testing.assert_allclose(engine.read_hidden(np.arange(32, 52)), expected, atol=1e-3)


@pytest.mark.parametrize("name", ["gemma3", "qwen3_5_moe"])
def test_a_split_models_text_is_transformers(name, path, tmp_path):
    folder = save(family_model(name), tmp_path)
    with on_path(path), split(checked_pair(folder, context=1024).verify) as host:
        verifier = host.server.stage
        assert verifier.runner.engine.description == f"torch, {path}, {DEVICE}, float32, in 2 parts"
        outputs = rig_for(verifier).generate(PROMPTS, 12)
    for prompt, output in zip(PROMPTS, outputs, strict=True):
        assert_greedy(folder, prompt, output, tie=1e-3)


@pytest.mark.cuda
@pytest.mark.parametrize("name", ["gemma3", "qwen3_moe"])
def test_a_split_changes_no_bit_of_the_logits(name, tmp_path):
    spec = checked_pair(save(family_model(name), tmp_path), dtype="bfloat16", context=1024).verify
    chunks = [Chunk(TOKENS, 0, list(range(5)), len(TOKENS)), Chunk(TOKENS[:3], 0, [5], 1)]
    with split(spec) as host:
        in_parts = host.server.run_on_stage_thread(host.server.stage.runner.engine.forward, chunks)
    np.testing.assert_array_equal(in_parts, load_engine(spec).forward(chunks))


@pytest.mark.parametrize("sampling", [Sampling(), Sampling(0.8, top_p=0.9, seed=3)], ids=["greedy", "seeded"])
def test_a_chained_draft_makes_the_host_wait_only_once(tiny, path, sampling, monkeypatch):
    """The GPU is kept busy meanwhile. If the host had waited earlier, it would find the GPU free."""
    with on_path(path):
        drafter = load_drafter(checked_pair(tiny.verify, tiny.draft, half_type(path)).draft)
    assert drafter.capacity.chained == ON_GPU
    drafter.copy, drafter._model.chained = False, True
    blocker = torch.cuda.Event() if ON_GPU else None
    was_busy, to_host = [], torch_sampler.to_host

    def watched(tensor):
        was_busy.append(not (blocker and blocker.query()))
        return to_host(tensor)

    monkeypatch.setattr(torch_sampler, "to_host", watched)
    for first in (0, 2):  # The first call loads torch's kernels, which waits too.
        was_busy.clear()
        if blocker:
            torch.cuda._sleep(2**31)
            blocker.record()
        sequences = [DraftSequence(first + i, 0, [first, i], 2, 3 + i, sampling=sampling) for i in range(2)]
        reply = drafter.handle(DraftCall(sequences))
    assert [len(output.tokens) for output in reply.outputs] == [3, 4] and len(reply.passes) == 4
    assert was_busy == [True]
