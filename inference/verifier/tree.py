"""A sequence's rows in the verifier's pass, and the walk that accepts some of them.

The rows are its tokens without KV, then its draft, then its forks. Each row's logits predict the token after
it. From the last settled token on they form a tree, in which a row's parent asks for the token that it holds.
"""

from typing import Any

import numpy as np

from inference.engines.batch import STEP
from inference.kernels.compiling import Array, inner_kernel, kernel
from inference.sampler.metadata import NO_PARENT, NO_TOKEN, QUESTION, ask


@inner_kernel
def _scores_prompt(row: Any) -> bool:
    return bool(row.computed < row.scored_prompt - 1)


@kernel
def plan(rows: Array, feeds: Array, fork_depths: Array, scored_rows: int) -> tuple[Array, Array, Array]:
    """A step for each feed that has work, and that feed's index; and the position of each fork."""
    steps, owners, positions = np.zeros(len(feeds), STEP), np.empty(len(feeds), np.int64), fork_depths.copy()
    scoring = count = forks_seen = forks_kept = 0
    for feed in feeds:
        scoring += _scores_prompt(rows[feed.row])
    for at, feed in enumerate(feeds):
        row, step, forks = rows[feed.row], steps[count], feed.extra - feed.length
        quota = min(feed.quota, max(scored_rows // scoring, 1)) if _scores_prompt(row) else feed.quota
        # While it awaits its mask, a sequence stops short of its last token, and the others go on.
        step.row, step.start = feed.row, row.computed
        step.count = min(row.length - row.awaits_mask - row.computed, quota)
        if step.count and step.start + step.count == row.length:  # this pass reads the history to its end
            step.count, step.outputs, step.forks = step.count + feed.extra, 1 + feed.extra, forks
            for fork in range(forks):
                positions[forks_kept + fork] = row.length + fork_depths[forks_seen + fork]
        if _scores_prompt(row):
            step.outputs = step.count
        owners[count] = at
        count, forks_seen, forks_kept = count + (step.count > 0), forks_seen + forks, forks_kept + step.forks
    return steps[:count], owners[:count], positions[:forks_kept]


@kernel
def questions_for(
    rows: Array, text: Array, steps: Array, owners: Array, forks: Array, entropy: np.uint64
) -> Array:
    """One for each row of logits."""
    questions, at, fork = np.empty(steps["outputs"].sum(), QUESTION), 0, 0
    for index, step in enumerate(steps):
        row, history, end = rows[step.row], text[step.row], step.start + step.count
        root = at + row.length - 1 - (end - step.outputs)  # the question about the first new token
        for place in range(end - step.outputs, end):
            position = place
            if place >= end - step.forks:
                position, fork = forks[fork], fork + 1
            question = questions[at]
            ask(question, owners[index], row, position + 1, entropy + np.uint64(at))
            if place >= row.length:
                question.parent, question.after = root + position - row.length, history[place]
            if place + 1 < row.length:
                question.given = history[place + 1]
            elif place + 1 < end - step.forks and not row.deterministic:
                question.drafted = history[place + 1]
            at += 1
    return questions


@kernel
def attach_supports(rows: Array, feeds: Array, questions: Array, bounds: Array) -> None:
    """`bounds` divides the supports among the draft tokens of all the feeds."""
    ends = feeds["length"].cumsum()
    for question in questions:
        if question.drafted != NO_TOKEN:
            feed = feeds[question.feed]
            token = ends[question.feed] - feed.length + question.position - rows[feed.row].length
            question.support_start, question.support_end = bounds[token], bounds[token + 1]


@inner_kernel
def _child(questions: Array, parent: int, token: int) -> int:
    """The row that took this answer for granted, if there is one."""
    for at in range(parent + 1, len(questions)):
        if questions[at].feed != questions[parent].feed:
            break
        if questions[at].parent == parent and questions[at].after == token:
            return at
    return NO_PARENT


@kernel
def accept(
    rows: Array, text: Array, feeds: Array, questions: Array, answers: Array
) -> tuple[Array, Array, Array, list[tuple[int, int, int]]]:
    """Follows each tree from its root for as long as the verifier's own token has a row, and commits those.

    Returns the new tokens, how many each feed has, which rows were used, and the forks' KV to be moved.
    """
    tokens, counts = np.empty(len(questions), np.int64), np.zeros(len(feeds), np.int64)
    used, moves, taken = questions["given"] != NO_TOKEN, [], 0
    for root, question in enumerate(questions):
        if question.parent != NO_PARENT or question.given != NO_TOKEN:
            continue
        index = feeds[question.feed].row
        row, at = rows[index], root
        while at != NO_PARENT and answers[at] != NO_TOKEN:
            computed_at = question.position - 1 + at - root
            if computed_at != row.length - 1:
                moves.append((index, computed_at, row.length - 1))
            text[index, row.length] = tokens[taken] = answers[at]
            row.length, taken, used[at] = row.length + 1, taken + 1, True
            at = _child(questions, at, answers[at])
        counts[question.feed] = row.length - question.position
        row.settled, row.computed = row.length, row.length - 1
    return tokens[:taken], counts, used, moves
