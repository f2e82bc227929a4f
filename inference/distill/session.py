"""One run of `tandem distill`: the teacher writes, the student learns, and either can resume."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save

from inference.cache.recurrent import runner_for
from inference.distill.head_student import HeadStudent
from inference.distill.student import ROPE_THETA, WINDOW, Student, frequent_tokens
from inference.distill.teacher import AnyExample, Teacher, load_shard, save_shard
from inference.distill.trainer import FINE_TUNING_RATE, LEARNING_RATE, Trainer
from inference.loading import load_engine, resolve_device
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

TEACHING_SHARE = 0.6  # of the time
SHARD, HELD_OUT = 32, 64  # examples
_HELD_OUT_EVERY = 8
CHECKPOINT_S = 60.0
Report = Callable[[float, str], None]  # seconds spent in all, and what is going on


@dataclass(frozen=True)
class Design:
    layers: int
    ffn: int
    vocabulary: int


def design_of(draft: Path, pair: Pair, head: bool = False) -> Design:
    """Of a draft or a head to start from."""
    config, shape = read_draft_config(draft, HEAD_CONFIG if head else CONFIG), pair.verify.shape
    if not config:
        raise ModelError(f"{draft} is no {'head' if head else 'draft'} from `tandem distill`.")
    assert shape
    check_sizes(draft, config, pair.verify.model, shape, pair.verify.width)
    return Design(config.layers, config.ffn, open_weights(draft).height(VOCABULARY))


class Session:
    def __init__(self, pair: Pair, name: str, out: Path, seed: int, head: bool = False) -> None:
        """With `head`, the student is a draft head."""
        self.pair, self.name, self.out, self.seed, self.head = pair, name, out, seed, head
        self.folder, self.checkpoint = weights_path(pair.verify.model), out / "checkpoint"
        self.tokenizer = load_tokenizer(name, locate(pair.verify.model, weights=False))
        self.state = {"version": VERSION, "model": model_fingerprint(self.folder), "teaching_s": 0.0}
        self.state |= {"head": True} if head else {}
        if (file := self.checkpoint / "state.json").exists():
            saved = json.loads(file.read_text())
            if (saved["version"], saved["model"]) != (VERSION, self.state["model"]):
                raise ModelError(f"{out} holds a run for another model or release. Choose another --out.")
            if saved.get("head", False) != head:
                raise ModelError(
                    f"{out} holds a run {'without' if head else 'with'} --head. Choose another --out."
                )
            self.state = saved
        elif out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise ModelError(f"{out} exists and holds no checkpoint to resume. Choose another --out.")
        self.checkpoint.mkdir(parents=True, exist_ok=True)
        self._save_state()
        self.examples = [
            e for shard in sorted(self.checkpoint.glob("shard-*.npz")) for e in load_shard(shard)
        ]

    def _save_state(self) -> None:
        (partial := self.checkpoint / "state.partial").write_text(json.dumps(self.state))
        partial.replace(self.checkpoint / "state.json")

    @property
    def teaching_s(self) -> float:
        return float(str(self.state["teaching_s"]))

    def split(self) -> tuple[list[AnyExample], list[AnyExample]]:
        """Held-out examples and the rest. An example with the same opening is never in both."""
        openings = {self.prompt_of(example).tobytes() for example in self.examples}
        # With few prompts each is answered many times, and every eighth example could cover them all.
        most = min(-(-len(openings) // _HELD_OUT_EVERY), HELD_OUT)
        held = self.examples[::_HELD_OUT_EVERY][:most]
        openings = {self.prompt_of(example).tobytes() for example in held}
        rest = [example for example in self.examples if self.prompt_of(example).tobytes() not in openings]
        if not rest:
            raise ModelError("There are too few different prompts to hold some out. Give more.")
        return held, rest

    @staticmethod
    def prompt_of(example: AnyExample) -> np.ndarray:
        given = np.flatnonzero(example.probabilities[:, 0] == 0)
        return example.tokens[: given[-1] + 2 if len(given) else 8]

    def teach(self, seconds: float, prompts: Sequence[str], report: Report) -> None:
        """Until `seconds` have gone into it, over all runs."""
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
            report(
                self.teaching_s,
                f"the teacher has written {sum(len(e.tokens) for e in self.examples):,} tokens",
            )

    def train(
        self,
        seconds: float,
        design: Design,
        report: Report,
        steps: int | None = None,
        start: Path | None = None,
    ) -> list[float]:
        """Writes the draft, and returns the held-out acceptance over time. `steps` replaces the clock.

        `start` is a draft of this design whose weights and vocabulary are taken over.
        """
        spec, (held, rest) = self.pair.verify, self.split()
        assert spec.shape
        torch.set_num_threads(spec.threads)
        torch.manual_seed(self.seed)
        inherited = load_file(start / "model.safetensors") if start else {}
        vocabulary = (
            inherited.pop(VOCABULARY).long()
            if start
            else frequent_tokens(rest, spec.width, design.vocabulary)
        )
        student = (HeadStudent if self.head else Student)(
            spec.shape, open_weights(self.folder, spec.shape.tied), vocabulary, design.layers, design.ffn
        )
        if start:
            student.load_state_dict(inherited)
        rate = FINE_TUNING_RATE if start else LEARNING_RATE
        trainer = Trainer(student.to(resolve_device(spec)), rest, np.random.default_rng(self.seed), rate)
        file, identity = self.checkpoint / "student.pt", [asdict(design), len(self.examples)]
        spent, record = 0.0, [trainer.acceptance(held)]
        if file.exists() and (saved := torch.load(file, "cpu", weights_only=True))["identity"] == identity:
            trainer.restore(saved["trainer"])
            spent, record = saved["spent"], saved["record"]

        began, saved_at = time.monotonic() - spent, spent
        while (progress := trainer.steps / steps if steps else spent / seconds) < 1:
            trainer.step(progress)
            spent = time.monotonic() - began
            if spent > saved_at + CHECKPOINT_S or (trainer.steps == steps if steps else spent >= seconds):
                record.append(trainer.acceptance(held))
                saved = {
                    "identity": identity,
                    "trainer": trainer.snapshot(),
                    "spent": spent,
                    "record": record,
                }
                torch.save(saved, partial := file.with_suffix(".partial"))
                partial.replace(file)
                saved_at = spent
            report(self.teaching_s + spent, f"step {trainer.steps}, held-out acceptance {record[-1]:.3f}")

        described_in = HEAD_CONFIG if self.head else CONFIG
        (self.out / described_in).unlink(missing_ok=True)  # so that no config ever describes other weights
        # Not by save_file, which would keep everyone else from reading it, such as the user that serves it.
        (self.out / "model.safetensors").unlink(missing_ok=True)
        (self.out / "model.safetensors").write_bytes(save(student.tensors(), {"format": "pt"}))
        DraftConfig(
            VERSION,
            self.name,
            str(self.state["model"]),
            tokenizer_fingerprint(self.tokenizer),
            design.layers,
            design.ffn,
            ROPE_THETA,
            WINDOW,
            round(record[-1], 4),
            sum(len(e.tokens) for e in rest),
        ).save(self.out, described_in)
        return record
