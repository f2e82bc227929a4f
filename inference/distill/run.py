"""One run of `tandem distill`: the teacher writes examples, and then the student learns from them."""

import json
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file, save

from inference.cache.recurrent import runner_for
from inference.distill.head_student import HeadStudent
from inference.distill.student import ROPE_THETA, WINDOW, Student, frequent_tokens
from inference.distill.teacher import AnyExample, Teacher, load_shard, save_shard
from inference.distill.trainer import FINE_TUNING_RATE, LEARNING_RATE, Trainer
from inference.engine_choice import resolve_device
from inference.loading import load_engine
from inference.models.distilled import (
    CONFIG,
    HEAD_CONFIG,
    VERSION,
    VOCABULARY,
    DraftConfig,
    check_sizes,
    model_fingerprint,
    read_draft_config,
)
from inference.models.errors import ModelError
from inference.models.sources.locate import locate
from inference.models.sources.resolve import open_weights, weights_path
from inference.models.tokenizer import load_tokenizer, tokenizer_fingerprint
from inference.pair import Pair

TEACHING_SHARE = 0.6  # the share of a run's time in which the teacher writes examples
SHARD = 32  # the number of examples in each saved file
_MAX_HELD_OUT = 64  # examples
_HELD_OUT_EVERY = 8  # one example in this many is held out
_CHECKPOINT_INTERVAL_S = 60.0
Report = Callable[[float, str], None]  # takes the seconds spent in all, and a line on what is going on


@dataclass(frozen=True)
class StudentSizes:
    """The sizes of a student that the user chooses. All others are the verifier's."""

    layers: int
    ffn: int
    vocabulary: int  # the number of tokens that the student can propose


def student_sizes_of(draft: Path, pair: Pair, head: bool = False) -> StudentSizes:
    """Returns the sizes of an existing draft or head. Raises ModelError if it does not fit the verifier."""
    config = read_draft_config(draft, HEAD_CONFIG if head else CONFIG)
    if not config:
        raise ModelError(f"{draft} is no {'head' if head else 'draft'} from `tandem distill`.")
    verify = pair.verify
    assert verify.shape
    check_sizes(draft, config, verify.model, verify.shape, verify.width)
    return StudentSizes(config.layers, config.ffn, open_weights(draft).height(VOCABULARY))


class DistillationRun:
    """One distillation run, which keeps its checkpoints in the folder `out` and resumes from them."""

    def __init__(self, pair: Pair, name: str, out: Path, seed: int, head: bool = False) -> None:
        """`name` is the verifier's name as the user gave it. With `head`, the student is a draft head."""
        self.pair = pair
        self.name = name
        self.out = out
        self.seed = seed
        self.head = head
        self.verifier_path = weights_path(pair.verify.model)
        self.checkpoint = out / "checkpoint"
        self.tokenizer = load_tokenizer(name, locate(pair.verify.model, weights=False))
        self.state = self._load_state()
        self.checkpoint.mkdir(parents=True, exist_ok=True)
        self._save_state()
        shards = sorted(self.checkpoint.glob("shard-*.npz"))
        self.examples = [example for shard in shards for example in load_shard(shard)]

    def _load_state(self) -> dict[str, Any]:
        """Returns the saved state, or that of a new run. Refuses a folder that holds anything else."""
        out = self.out
        fingerprint = model_fingerprint(self.verifier_path)
        file = self.checkpoint / "state.json"
        if not file.exists():
            if out.exists() and (not out.is_dir() or any(out.iterdir())):
                raise ModelError(f"{out} exists and holds no checkpoint to resume. Choose another --out.")
            state = {"version": VERSION, "model": fingerprint, "teaching_s": 0.0}
            if self.head:
                state["head"] = True
            return state
        saved: dict[str, Any] = json.loads(file.read_text())
        if (saved["version"], saved["model"]) != (VERSION, fingerprint):
            raise ModelError(f"{out} holds a run for another model or release. Choose another --out.")
        if saved.get("head", False) != self.head:
            raise ModelError(
                f"{out} holds a run {'without' if self.head else 'with'} --head. Choose another --out."
            )
        return saved

    def _save_state(self) -> None:
        partial = self.checkpoint / "state.partial"
        partial.write_text(json.dumps(self.state))
        partial.replace(self.checkpoint / "state.json")

    @property
    def teaching_s(self) -> float:
        """The seconds that the teacher has spent, including those before any resumption."""
        return float(self.state["teaching_s"])

    def split(self) -> tuple[list[AnyExample], list[AnyExample]]:
        """Returns the held-out examples and the training examples. No prompt is in both."""
        prompts = {self.prompt_of(example).tobytes() for example in self.examples}
        # With few prompts each is answered many times, and every eighth example could cover them all.
        held_out_count = min(math.ceil(len(prompts) / _HELD_OUT_EVERY), _MAX_HELD_OUT)
        held_out = self.examples[::_HELD_OUT_EVERY][:held_out_count]
        held_out_prompts = {self.prompt_of(example).tobytes() for example in held_out}
        training = [
            example for example in self.examples if self.prompt_of(example).tobytes() not in held_out_prompts
        ]
        if not training:
            raise ModelError("There are too few different prompts to hold some out. Give more.")
        return held_out, training

    @staticmethod
    def prompt_of(example: AnyExample) -> np.ndarray:
        """Returns an example's tokens up to the last one that the teacher did not write itself.

        If the teacher wrote every token but the first, the first eight count as the prompt.
        """
        rows_without_target = np.flatnonzero(example.probabilities[:, 0] == 0)
        if not len(rows_without_target):
            return example.tokens[:8]
        return example.tokens[: rows_without_target[-1] + 2]  # row i is about token i + 1

    def teach(self, seconds: float, prompts: Sequence[str], report: Report) -> None:
        """Has the teacher write at least one shard, and go on until it has spent `seconds` in all."""
        if self.examples and self.teaching_s >= seconds:
            return
        runner = runner_for(load_engine(self.pair.verify, hidden_states=self.head), prefix_cache=False)
        rng = np.random.default_rng([self.seed, len(self.examples)])
        source = Teacher(runner, self.tokenizer, self.pair.end_tokens, prompts, rng, self.head).examples()
        began = time.monotonic() - self.teaching_s
        while not self.examples or self.teaching_s < seconds:
            shard = list(islice(source, SHARD))
            save_shard(shard, self.checkpoint / f"shard-{len(self.examples):08d}.npz")
            self.examples += shard
            self.state["teaching_s"] = time.monotonic() - began
            self._save_state()
            report(self.teaching_s, f"the teacher has written {_token_count(self.examples):,} tokens")

    def _new_student(
        self, design: StudentSizes, examples: Sequence[AnyExample], start: Path | None
    ) -> Student:
        """Returns a student with random weights, or with the weights and vocabulary of the draft `start`."""
        spec = self.pair.verify
        assert spec.shape
        student_class = HeadStudent if self.head else Student
        teacher = open_weights(self.verifier_path, spec.shape.tied)
        if not start:
            vocabulary = frequent_tokens(examples, spec.width, design.vocabulary)
            return student_class(spec.shape, teacher, vocabulary, design.layers, design.ffn)
        tensors = load_file(start / "model.safetensors")
        vocabulary = tensors.pop(VOCABULARY).long()
        student = student_class(spec.shape, teacher, vocabulary, design.layers, design.ffn)
        student.load_state_dict(tensors)
        return student

    def _write_draft(
        self, student: Student, design: StudentSizes, acceptance: float, trained_tokens: int
    ) -> None:
        config_name = HEAD_CONFIG if self.head else CONFIG
        (self.out / config_name).unlink(missing_ok=True)  # so that no config ever describes other weights
        # safetensors' save_file would make the file unreadable to other users, such as the one who serves it.
        weights_file = self.out / "model.safetensors"
        weights_file.unlink(missing_ok=True)
        weights_file.write_bytes(save(student.tensors(), {"format": "pt"}))
        config = DraftConfig(
            version=VERSION,
            model=self.name,
            model_fingerprint=self.state["model"],
            tokenizer_fingerprint=tokenizer_fingerprint(self.tokenizer),
            layers=design.layers,
            ffn=design.ffn,
            rope_theta=ROPE_THETA,
            window=WINDOW,
            acceptance=round(acceptance, 4),
            trained_tokens=trained_tokens,
        )
        config.save(self.out, config_name)

    def train(
        self,
        seconds: float,
        design: StudentSizes,
        report: Report,
        steps: int | None = None,
        start: Path | None = None,
    ) -> list[float]:
        """Trains the student for `seconds`, or for `steps` if that is given, and writes the draft.

        `start` is a draft of this design whose weights and vocabulary are taken over. Returns the held-out
        acceptance before training and at each checkpoint.
        """
        spec = self.pair.verify
        held_out, training = self.split()
        torch.set_num_threads(spec.threads)
        torch.manual_seed(self.seed)
        student = self._new_student(design, training, start)
        rate = FINE_TUNING_RATE if start else LEARNING_RATE
        trainer = Trainer(student.to(resolve_device(spec)), training, np.random.default_rng(self.seed), rate)
        spent = 0.0
        acceptances = [trainer.acceptance(held_out)]

        # A checkpoint is resumed only if it was trained with the same design and the same examples.
        file = self.checkpoint / "student.pt"
        identity = [asdict(design), len(self.examples)]
        if file.exists():
            saved = torch.load(file, "cpu", weights_only=True)
            if saved["identity"] == identity:
                trainer.restore(saved["trainer"])
                spent = saved["spent"]
                acceptances = saved["record"]

        def progress() -> float:
            return trainer.steps / steps if steps else spent / seconds

        began = time.monotonic() - spent
        saved_at = spent
        while progress() < 1:
            trainer.step(progress())
            spent = time.monotonic() - began
            if spent > saved_at + _CHECKPOINT_INTERVAL_S or progress() >= 1:
                acceptances.append(trainer.acceptance(held_out))
                saved = {
                    "identity": identity,
                    "trainer": trainer.snapshot(),
                    "spent": spent,
                    "record": acceptances,
                }
                partial = file.with_suffix(".partial")
                torch.save(saved, partial)
                partial.replace(file)
                saved_at = spent
            report(
                self.teaching_s + spent, f"step {trainer.steps}, held-out acceptance {acceptances[-1]:.3f}"
            )

        self._write_draft(student, design, acceptances[-1], _token_count(training))
        return acceptances


def _token_count(examples: Sequence[AnyExample]) -> int:
    return sum(len(example.tokens) for example in examples)
