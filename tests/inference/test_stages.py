import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from inference.drafter.drafter import Drafter
from inference.sampler import penalties
from protocol.messages import DraftCall, DraftSequence, DraftThresholds, Sampling, VerifyCall, VerifySequence
from tests.support.toys import Rig, chaotic, toy_stages


@given(st.lists(st.sampled_from([0, 1, 0xD800, 200_000]), min_size=1, max_size=45), st.integers(0, 9))
def test_lookup_finds_the_latest_longest_repeat(tokens, unsettled):
    repeats = [
        (size, end)
        for size in (*range(1, 9), 16, 32)
        for end in range(size, len(tokens))
        if tokens[end - size : end] == tokens[-size:]
    ]
    item = DraftSequence(0, 0, tokens, 1, 1, min(unsettled, len(tokens) - 1), Sampling())
    (output,) = Drafter(None).handle(DraftCall([item])).outputs
    assert output.tokens == ([tokens[max(repeats)[1]]] if repeats else [])


def test_lookup_reaches_the_start_of_a_long_history_that_has_outgrown_the_input_batch():
    drafter, start = Drafter(None), [70_001, 70_002, 70_003, 70_004]
    drafter.handle(DraftCall([DraftSequence(0, 0, start, 1, 0, sampling=Sampling())]))
    filler = np.random.default_rng(0).integers(50_000, size=60_000).tolist()
    assert (
        drafter.handle(DraftCall([DraftSequence(0, 4, filler + start[:2], 1, 2)])).outputs[0].tokens
        == start[2:]
    )


def test_a_stage_says_when_it_lacks_the_prefix():
    drafter, verifier = toy_stages()
    assert verifier.handle(VerifyCall([VerifySequence(4, 3, [1], 1)])).missing == [4]
    drafter.handle(DraftCall([DraftSequence(4, 0, [1, 2], 2, 1, sampling=Sampling())]))
    assert drafter.handle(DraftCall([DraftSequence(4, 9, [1], 1, 1)])).missing == [4]


def test_both_stages_reuse_a_finished_conversation():
    rig = Rig(*toy_stages(), "fixed-length", length=2)
    first = list(range(10)) * 4
    second = first + rig.generate([first], 20)[0] + [1, 2, 3]
    before = {name: stage.runner.engine.rows for name, stage in rig.stages.items()}
    assert rig.generate([second], 3) == Rig(*toy_stages()).generate([second], 3)
    assert rig.total("cached") == 56
    assert all(stage.runner.engine.rows - before[name] < 16 for name, stage in rig.stages.items())


def test_a_stage_that_is_overfilled_evicts_and_recomputes():
    _, verifier = toy_stages(blocks=4)
    scheduled = [VerifySequence(i, 0, [i] * 12, 12, sampling=Sampling()) for i in range(2)]
    first, _ = (verifier.handle(VerifyCall([item])).outputs[0].tokens for item in scheduled)
    again = verifier.handle(VerifyCall([VerifySequence(0, 13, [], 13)])).outputs[0]
    assert again.fresh > 1
    assert again.tokens == [chaotic([0] * 12 + first).argmax()]


@pytest.mark.parametrize("broken", ["draft", "verify"])
def test_a_request_that_makes_a_stage_raise_fails_alone(broken):
    def fragile(history):
        if history[0] == 11:
            raise RuntimeError("boom")
        return chaotic(history)

    rig = Rig(*toy_stages(**{broken: fragile}), "fixed-length", length=2)
    prompts = [[1], [11], [2]]
    expected = Rig(*toy_stages()).generate(prompts, 12)
    if broken == "verify":
        expected[1] = []
    assert rig.generate(prompts, 12) == expected
    assert rig.outputs[1][-1].error == ("RuntimeError: boom" if broken == "verify" else None)


def test_a_batch_that_fails_though_each_sequence_passes_is_reported(caplog):
    _, verifier = toy_stages()
    forward = verifier.runner.engine.forward
    verifier.runner.engine.forward = lambda chunks: forward(chunks) if len(chunks) == 1 else 1 / 0
    call = VerifyCall([VerifySequence(i, 0, [i], 1, sampling=Sampling()) for i in range(3)])
    replies = [verifier.handle(call) for _ in range(5)]
    assert all(reply.retried_singly and len(reply.outputs) == 3 for reply in replies)
    assert caplog.text.count("A batch of 3 sequences failed") == caplog.text.count("ZeroDivisionError") == 3
    assert not verifier.handle(VerifyCall(call.scheduled[:1])).retried_singly


def test_the_drafter_stops_where_it_is_unsure():
    def logits(history):
        return np.eye(12)[len(history)] * (20 if len(history) < 5 else 0.1)

    def drafted(sampling):
        call = DraftCall([DraftSequence(0, 0, [0, 1], 2, 8, sampling=sampling)], DraftThresholds(token=128))
        return toy_stages(draft=logits)[0].handle(call).outputs[0]

    assert drafted(Sampling()).tokens == [2, 3, 4, 5]
    # Under rejection sampling, a length that depended on the tokens drawn could bias the text.
    blind = drafted(Sampling(temperature=1.0))
    assert (len(blind.tokens), blind.confidences) == (8, b"")


@pytest.mark.parametrize("model_is_right", [True, False])
def test_the_drafter_learns_whether_to_trust_its_model_or_lookup(model_is_right):
    def cycle(history):
        return np.eye(12)[(history[-1] + 1) % 5] * 9

    def stubborn(history):
        return np.eye(12)[7] * 9

    stages = toy_stages(chaotic, chaotic) if model_is_right else toy_stages(cycle, stubborn)
    rig = Rig(*stages, "fixed-length", length=1)
    rig.generate([[0]], 300)
    assert sum(output.accepted for output in rig.outputs[0][-41:-1]) >= 38


@pytest.mark.parametrize(("history", "length"), [([0, 1, 2, 3, 0, 4], 2), ([0, 1, 2, 3] * 10, 12)])
def test_only_a_sure_copy_runs_on_where_the_model_has_stopped(history, length):
    drafter, _ = toy_stages(draft=lambda history: 9.0 * (np.arange(12) == (history[-1] + 1) % 4))
    item = DraftSequence(0, 0, history, len(history), 2, 0, Sampling())
    (output,) = drafter.handle(DraftCall([item], longest_copy=12)).outputs
    assert len(output.tokens) == length


def test_the_drafter_stops_once_a_pass_is_not_worth_it_to_all_drafts_together():
    def lengths(count):
        scheduled = [DraftSequence(i, 0, [0], 1, 6, sampling=Sampling()) for i in range(count)]
        drafter = toy_stages(draft=lambda history: np.eye(12)[len(history)] * np.log(44))[0]  # 0.8 sure
        return {
            len(output.tokens)
            for output in drafter.handle(DraftCall(scheduled, DraftThresholds(model=180))).outputs
        }

    assert (lengths(1), lengths(2)) == ({2}, {5})


@pytest.mark.parametrize(
    "sampling", [{}, {"temperature": 0.8, "seed": 3}, {"frequency_penalty": 0.3}], ids=str
)
def test_forks_save_rounds_and_change_neither_tokens_nor_scores(sampling):
    def run(forks):
        drafter, verifier = toy_stages(draft=lambda history: chaotic(history, error=1.2))
        engine = verifier.runner.engine
        engine.capacity = replace(engine.capacity, forks=forks)
        rig = Rig(drafter, verifier)
        (tokens,) = rig.generate([[1, 2]], 400, logprobs=2, **sampling)
        assert (engine.forks > 0) == forks
        assert rig.total("accepted") + rig.total("rejected") == engine.rows - len(rig.outputs[0]) - 1
        return tokens, [score for output in rig.outputs[0] for score in output.scores], len(rig.outputs[0])

    (*forked, fewer), (*plain, rounds) = run(True), run(False)
    assert forked == plain
    assert fewer < 0.85 * rounds


def test_lookup_alone_holds_no_kv_and_forgets_released_sequences():
    drafter = Drafter(None)
    reply = drafter.handle(DraftCall([DraftSequence(0, 0, [5, 6, 7, 5], 4, 4, sampling=Sampling())]))
    assert reply.outputs[0].tokens == [6, 7, 5, 6]
    drafter.release([0])
    assert not drafter.histories
    assert not drafter.input_batch.samplings


def test_a_pass_scores_only_so_many_rows_of_prompts():
    rig = Rig(*toy_stages(blocks=1024), "autoregressive")
    engine, output_rows = rig.stages["verify"].runner.engine, []
    forward = engine.forward
    engine.forward = lambda chunks: (
        output_rows.append(sum(chunk.outputs for chunk in chunks)) or forward(chunks)
    )
    rig.generate([[1] * 300, [2] * 300], 1, logprobs=0, score_prompt=True)
    assert max(output_rows) == 64
    assert [score.position for output in rig.outputs[1] for score in output.scores] == list(range(1, 301))


def python_calls(run):
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_filename))
    try:
        run()
    finally:
        sys.setprofile(None)
    return sum("/inference/" in file and "/tests/" not in file for file in calls)


def test_a_call_runs_as_many_python_functions_for_many_sequences_and_long_drafts_as_for_one():
    def counts(sequences, length):
        verifier, drafter = toy_stages(block_size=64)[1], Drafter(None)
        verifier.runner.engine.forward = lambda batch: np.zeros(
            (len(batch.rows.logits_indices), 12), np.float32
        )
        ids = range(sequences)
        verifier.handle(VerifyCall([VerifySequence(i, 0, [0], 1, sampling=Sampling()) for i in ids]))
        drafter.handle(DraftCall([DraftSequence(i, 0, [0, 0], 1, 1, sampling=Sampling()) for i in ids]))
        verify = VerifyCall([VerifySequence(i, 2, [], 1, [0] * length) for i in ids])
        draft = DraftCall([DraftSequence(i, 2, [0], 1, length) for i in ids])
        return python_calls(lambda: verifier.handle(verify)), python_calls(lambda: drafter.handle(draft))

    counts(1, 1)  # compiles
    assert counts(64, 8) == counts(1, 1)


def test_penalties_count_each_token_once_and_prepare_a_bias_once(monkeypatch):
    counted, prepared, settle, prepare = [], [], penalties.Penalties.settle, penalties.Penalties.__init__
    monkeypatch.setattr(
        penalties.Penalties,
        "settle",
        lambda self, text, start: counted.append(len(text) - start) or settle(self, text, start),
    )
    monkeypatch.setattr(
        penalties.Penalties, "__init__", lambda *arguments: prepared.append(1) or prepare(*arguments)
    )
    rig = Rig(*toy_stages(blocks=2048), "fixed-length", length=3)
    for request in range(9):
        rig.submit([request] * 100, 200, repetition_penalty=1.1, logit_bias={request: 1.0})
    rig.run()
    assert len(prepared) == 2 * 9 and 9 * 290 < sum(counted) / 2 <= 9 * 300


def test_the_input_batch_keeps_every_history_as_it_grows_both_ways():
    drafter, texts = Drafter(None), [list(range(sequence, 100 * sequence + 1)) for sequence in range(30)]
    for sequence, text in enumerate(texts):
        drafter.handle(DraftCall([DraftSequence(sequence, 0, text, 1, 0, sampling=Sampling())]))
    assert [history.tokens for history in drafter.histories.values()] == texts
    reply = drafter.handle(
        DraftCall(
            [DraftSequence(sequence, len(texts[sequence]), [sequence], 1, 1) for sequence in range(1, 30)]
        )
    )
    assert [output.tokens for output in reply.outputs] == [[sequence + 1] for sequence in range(1, 30)]
