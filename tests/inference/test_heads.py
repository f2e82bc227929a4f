"""Draft heads. A faulty head would still leave the text exact, so these tests compare its logits too.

`test_real_heads.py` holds the MTP layer to llama.cpp, in files from its converter.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs

from cluster.settings.schema import SettingsError
from inference.distill import teacher, trainer
from inference.distill.evaluation import first_token_acceptance
from inference.distill.run import DistillationRun, StudentSizes
from inference.loading import load_drafter
from inference.models.distilled import HEAD_CONFIG
from inference.models.errors import ModelError
from inference.models.heads.registry import open_head
from inference.models.sources.resolve import open_weights
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.inference.test_engines import PATHS, TOKENS, needs_avx2
from tests.support.checks import check
from tests.support.families import FULL, RECURRENT, family_gguf, family_model
from tests.support.heads import Watched, gemma_with_assistant, load_both, qwen_with_mtp, without_mtp_weights
from tests.support.models import assert_greedy, reference
from tests.support.toys import Rig

PROMPTS = [TOKENS[0], TOKENS[0][:100] + TOKENS[1][:9], TOKENS[2][:1], TOKENS[2][:40]]
QUICK = "tuned" if not needs_avx2.args[0] else "portable"


@pytest.fixture(scope="module")
def trained(tiny, tmp_path_factory):
    pair = check_pair(StageSpec("lookup"), StageSpec(tiny.verify))
    session = DistillationRun(pair, tiny.verify, tmp_path_factory.mktemp("head"), seed=0, head=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("inference.distill.run.SHARD", 256)
        patch.setattr(teacher, "PROMPT_TOKENS", 8)
        patch.setattr(teacher, "ANSWER_TOKENS", 48)
        patch.setattr(trainer, "BATCH_TOKENS", 1024)
        session.teach(0, [], lambda *_: None)
        return session, session.train(0, StudentSizes(1, 128, 200), lambda *_: None, steps=120)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Maps each family to its verifier, its head, and a function for the head's reference logits."""
    by_family = {}
    for family in ("qwen3_5", "qwen3_5_moe"):
        folder, logits = qwen_with_mtp(tmp_path_factory.mktemp(family), family)
        by_family[family] = folder, "mtp", logits
    for family in ("gemma4", "gemma4, shared KV, layer inputs"):
        by_family[family] = gemma_with_assistant(tmp_path_factory.mktemp("gemma"), family)
    return by_family


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("kind", ["qwen3_5", "qwen3_5_moe", "gemma4", "gemma4, shared KV, layer inputs"])
def test_logits_at_each_depth_are_the_references(models, kind, path):
    verify, head, expected = models[kind]
    errors = {
        name: float(np.abs(logits - expected(history, draft)).max() / logits.std())
        for name, history, draft, logits in Watched(*load_both(verify, head, path, "float32")).situations(
            TOKENS[0]
        )
    }
    assert len(errors) >= 5 and max(errors.values()) < 2e-3, errors


@needs_avx2
@pytest.mark.parametrize("kind", ["qwen3_5", "gemma4"])
def test_a_quantised_head_is_near_the_reference(models, kind):
    verify, head, expected = models[kind]
    drafter, verifier = load_both(verify, head, "tuned", dtype="int8")
    assert drafter.runner.engine.description.endswith("int8")
    for name, history, draft, logits in Watched(drafter, verifier).situations(TOKENS[0]):
        assert (logits - expected(history, draft)).std() < 0.15 * logits.std(), name


@needs_avx2
@pytest.mark.parametrize("dtype", ["auto", "int8"])
def test_an_mtp_layer_holds_no_output_layer_of_its_own(models, dtype):
    drafter, verifier = load_both(models["qwen3_5"][0], "mtp", "tuned", dtype=dtype)
    assert drafter.runner.engine._output is verifier.runner.engine._output


def rig_for(drafter, verifier, policy="adaptive", **options):
    return Rig(drafter, verifier, policy, speedup=1.01, **options)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("kind", ["qwen3_5", "gemma4"])
def test_the_text_is_the_verifiers_through_preemption_and_a_restart(models, kind, path):
    verify, head, _ = models[kind]
    drafter, verifier = load_both(verify, head, path)
    drafter.copy, engine = False, verifier.runner.engine
    engine.capacity = structs.replace(engine.capacity, blocks=14)
    rig = rig_for(drafter, verifier, length=3)
    ids = [rig.submit(prompt, 60) for prompt in PROMPTS * 2]
    rig.run(until=lambda: len(rig.tokens(ids[0])) > 20)
    for name in ("verify", "draft"):
        rig.lose(name)
        rig.connect(name)
    rig.run()
    model = reference(verify)
    for prompt, sequence in zip(PROMPTS * 2, ids, strict=True):
        assert_greedy(model, prompt, rig.tokens(sequence))
    assert rig.total("rejected") > 500 and rig.preempted and not any(beside for _, _, beside in rig.calls)


@pytest.mark.parametrize("policy", ["adaptive", "fixed-length", "paper"])
def test_a_seeded_answer_is_the_same_with_a_trained_head(trained, tiny, policy):
    def answers(policy):
        rig = rig_for(*load_both(tiny.verify, str(trained[0].out), QUICK), policy)
        return rig.generate(PROMPTS, 40, temperature=0.7, seed=3, presence_penalty=0.5), rig.total("accepted")

    drafted, accepted = answers(policy)
    assert drafted == answers("autoregressive")[0] and accepted > 5


@pytest.mark.parametrize("path", PATHS)
def test_a_trained_head_is_served_as_it_was_trained(trained, tiny, path):
    session, record = trained
    prompts = [DistillationRun.prompt_of(example).tolist() for example in session.split()[0]]
    served = first_token_acceptance(*load_both(tiny.verify, str(session.out), path), prompts, [], 32)
    assert record[-1] > record[0] + 0.15 and served == pytest.approx(record[-1], abs=0.08)


def test_a_head_drafts_the_same_when_its_passes_are_chained_as_on_a_gpu(models):
    def drafts(kind, chained):
        watched = Watched(*load_both(*models[kind][:2], "portable"))
        watched.drafter._model.chained = chained
        return [draft for _, _, draft, _ in watched.situations(TOKENS[0])]

    for kind in ("qwen3_5", "gemma4"):
        assert drafts(kind, chained=True) == drafts(kind, chained=False)


@pytest.mark.parametrize(("head_is", "chosen"), [("wrong", "far"), ("right", "draft")])
def test_the_planner_chooses_between_a_head_and_another_machine(trained, tiny, head_is, chosen):
    rig = rig_for(*load_both(tiny.verify, str(trained[0].out), QUICK))
    if head_is == "wrong":
        rig.stages["draft"]._model._tokens[:] = 0
    remote = load_drafter(check_pair(StageSpec(tiny.draft), StageSpec(tiny.verify)).draft)
    rig.join("far", remote, slowness=1 if head_is == "wrong" else 50)
    [output] = rig.generate(PROMPTS[:1], 600)
    assert_greedy(reference(tiny.verify), PROMPTS[0], output)
    assert [drafter.name for drafter in rig.scheduler.state.active_drafters] == [chosen]


def test_a_guest_that_claims_to_be_a_head_is_not_taken_for_one(tiny):
    pair = check_pair(StageSpec(tiny.draft), StageSpec(tiny.verify))
    rig, guest = Rig(load_drafter(pair.draft), None), load_drafter(pair.draft)
    guest.runner.engine.capacity = structs.replace(guest.runner.engine.capacity, hosted=True)
    rig.join("guest", guest)
    assert not rig.scheduler.state.own_drafter.is_head


def chosen(verify, **settings):
    """Returns the draft and the verifier's head that these settings lead to. `__` stands for a dot."""
    _, pair = check({"verify.model": verify} | {k.replace("__", "."): v for k, v in settings.items()})
    return pair.draft.model, pair.verify.head and pair.verify.head.model


def test_a_model_gets_its_own_layers_unless_told_otherwise(models, tiny, tmp_path):
    qwen, (gemma, assistant, _) = models["qwen3_5"][0], models["gemma4"]
    assert chosen(qwen) == chosen(qwen, draft__model="auto") == ("mtp", "mtp")
    assert chosen(qwen, draft__model="lookup") == chosen(qwen, verify__head=False) == ("lookup", None)
    assert chosen(qwen, policy="autoregressive") == ("lookup", None)
    assert chosen(qwen, draft__model=tiny.draft) == (tiny.draft, None)
    assert chosen(qwen, draft__model=tiny.draft, guests__invite=True) == (tiny.draft, "mtp")
    assert chosen(gemma, draft__model=assistant) == chosen(gemma, verify__head=assistant) == (assistant,) * 2
    fine_tune = shutil.copytree(qwen, tmp_path / "fine-tune")
    without_mtp_weights(fine_tune)
    assert chosen(str(fine_tune)) == ("lookup", None)


def mtp_gguf(path):
    """Writes a GGUF file whose last block is an MTP layer."""
    model = family_model("qwen3_5", num_hidden_layers=3, layer_types=[RECURRENT, FULL, FULL])
    shapes = {"eh_proj": (64, 128), "enorm": (64,), "hnorm": (64,)}
    nextn = {f"blk.2.nextn.{name}.weight": np.ones(shape, np.float32) for name, shape in shapes.items()}
    return family_gguf(path, model, keys={"nextn_predict_layers": 1}, tensors=nextn)


def test_the_layers_are_found_in_a_gguf_file_or_beside_it(tmp_path):
    model = family_model("qwen3_5", num_hidden_layers=2, layer_types=[RECURRENT, FULL])
    plain = family_gguf(tmp_path / "Qwen-4B-Q4.gguf", model)
    mtp_gguf(tmp_path / "mtp-Other.gguf")
    assert chosen(plain) == ("lookup", None)
    beside = [mtp_gguf(tmp_path / f"mtp-Qwen-4B-{kind}.gguf") for kind in ("F16", "Q4")]
    assert chosen(plain) == chosen(mtp_gguf(tmp_path / "whole.gguf")) == ("mtp", "mtp")
    for head, file in (("mtp", beside[1]), (beside[0], beside[0])):
        assert open_head(head, plain, open_weights(Path(plain))).folder == Path(file)
        assert len(rig_for(*load_both(plain, head, QUICK), length=2).generate(PROMPTS[:1], 8)[0]) == 8


def test_what_can_not_work_is_refused_by_name(models, trained, tiny, tmp_path):
    qwen, (gemma, assistant, _), head = models["qwen3_5"][0], models["gemma4"], str(trained[0].out)
    newer = Path(shutil.copytree(head, tmp_path / "newer")) / HEAD_CONFIG
    newer.write_text(json.dumps(json.loads(newer.read_text()) | {"version": 2}))
    for verify, settings, reason in [
        (tiny.verify, {"draft__model": "mtp"}, "has no MTP layers"),
        (tiny.verify, {"draft__model": assistant}, "is the assistant of a Gemma 4"),
        (qwen, {"draft__model": head}, "was made for the tokenizer"),
        (tiny.verify, {"draft__model": str(newer.parent)}, "format version 2"),
        (assistant, {}, "can only draft"),
        (gemma, {"verify__head": tiny.draft}, "is no draft head"),
        (qwen, {"draft__model": "mtp", "verify__head": "off"}, "verify.head=off"),
        (qwen, {"draft__model": "mtp", "guests__invite": True}, "Set it as verify.head"),
    ]:
        with pytest.raises((ModelError, SettingsError), match=reason):
            chosen(verify, **settings)
    with pytest.raises(ModelError, match="vLLM does not hand over"):
        check_pair(StageSpec(head), StageSpec(tiny.verify, engine="vllm"))
    with pytest.raises(ModelError, match="holds a run with --head"):
        DistillationRun(trained[0].pair, tiny.verify, trained[0].out, seed=0)
