"""`tandem distill`: teaching, training, resuming, and serving the draft."""

import json
import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch.utils._python_dispatch import TorchDispatchMode

from cluster.advice import distilled_advice
from cluster.cli.distill import forecast
from inference.distill import teacher, trainer
from inference.distill.run import DistillationRun, StudentSizes
from inference.distill.student import ROPE_THETA, WINDOW, Student
from inference.engines.interface import Chunk
from inference.loading import load_drafter, load_verifier
from inference.models.distilled import CONFIG, VERSION, DraftConfig
from inference.models.errors import ModelError
from inference.models.sources.locate import locate
from inference.models.sources.resolve import open_weights
from inference.models.tokenizer import load_tokenizer, tokenizer_fingerprint
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.support.families import FAMILIES, family_model
from tests.support.gguf_files import random_gguf
from tests.support.models import assert_greedy, byte_tokenizer, random_model, reference, save
from tests.support.toys import Rig

DESIGN = StudentSizes(layers=1, ffn=128, vocabulary=200)


def quiet(seconds, text):
    pass


def session_for(model, out):
    return DistillationRun(check_pair(StageSpec("lookup"), StageSpec(model)), model, out, seed=0)


@pytest.fixture(scope="module")
def distilled(tiny, tmp_path_factory):
    session = session_for(tiny.verify, tmp_path_factory.mktemp("distilled"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("inference.distill.run.SHARD", 256)
        patch.setattr(teacher, "PROMPT_TOKENS", 8)
        patch.setattr(teacher, "ANSWER_TOKENS", 48)
        patch.setattr(trainer, "BATCH_TOKENS", 1024)
        session.teach(0, [], quiet)
        return session, session.train(0, DESIGN, quiet, steps=120)


def test_held_out_acceptance_rises(distilled):
    session, record = distilled
    assert record[-1] > record[0] + 0.1
    held, rest = session.split()
    assert not {e.tokens.tobytes() for e in held} & {e.tokens.tobytes() for e in rest}


def test_the_result_is_served_exactly(distilled, tiny):
    pair = check_pair(StageSpec(str(distilled[0].out)), StageSpec(tiny.verify))
    drafter = load_drafter(pair.draft)
    drafter.copy = False
    rig = Rig(drafter, load_verifier(pair.verify), "fixed-length", length=1)
    prompts = [DistillationRun.prompt_of(example).tolist() for example in distilled[0].split()[0]]
    for prompt, output in zip(prompts, rig.generate(prompts, 32), strict=True):
        assert_greedy(reference(tiny.verify), prompt, output)
    served = rig.total("accepted") / (rig.total("accepted") + rig.total("rejected"))
    assert served == pytest.approx(distilled[1][-1], abs=0.08)
    assert len(rig.generate(prompts[:1], 20, temperature=1.0, presence_penalty=1.0)[0]) == 20
    assert forecast(StageSpec(tiny.verify), pair.draft.model, prompts[:4])["acceptance_with_lookup"] > 0.05


def test_a_run_resumes_where_it_stopped(distilled, tiny, tmp_path):
    shutil.copytree(distilled[0].out, tmp_path / "again")
    session, said = session_for(tiny.verify, tmp_path / "again"), []
    session.teach(0, [], lambda *_: said.append("teaching"))
    record = session.train(0, DESIGN, lambda _, text: said.append(text.split(",")[0]), steps=122)
    assert said == ["step 121", "step 122"]
    assert record[:-1] == distilled[1]


def test_given_prompts_are_the_ones_answered(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(teacher, "ANSWER_TOKENS", 4)
    session = session_for(tiny.verify, tmp_path)
    session.teach(0, ["one", "two"], quiet)
    asked = {
        session.tokenizer.decode(DistillationRun.prompt_of(example)).split("[assistant")[0]
        for example in session.examples
    }
    assert asked == {"<s>[user]one", "<s>[user]two"}


def test_few_prompts_answered_many_times_leave_most_to_train_on(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(teacher, "ANSWER_TOKENS", 2)
    monkeypatch.setattr("inference.distill.run.SHARD", 400)
    session = session_for(tiny.verify, tmp_path)
    session.teach(0, list("abcdefghi"), quiet)
    held, rest = session.split()
    assert held and len(rest) > 250


def test_a_cpu_without_bfloat16_multiplies_nothing_in_it(tiny, tmp_path, monkeypatch):
    dtypes = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.addmm):
                dtypes.add(args[-1].dtype)
            return function(*args, **kwargs or {})

    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    session = session_for(tiny.verify, tmp_path)
    session.teach(0, [], quiet)
    with Watch():
        session.train(1, DESIGN, quiet, steps=1)
    assert dtypes == {torch.float32}


def test_the_draft_is_as_readable_as_its_config(distilled):
    out = distilled[0].out
    assert (out / "model.safetensors").stat().st_mode == (out / CONFIG).stat().st_mode


def test_a_gguf_file_teaches_a_draft_that_knows_its_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(teacher, "PROMPT_TOKENS", 4)
    monkeypatch.setattr(teacher, "ANSWER_TOKENS", 4)
    file, other, out = str(tmp_path / "a.gguf"), str(tmp_path / "b.gguf"), tmp_path / "draft"
    random_gguf(file, types=["Q4_K", "Q6_K"])
    random_gguf(other)
    session = session_for(file, out)
    session.teach(0, [], quiet)
    session.train(0, DESIGN, quiet, steps=2)
    pair = check_pair(StageSpec(str(out)), StageSpec(file))
    verifier = load_verifier(pair.verify)
    drafted = Rig(load_drafter(pair.draft), verifier, "fixed-length", length=2).generate([[1, 2]], 20)
    assert drafted == Rig(None, verifier, "autoregressive").generate([[1, 2]], 20)
    assert (
        distilled_advice(pair)
        is distilled_advice(check_pair(StageSpec(str(out)), StageSpec(str(locate(file)))))
        is None
    )
    assert "whose weights differ" in distilled_advice(check_pair(StageSpec(str(out)), StageSpec(other)))


def test_mismatches_are_refused(distilled, tiny, tmp_path):
    out = distilled[0].out
    with pytest.raises(ModelError, match=f"made for {tiny.verify}, which has other sizes"):
        check_pair(StageSpec(str(out)), StageSpec(save(random_model(), tmp_path / "narrow")))
    other = save(random_model(head_dim=32), tmp_path / "other", byte_tokenizer(["cat"]))
    with pytest.raises(ModelError, match="tokenizer"):
        check_pair(StageSpec(str(out)), StageSpec(other))
    with pytest.raises(ModelError, match="another model"):
        session_for(tiny.draft, out)
    with pytest.raises(ModelError, match="no checkpoint"):
        session_for(tiny.verify, tmp_path)
    (tmp_path / CONFIG).write_text(json.dumps({"version": 2}))
    with pytest.raises(ModelError, match="format version 2"):
        check_pair(StageSpec(str(tmp_path)), StageSpec(tiny.verify))


def test_the_shipped_draft_is_small():
    assert 1e6 < sum(file.stat().st_size for file in locate("default-draft").iterdir()) <= 15e6


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_can_be_distilled_and_its_draft_served(name, tmp_path, monkeypatch):
    model = family_model(name)
    folder = save(model, tmp_path / "model")
    monkeypatch.setattr(teacher, "PROMPT_TOKENS", 8)
    monkeypatch.setattr(teacher, "ANSWER_TOKENS", 24)
    session = session_for(folder, tmp_path / "draft")
    session.teach(0, [], quiet)
    session.train(0, DESIGN, quiet, steps=15)
    pair = check_pair(StageSpec(str(session.out)), StageSpec(folder))
    drafter = load_drafter(pair.draft)
    drafter.copy = False
    rig = Rig(drafter, load_verifier(pair.verify), "fixed-length", length=1)
    prompts = [DistillationRun.prompt_of(example).tolist() for example in session.split()[1][:8]]
    for prompt, output in zip(prompts, rig.generate(prompts, 24), strict=True):
        assert_greedy(model, prompt, output)
    assert rig.total("accepted") + rig.total("rejected") > 50
    monkeypatch.setattr(torch, "manual_seed", lambda _, seed=torch.manual_seed: seed(1))
    other = save(family_model(name), tmp_path / "other")
    assert "whose weights differ" in distilled_advice(
        check_pair(StageSpec(str(session.out)), StageSpec(other))
    )


@pytest.mark.parametrize("name", ["qwen3", "gemma3", "gemma4", "qwen3_5"])
def test_a_draft_is_served_with_the_students_layers_whatever_the_verifiers_family(name, tmp_path):
    folder, out = tmp_path / "model", tmp_path / "draft"
    save(family_model(name) if name in FAMILIES else random_model(name, head_dim=32), folder)
    shape = check_pair(StageSpec("lookup"), StageSpec(str(folder))).verify.shape
    student = Student(shape, open_weights(folder, shape.tied), torch.arange(200), layers=2, ffn=128)
    out.mkdir()
    save_file(student.tensors(), out / "model.safetensors")
    fingerprint = tokenizer_fingerprint(load_tokenizer(name, folder))
    DraftConfig(VERSION, name, "", fingerprint, 2, 128, ROPE_THETA, WINDOW, 0.0, 0).save(out)

    pair = check_pair(StageSpec(str(out), dtype="float32", kv_memory_mb=8), StageSpec(str(folder)))
    tokens = list(range(20))
    served = load_drafter(pair.draft).runner.engine.forward([Chunk(tokens, 0, [0], len(tokens))])
    with torch.no_grad():
        hidden = student.model(inputs_embeds=student.embedding[tokens][None]).last_hidden_state[0]
    np.testing.assert_allclose(served, hidden @ student.head.T, atol=0.02)
