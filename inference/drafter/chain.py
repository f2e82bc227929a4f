"""Drafts a whole batch to its length on a GPU, and reads the device once.

Each pass takes its tokens from the one before, on the device, so the host can queue them all without waiting.
It then chooses among the shortlists as it would have after each pass. Where it takes another token than the
model went on with, the later shortlists are of no use, and only copied tokens can follow.
"""

from functools import partial

import numpy as np

from inference.drafter.draft import DONE, NEEDS_MODEL
from inference.drafter.model import DraftModel
from inference.engines.batch import STEP
from inference.kernels.compiling import Array, kernel
from inference.sampler.metadata import QUESTION, SamplingMetadata, ask


@kernel
def _link(rows: Array, drafts: Array, previous: Array, depth: int) -> tuple[Array, Array, Array]:
    """The steps and questions that follow the `previous` questions, and which of those each follows."""
    steps, questions = np.zeros(len(previous), STEP), np.empty(len(previous), QUESTION)
    sources, count = np.empty(len(previous), np.int64), 0
    for source, earlier in enumerate(previous):
        draft, step = drafts[earlier.feed], steps[count]
        if draft.size + depth < draft.length:
            step.row, step.start, step.count, step.outputs = draft.row, earlier.position, 1, 1
            ask(questions[count], earlier.feed, rows[draft.row], earlier.position + 1, np.uint64(0))
            sources[count] = source
            count += 1
    return steps[:count], questions[:count], sources[:count]


@kernel
def _follow(rows: Array, text: Array, drafts: Array, questions: Array, choices: Array) -> Array:
    """The line of the chain that each waiting draft has reached. Also says which of its KV is of use."""
    lines, on_course, count = np.empty(len(drafts), np.int64), np.ones(len(drafts), np.bool_), 0
    served = np.zeros(len(drafts), np.bool_)
    for line, question in enumerate(questions):
        at = question.feed
        draft = drafts[at]
        row = rows[draft.row]
        if on_course[at] and question.position <= row.length:
            row.computed = question.position
            if question.position < row.length:
                on_course[at] = text[draft.row, question.position] == choices[line]
            elif draft.state == NEEDS_MODEL:
                lines[count], served[at] = line, True
                count += 1
    for at, draft in enumerate(drafts):
        if not served[at]:
            draft.state = DONE
    return lines[:count]


class Chain:
    """For drafts that follow from their histories alone: no grammar, no penalties and no drawn tokens."""

    def __init__(self, model: DraftModel, drafts: Array, steps: Array, first: Array) -> None:
        from inference.sampler.torch_sampler import choices, read

        self._table, self._drafts = model.runner.table, drafts
        shortlists = [model.compute(steps, partial(model.shortlist, questions=SamplingMetadata(first)))]
        asked, links = [first], []
        while True:  # all are laid out at once, while the device is busy with the first
            steps, questions, sources = _link(self._table.rows, drafts, asked[-1], len(asked))
            if not len(steps):
                break
            links.append((model.compute(steps, lambda batch: batch), SamplingMetadata(questions), sources))
            asked.append(questions)
        for batch, questions, sources in links:
            batch.device_tokens = choices(shortlists[-1], sources)
            shortlists.append(model.shortlist(batch, questions))
        self._logits, self._tokens, self._choices = read(shortlists)
        self._questions = np.frombuffer(bytearray().join(map(np.ndarray.tobytes, asked)), QUESTION)

    def step(self) -> tuple[Array, Array, Array]:
        """The questions, logits and tokens that the next pass would have had."""
        lines = _follow(self._table.rows, self._table.text, self._drafts, self._questions, self._choices)
        return self._questions.take(lines), self._logits.take(lines, 0), self._tokens.take(lines, 0)
