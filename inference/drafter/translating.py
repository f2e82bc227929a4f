"""Drafts with a model that has another tokenizer than the verifier.

Only the model's passes are translated. Each step still gives a shortlist of the verifier's tokens, so lookup,
grammars, seeds, forks and the learned confidences work as they do with any other draft model.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import structs

from inference.cache.input_batch import SCHEDULED_SEQUENCE, InputBatch
from inference.cache.model_runner import ModelRunner, Result
from inference.drafter.aligned_text import AlignedText, Guess
from inference.drafter.drafter import Drafter
from inference.drafter.model import DraftModel
from inference.drafter.vocabularies import Vocabularies
from inference.engines.batch import STEP, Batch
from inference.kernels.compiling import Array
from inference.sampler import host_sampler
from inference.sampler.metadata import SamplingMetadata
from protocol.messages import MAX_DRAFT_PASSES, Capacity, Sampling

_LISTED = 12  # A guess lists this many of the draft model's tokens.
_ROOM_TO_DRAFT = 256  # This many tokens of the draft model's context are kept free at the start of a call.


@dataclass
class _Sequence:
    text: AlignedText
    model_row: int  # Its row in the input batch of the draft model's runner.
    followed: int  # So many tokens of the verifier's history are known to be in `text`.


def _guess(logits: Array, tokens: Array, allowed: Array | None = None) -> Guess:
    """Returns the likeliest tokens of one row of logits, with their probabilities among the `allowed`."""
    logits = logits[: len(tokens)]
    if allowed is not None:
        logits, tokens = logits[allowed], tokens[allowed]
    if not len(logits) or not np.isfinite(largest := logits.max()):
        return {}
    weights = np.exp(logits - largest)
    best = np.argpartition(weights, -min(_LISTED, len(weights)))[-_LISTED:]
    return dict(zip(tokens[best].tolist(), (weights[best] / weights.sum()).tolist(), strict=True))


class TranslatingModel(DraftModel):
    """Takes steps over the verifier's histories in `histories`, and runs the model on its own tokens.

    A step may need several of the model's passes, or none. It is reported as one pass all the same, so that
    the planner learns what a token of the verifier's costs, in this text and with the work of translating.
    """

    def __init__(
        self,
        runner: ModelRunner,
        histories: InputBatch,
        vocabularies: Vocabularies,
        width: int,
        characters: Sequence[int],
    ) -> None:
        """`width` is the size of the verifier's vocabulary."""
        super().__init__(runner, np.arange(vocabularies.translation.draft_width), characters)
        self.chained = False  # The host must translate between any two passes.
        self._histories = histories
        self._vocabularies = vocabularies
        self._width = width
        self._context = runner.engine.capacity.context
        self._sequences: dict[int, _Sequence] = {}  # By row of `histories`.
        self._passes_left = 0  # In the current call.

    def forget(self, row: int) -> None:
        if sequence := self._sequences.pop(row, None):
            self.runner.remove(sequence.model_row)

    def _follow(self, row: int) -> _Sequence:
        """Brings a sequence's text up to date with its history."""
        histories = self._histories
        sequence = self._sequences.get(row)
        if not (sequence and sequence.text.can_follow(sequence.followed)):
            self.forget(row)
            opening = histories.token_ids[row, : histories.rows[row]["settled"]].tolist()
            model_row = self.runner.input_batch.add(Sampling(cache_salt=histories.samplings[row].cache_salt))
            sequence = _Sequence(AlignedText(self._vocabularies, opening), model_row, len(opening))
            self._sequences[row] = sequence
        sequence.text.follow(sequence.followed, histories.history(row, sequence.followed))
        sequence.followed = int(histories.rows[row]["length"])
        return sequence

    def _write_tokens(self, rows: list[int]) -> Array:
        """Gives the runner the changes to these sequences' own tokens. Returns them as its `scheduled`."""
        records, tokens = [], []
        for row in rows:
            text, model_row = self._sequences[row].text, self._sequences[row].model_row
            unsettled = len(text.tokens) - text.settled(int(self._histories.rows[row]["settled"]))
            records.append((model_row, text.unchanged, len(text.tokens) - text.unchanged, unsettled, 0, 1, 0))
            tokens += text.tokens[text.unchanged :]
            text.unchanged = len(text.tokens)
        scheduled = np.array(records, SCHEDULED_SEQUENCE)
        longest = max(len(self._sequences[row].text.tokens) for row in rows)
        self.runner.input_batch.rewrite(scheduled, tokens, longest)
        super().prepare(scheduled)
        return scheduled

    def _lag(self, row: int) -> tuple[int, float]:
        """Returns the model's lag in its own tokens, and how many of those stand for one of the history."""
        sequence = self._sequences[row]
        total = len(sequence.text.tokens)
        computed = int(self.runner.input_batch.rows[sequence.model_row]["computed"])
        return total - computed, max(total / sequence.followed, 1.0)

    def _report_progress(self, row: int, least_lag: int) -> None:
        """Sets how much of a history counts as computed. The controller sizes a prompt's chunks by that."""
        lag, ratio = self._lag(row)
        state = self._histories.rows[row]
        state["computed"] = max(state["length"] - max(math.ceil(lag / ratio), least_lag), 0)

    def prepare(self, scheduled: Array) -> None:
        self._passes_left = MAX_DRAFT_PASSES
        rows = []
        for row, base, quota in scheduled[["row", "base", "quota"]].tolist():
            if sequence := self._sequences.get(row):
                sequence.followed = min(sequence.followed, base)
            if quota:
                text = self._follow(row).text
                # Half of the context is freed at once, as all that is kept must be computed again.
                if len(text.tokens) > max(self._context - _ROOM_TO_DRAFT, 3 * self._context // 4):
                    text.keep_last(self._context // 2)
                rows.append(row)
        if rows:
            self._write_tokens(rows)
        for row in rows:
            self._report_progress(row, least_lag=1)

    def publish(self, scheduled: Array) -> None:
        """Does nothing, as each pass has published its own blocks."""

    def compute(self, steps: Array, forward: Callable[[Batch], Result]) -> Result:
        self._passes_left -= 1
        return self.runner.compute(steps, forward)

    def _run_pass(self, guessing: list[int], reading: dict[int, int]) -> list[int]:
        """Gives some sequences a guess, and reads tokens of others. Returns those that got a guess."""
        scheduled = self._write_tokens([*guessing, *reading])
        endings = {row: self._sequences[row].text.open_ending() for row in guessing}
        steps = []
        for row in (*guessing, *reading):
            model_row, total = self._sequences[row].model_row, len(self._sequences[row].text.tokens)
            outputs = 0 if row in reading else 2 if endings[row] else 1
            if self._lag(row)[0] < outputs:
                self.runner.roll_back(model_row, total - outputs)
            lag, _ = self._lag(row)
            steps.append((model_row, total - lag, min(lag, reading.get(row, lag)), outputs, 0))
        outputs = sum(step[3] for step in steps)
        logits, tokens = super().step(np.array(steps, STEP), SamplingMetadata.greedy(outputs))
        super().publish(scheduled)

        results = zip(logits, np.broadcast_to(tokens, (len(logits), tokens.shape[1])), strict=True)
        advanced = []
        for row in guessing:
            text, has_grown = self._sequences[row].text, False
            if endings[row]:
                row_logits, row_tokens = next(results)
                allowed = self._vocabularies.begin_with(row_tokens, endings[row])
                has_grown = text.guess_ending(_guess(row_logits, row_tokens, allowed))
            after_last = next(results)
            if has_grown or text.guess_next(_guess(*after_last)):
                advanced.append(row)
        return advanced

    def _can_guess(self, row: int) -> bool:
        text = self._sequences[row].text
        return len(text.tokens) < self._context and text.needs_a_guess()

    def step(self, steps: Array, metadata: SamplingMetadata) -> tuple[Array, Array]:
        """Runs as many passes as the verifier's next tokens need, which may be none."""
        self._record_pass(steps)
        predicting, reading = [], {}
        for row, count, outputs in steps[["row", "count", "outputs"]].tolist():
            sequence = self._follow(row)
            if outputs:
                predicting.append(row)
            elif 0 < len(sequence.text.tokens) <= self._context:
                reading[row] = math.ceil(count * self._lag(row)[1])

        guessing = list(filter(self._can_guess, predicting))
        while (guessing or reading) and self._passes_left:
            guessing = list(filter(self._can_guess, self._run_pass(guessing, reading)))
            for row in reading:
                self._report_progress(row, least_lag=0)
            reading = {}
        for row in predicting:
            self._histories.rows[row]["computed"] = self._histories.rows[row]["length"]
        return self._shortlists(predicting, metadata)

    def _shortlists(self, rows: list[int], metadata: SamplingMetadata) -> tuple[Array, Array]:
        """Returns the logits of these sequences' next tokens, over all the tokens that any of them lists."""
        all_weights = [self._sequences[row].text.next_token_weights() for row in rows]
        listed = {0, *(token for weights in all_weights for token in weights if token < self._width)}
        tokens = sorted(listed)
        table = np.array([[weights.get(token, 0.0) for token in tokens] for weights in all_weights])
        with np.errstate(divide="ignore"):
            logits = np.log(table).astype(np.float32).reshape(len(rows), len(tokens))
        columns = np.array(tokens, np.int32)
        host_sampler.process_logits(logits, columns, metadata)
        return logits, columns[None]


class TranslatingDrafter(Drafter):
    """A drafter whose input batch has the verifier's tokens, while its runner's has the draft model's."""

    runner: ModelRunner

    def __init__(
        self,
        runner: ModelRunner,
        vocabularies: Vocabularies,
        width: int,
        recall: bool = False,
        characters: Sequence[int] = (),
    ) -> None:
        super().__init__(None, width, recall=recall)
        self.runner = runner
        self._context = vocabularies.translation.context
        self._model = self._translator = TranslatingModel(
            runner, self.input_batch, vocabularies, width, characters
        )

    @property
    def capacity(self) -> Capacity:
        """It takes any history that the verifier does, since it drafts from the end of a long one."""
        own = self.runner.engine.capacity
        blocks = max(own.blocks, math.ceil(self._context / own.block_size))
        return structs.replace(own, blocks=blocks, context=self._context, chained=False)

    def branch_off(self, sequence: int, position: int) -> None:
        """A branch would need an aligned text of its own, so none is made."""

    def _remove_row(self, row: int) -> None:
        self._translator.forget(row)
        self.input_batch.remove(row)
