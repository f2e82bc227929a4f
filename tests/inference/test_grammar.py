"""Masks under speculation: the text is what it would be without drafts, and follows the grammar."""

import json
import threading
from collections import Counter
from itertools import count, product
from types import SimpleNamespace

import jsonschema
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import chisquare

from deployments.api.tools.rules import alone, json_rule, regex_rule
from inference.drafter.drafter import Drafter
from inference.sampler import grammar
from inference.sampler.grammar import Constraint, GrammarError, Grammars
from protocol.messages import Request, Sampling
from tests.inference.test_sampling import break_the_residual_step
from tests.support.models import EOS, WIDTH, byte_tokenizer
from tests.support.toys import Rig, chaotic, toy_stages

GRAMMARS = Grammars(byte_tokenizer().backend_tokenizer.to_str, WIDTH, [EOS])
_CLOSING = np.isin(range(WIDTH), [*b'"]},', EOS]) * 3.0


def talkative(history, error=0.0):
    return chaotic(history, WIDTH, error) + _CLOSING


def rig_for(verify=talkative, draft=lambda history: talkative(history, 0.7), blocks=256, **options):
    drafter, verifier = toy_stages(verify, draft, WIDTH, blocks=blocks)
    drafter = drafter if draft else Drafter(None)
    drafter.grammars = verifier.grammars = GRAMMARS
    return Rig(drafter, verifier, **options)


@pytest.fixture(autouse=True)
def _compiled_at_once(monkeypatch, request):
    """Makes every grammar count as compiled, because the rig's simulated clock does not wait for that."""
    if "compiling" not in request.node.name:
        monkeypatch.setattr(Constraint, "is_ready", lambda self, wait_s=0: True)


_LEAVES = st.one_of(
    st.sampled_from(
        [{"type": "boolean"}, {"type": "null"}, {"type": "string", "pattern": "^[a-c]{2}-[0-9]$"}]
    ),
    st.builds(lambda most: {"type": "string", "maxLength": most}, st.integers(0, 6)),
    st.builds(lambda low: {"type": "integer", "minimum": low, "maximum": low + 40}, st.integers(-50, 50)),
    st.builds(
        lambda values: {"enum": values},
        st.lists(st.text(max_size=4) | st.integers(0, 9), min_size=1, max_size=3),
    ),
)


def _object(properties, required):
    required = list(properties)[:required]
    return {"type": "object", "properties": properties, "required": required, "additionalProperties": False}


def _array(items, least):
    return {"type": "array", "items": items, "minItems": least, "maxItems": 3}


SCHEMAS = st.recursive(
    _LEAVES,
    lambda inner: st.one_of(
        st.builds(_array, inner, st.integers(0, 2)),
        st.builds(
            _object, st.dictionaries(st.text('ab"é', max_size=3), inner, max_size=3), st.integers(0, 3)
        ),
        st.builds(lambda options: {"anyOf": options}, st.lists(inner, min_size=1, max_size=2)),
    ),
    max_leaves=5,
)


@settings(max_examples=60)
@given(
    SCHEMAS,
    st.sampled_from([{}, {"temperature": 1.0, "seed": 3, "top_k": 20}]),
    st.integers(0, 9),
    st.booleans(),
)
def test_every_answer_validates_and_is_the_same_with_drafts_preemption_and_restarts(
    schema, sampling, first, shared
):
    fields = sampling | {"grammar": alone(json_rule(schema))}
    plain = rig_for(policy="autoregressive")
    plain.submit([first], 400, [EOS], **fields)
    plain.run()
    *answer, end = plain.tokens(0)
    assert end == EOS
    jsonschema.validate(
        json.loads(byte_tokenizer().decode(answer, clean_up_tokenization_spaces=False)), schema
    )

    # Room for one sequence and a half, so that three preempt each other.
    rig = rig_for(blocks=3 * len(answer) // 8 + 3, speedup=1.9 if shared else None, longest_copy=32)
    ids = [rig.submit([first], 400, [EOS], **fields) for _ in range(3)]
    rig.run(until=lambda: len(rig.tokens(0)) > len(answer) // 2)
    for name in ("verify", "draft"):
        rig.flying.pop(name, None)
        rig.scheduler.lost(name)
        rig.connect(name)
    rig.run()
    assert [rig.tokens(i) for i in ids] == [[*answer, EOS]] * 3


def test_a_new_controller_goes_on_from_the_middle_of_an_answer():
    grammar = alone(regex_rule("[a-z]{9}-[0-9]{9}"))
    (whole,) = rig_for().generate([[1]], 19, grammar=grammar)
    rig = rig_for()
    rig.outputs[0] = []
    rig.scheduler.arrive(Request(0, [1, *whole[:7]], 12, Sampling(prompt_length=1, grammar=grammar)), 0)
    rig.run()
    assert rig.tokens(0) == whole[7:]


def fit(seeded):
    """Returns the p-value that outputs follow the verifier's distribution, masked at each step."""

    def logits(history, error=0.0):
        return 0.4 * chaotic(history, WIDTH, error)

    def allowed(output):
        return {b"": b"abc", b"a": b"ab"}.get(output, b"xy") if len(output) < 2 else b"01"

    rig, draws = rig_for(logits, lambda history: logits(history, 2.0), length=2, max_sequences=6), 1200
    grammar = alone(regex_rule("(a[ab]|[bc][xy])[01]"))
    ids = [
        rig.submit([1], 4, seed=i if seeded else None, temperature=1.0, grammar=grammar) for i in range(draws)
    ]
    rig.run()
    assert min(rig.total("accepted"), rig.total("rejected")) > draws / 5
    seen, expected = Counter(bytes(rig.tokens(i)[:3]) for i in ids), {}
    for output in map(bytes, product(b"abc", b"abxy", b"01")):
        steps = [(output[:depth], list(allowed(output[:depth])), output[depth]) for depth in range(3)]
        if all(token in options for _, options, token in steps):
            chances = (
                softmax(logits([1, *before])[options])[options.index(token)]
                for before, options, token in steps
            )
            expected[output] = draws * np.prod(list(chances))
    return chisquare([seen[output] for output in expected], list(expected.values())).pvalue


@pytest.mark.parametrize("seeded", [False, True], ids=["rejection", "coupled"])
def test_masked_sampling_keeps_its_distribution(seeded):
    assert fit(seeded) > 0.001


def test_that_test_fails_if_the_residual_step_is_broken(monkeypatch):
    break_the_residual_step(monkeypatch)
    assert fit(seeded=False) < 1e-6


@pytest.mark.parametrize("sampling", [{}, {"temperature": 1.0}], ids=["greedy", "drawn"])
@pytest.mark.parametrize("draft", [talkative, None], ids=["model", "lookup"])
def test_forced_tokens_are_drafts_that_cost_no_pass(draft, sampling):
    rig = rig_for(draft=draft, policy="fixed-length", length=8)
    (answer,) = rig.generate([[1]], 19, grammar=alone('"the quick brown fox"'), **sampling)
    assert bytes(answer) == b"the quick brown fox"
    assert (rig.total("accepted"), rig.total("rejected")) == (16, 0)
    assert not draft or rig.stages["draft"].runner.engine.rows < 3


def test_the_drafter_proposes_only_what_the_grammar_allows():
    rig = rig_for(draft=lambda history: -talkative(history), policy="fixed-length", length=4)
    rig.generate([[1]], 40, grammar=alone(regex_rule("[ab]{50}")))
    drafted = {
        token
        for name, call, _ in rig.calls
        if name == "verify"
        for item in call.scheduled
        for token in item.draft
    }
    assert drafted == set(b"ab")


def test_compiling_a_grammar_stalls_no_other_sequence():
    gate = threading.Event()
    rig = rig_for(policy="autoregressive")
    rig.stages["verify"].grammars = Grammars(
        lambda: gate.wait() and byte_tokenizer().backend_tokenizer.to_str(), WIDTH, [EOS]
    )
    waiting, free = rig.submit([1, 2, 3], 3, grammar=alone('"abc"')), rig.submit([1], 30)
    rig.run(until=lambda: len(rig.tokens(free)) == 30)
    assert not rig.outputs[waiting]
    gate.set()
    rig.run()
    assert bytes(rig.tokens(waiting)) == b"abc"


def test_slow_masks_share_one_budget_in_a_pass_and_every_sequence_gets_its_turn(monkeypatch):
    """Each reading of the clock is 60 ms after the last, so two masks use up a pass's budget."""
    clock, sampling = count(), {"grammar": alone(regex_rule("[a-z]{3}"))}
    expected = rig_for(policy="autoregressive").generate([[1]], 3, **sampling)[0]
    monkeypatch.setattr(grammar, "time", SimpleNamespace(thread_time=lambda: 0.06 * next(clock)))
    rig = rig_for(policy="autoregressive")
    bystander, slow = rig.submit([2], 40), [rig.submit([1], 3, **sampling) for _ in range(8)]
    written = []
    rig.run(until=lambda: written.append([len(rig.tokens(sequence)) for sequence in (bystander, *slow)]))
    steps = np.diff(written, axis=0)
    assert steps[:, 1:].sum(1).max() == 2 and all(steps[steps[:, 1:].any(1), 0] == 1)
    assert max(np.ptp(row[1:]) for row in written) == 1
    assert [rig.tokens(sequence) for sequence in slow] == [expected] * 8


@pytest.mark.parametrize("mask_s", [0.04, 0.15, 0.4])
def test_sequences_that_fail_after_the_budget_is_spent_still_end(mask_s, monkeypatch):
    clock, sampling = count(), {"grammar": alone(regex_rule("[a-z]{60}"))}
    monkeypatch.setattr(grammar, "time", SimpleNamespace(thread_time=lambda: mask_s * next(clock)))
    rig = rig_for(policy="autoregressive")
    bystander, slow = rig.submit([2], 100), [rig.submit([1], 60, **sampling) for _ in range(8)]
    rig.run(until=lambda: len(rig.tokens(bystander)) == 99)
    assert all("too slow" in rig.outputs[sequence][-1].error for sequence in slow)


def test_a_mask_that_fails_slowly_ends_its_sequence_in_that_pass(monkeypatch):
    def fail_slowly(constraint):
        constraint.total_s += 1
        raise GrammarError("It gave up.")

    monkeypatch.setattr(Constraint, "bitmask", fail_slowly)
    rig = rig_for(policy="autoregressive")
    bystander, failing = rig.submit([2], 9), rig.submit([1], 9, grammar=alone(regex_rule("[a-z]+")))
    rig.run(until=lambda: rig.tokens(bystander))
    assert rig.outputs[failing][-1].error.endswith("It gave up.")
