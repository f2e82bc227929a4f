"""The default model, against transformers in fp32."""

from typing import get_args

import pytest
from transformers import AutoTokenizer

from inference.cache.model_runner import ModelRunner
from inference.drafter.drafter import Drafter
from inference.loading import load_drafter, load_verifier
from inference.models.sources.locate import locate
from inference.models.sources.resolve import DEFAULT_DRAFT, DEFAULT_MODEL
from inference.pair import check_pair
from inference.spec import StageSpec
from policies.names import PolicyName
from tests.inference.test_engines import needs_avx2
from tests.support.models import assert_greedy, reference
from tests.support.toys import Rig, ToyEngine, chaotic

TOKENS = 20


@pytest.fixture(scope="module")
def verifier():
    return load_verifier(check_pair(StageSpec("lookup"), StageSpec(DEFAULT_MODEL)).verify)


@pytest.fixture(scope="module")
def prompts():
    tokenizer = AutoTokenizer.from_pretrained(locate(DEFAULT_MODEL))
    texts = ("Why is the sky blue?", "Repeat after me: one two three, one two three.", "Write a C loop.")
    chats = ([{"role": "user", "content": text}] for text in texts)
    return [tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"] for chat in chats]


@pytest.fixture(scope="module")
def expected(verifier, prompts):
    """Returns each prompt's answer from plain decoding alone, after checking it against transformers."""
    model = reference(locate(DEFAULT_MODEL))
    outputs = [Rig(None, verifier, "autoregressive").generate([prompt], TOKENS)[0] for prompt in prompts]
    for prompt, output in zip(prompts, outputs, strict=True):
        assert_greedy(model, prompt, output, tie=0.02)
    return outputs


@pytest.fixture(scope="module", params=[DEFAULT_MODEL, DEFAULT_DRAFT, "lookup", "bad"])
def drafter(request):
    if request.param == "bad":
        return request.param, Drafter(ModelRunner(ToyEngine(chaotic)), 12, copy=False)
    return request.param, load_drafter(check_pair(StageSpec(request.param), StageSpec(DEFAULT_MODEL)).draft)


@pytest.mark.parametrize("length", range(9))
def test_greedy_text_is_the_same_with_any_draft(drafter, length, verifier, prompts, expected):
    name, stage = drafter
    rig = Rig(stage, verifier, "fixed-length", length=length)
    assert rig.generate(prompts, TOKENS) == expected
    assert rig.generate([prompts[length % 3]], TOKENS) == [expected[length % 3]]
    accepted, rejected = rig.total("accepted"), rig.total("rejected")
    assert (accepted + rejected > 0) == (length > 0)
    if length and name in (DEFAULT_MODEL, "bad"):
        assert (accepted > rejected) == (name == DEFAULT_MODEL)


def test_greedy_text_is_the_same_under_the_adaptive_policy(drafter, verifier, prompts, expected):
    assert Rig(drafter[1], verifier).generate(prompts, TOKENS) == expected


@needs_avx2
@pytest.mark.parametrize("sampling", [{}, {"temperature": 0.8, "seed": 3}], ids=["greedy", "seeded"])
def test_the_model_in_int4_has_one_text_under_every_policy(sampling, prompts):
    pair = check_pair(StageSpec(DEFAULT_DRAFT), StageSpec(DEFAULT_MODEL, dtype="int4"))
    drafter, verifier = load_drafter(pair.draft), load_verifier(pair.verify)
    assert "int4" in verifier.runner.engine.description
    alone = [Rig(None, verifier, "autoregressive").generate([p], TOKENS, **sampling)[0] for p in prompts]
    for policy in set(get_args(PolicyName)) - {"autoregressive"}:
        rig = Rig(drafter, verifier, policy, **{"length": 4} if policy == "fixed-length" else {})
        assert rig.generate(prompts, TOKENS, **sampling) == alone
        assert rig.total("accepted") > 0
