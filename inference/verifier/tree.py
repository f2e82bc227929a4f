"""Lays out each sequence's draft and forks as a tree in the verifier's pass, and accepts one path of it.

A *fork* is an alternative to one draft token, and has no continuation. Take the history A B C, in which only
C lacks KV. The draft is D E. The fork X is an alternative to D, and the fork Y is an alternative to E:

    C --+-- D --+-- E
        |       +-- Y
        +-- X

The pass computes the tokens that lack KV, then the draft, and then the forks. A token attends only to the
history and to its own ancestors. From C on, each token is a *node*, which has one row of logits and one
SAMPLING_ROW. The sampler picks the token that follows each node, as if the path to that node were accepted.

    node                   0  1  2  3  4
    token                  C  D  E  X  Y
    index in the KV        2  3  4  5  6
    position in the text   2  3  4  3  4
    parent node            -  0  1  0  1
    sampled after it       D  Y  .  .  Z

The walk starts at the root, C. It commits the token that was sampled there, and moves to the child that holds
this token. It stops when there is no such child. Here it commits D, Y and Z, from the nodes 0, 1 and 4. Y's
KV then moves from index 6 to index 4, over that of E. Z gets its KV in the next pass.

Without a draft, the tree is the root alone. If a prompt's log-probabilities are wanted, its tokens get
sampling rows too. Those come before the root and are not part of the tree.
"""

from typing import Any

import numpy as np

from inference.engines.batch import STEP
from inference.kernels.compiling import Array, kernel
from inference.sampler.metadata import NO_PARENT, NO_TOKEN, SAMPLING_ROW, fill_sampling_row

_NO_NODE = -1


@kernel
def _is_scoring_prompt(row: Any) -> bool:
    """Returns whether some of the prompt's log-probabilities are still to be computed."""
    return bool(row.computed < row.scored_prompt - 1)


@kernel
def plan_pass(
    rows: Array, scheduled: Array, fork_depths: Array, max_scored_rows: int
) -> tuple[Array, Array, Array]:
    """Decides which tokens the pass computes. `fork_depths` covers the forks of all sequences, in order.

    Returns a STEP for each sequence that has work, the index in `scheduled` of each step's sequence, and the
    position in the text of each fork that the pass computes.
    """
    steps = np.zeros(len(scheduled), STEP)
    sequence_indices = np.empty(len(scheduled), np.int64)
    fork_positions = fork_depths.copy()
    scored_prompts = 0
    for item in scheduled:
        scored_prompts += _is_scoring_prompt(rows[item.row])

    step_count = forks_seen = forks_kept = 0
    for index, item in enumerate(scheduled):
        row = rows[item.row]
        fork_count = item.speculative - item.draft_length
        quota = item.quota
        if _is_scoring_prompt(row):
            # Logits take much memory, so the prompts that are being scored share a limit.
            quota = min(quota, max(max_scored_rows // scored_prompts, 1))

        step = steps[step_count]
        step.row = item.row
        step.start = row.computed
        # A sequence that awaits its grammar mask stops before its last token, so that it samples nothing.
        step.count = min(row.length - row.awaits_mask - row.computed, quota)
        if step.count and step.start + step.count == row.length:
            # The pass reaches the end of the history, so it computes the tree too.
            step.count += item.speculative
            step.outputs = 1 + item.speculative
            step.forks = fork_count
            for fork in range(fork_count):
                fork_positions[forks_kept + fork] = row.length + fork_depths[forks_seen + fork]
        if _is_scoring_prompt(row):
            step.outputs = step.count

        sequence_indices[step_count] = index
        forks_seen += fork_count
        forks_kept += step.forks
        if step.count > 0:  # Otherwise the next sequence overwrites this step.
            step_count += 1
    return steps[:step_count], sequence_indices[:step_count], fork_positions[:forks_kept]


@kernel
def build_sampling_rows(
    rows: Array,
    token_ids: Array,
    steps: Array,
    sequence_indices: Array,
    fork_positions: Array,
    entropy: np.uint64,
) -> Array:
    """Returns a SAMPLING_ROW for each row of the pass's logits. Their `parent` fields form the trees."""
    sampling_rows = np.empty(steps["outputs"].sum(), SAMPLING_ROW)
    node = next_fork = 0
    for step_index, step in enumerate(steps):
        row = rows[step.row]
        history = token_ids[step.row]
        # These three are indices in the sequence's KV.
        end = step.start + step.count
        first_output = end - step.outputs
        first_fork = end - step.forks
        root = node + (row.length - 1 - first_output)  # the node of the history's last token

        for kv_index in range(first_output, end):
            position = kv_index
            if kv_index >= first_fork:
                position = fork_positions[next_fork]
                next_fork += 1
            sampling_row = sampling_rows[node]
            sequence_index = sequence_indices[step_index]
            fill_sampling_row(sampling_row, sequence_index, row, position + 1, entropy + np.uint64(node))

            if kv_index >= row.length:
                # The draft's nodes follow the root in order. So a token at depth d, be it a draft token or
                # a fork, has the parent root + d.
                depth = position - row.length
                sampling_row.parent = root + depth
                sampling_row.input_token = history[kv_index]
            if kv_index + 1 < row.length:
                sampling_row.prompt_token = history[kv_index + 1]
            elif kv_index + 1 < first_fork and not row.deterministic:
                sampling_row.draft_token = history[kv_index + 1]
            node += 1
    return sampling_rows


@kernel
def attach_supports(rows: Array, scheduled: Array, sampling_rows: Array, bounds: Array) -> None:
    """Points each row that needs rejection sampling to the distribution that its draft token came from.

    Number the draft tokens of all sequences in order. The support of token i is bounds[i] : bounds[i + 1].
    """
    draft_ends = scheduled["draft_length"].cumsum()
    for sampling_row in sampling_rows:
        if sampling_row.draft_token != NO_TOKEN:
            item = scheduled[sampling_row.sequence_index]
            draft_start = draft_ends[sampling_row.sequence_index] - item.draft_length
            depth = sampling_row.position - rows[item.row].length
            sampling_row.support_start = bounds[draft_start + depth]
            sampling_row.support_end = bounds[draft_start + depth + 1]


@kernel
def _find_child(sampling_rows: Array, parent: int, token: int) -> int:
    """Returns the child of `parent` that holds `token`, or _NO_NODE."""
    for node in range(parent + 1, len(sampling_rows)):
        if sampling_rows[node].sequence_index != sampling_rows[parent].sequence_index:
            break
        if sampling_rows[node].parent == parent and sampling_rows[node].input_token == token:
            return node
    return _NO_NODE


@kernel
def accept(
    rows: Array, token_ids: Array, scheduled: Array, sampling_rows: Array, sampled: Array
) -> tuple[Array, Array, Array, list[tuple[int, int, int]]]:
    """Walks each tree from its root, and appends the sampled tokens along that path to the history.

    Returns four things:
    - the new tokens of one sequence after another;
    - the number of new tokens of each scheduled sequence;
    - for each sampling row, whether its token is part of the text, so that its log-probability is reported;
    - the KV to move for accepted forks, as (row of the input batch, from index, to index).
    """
    new_tokens = np.empty(len(sampling_rows), np.int64)
    counts = np.zeros(len(scheduled), np.int64)
    is_used = sampling_rows["prompt_token"] != NO_TOKEN
    kv_moves = []
    total = 0
    for root, root_row in enumerate(sampling_rows):
        if root_row.parent != NO_PARENT or root_row.prompt_token != NO_TOKEN:
            continue  # This row is not a root.
        row_index = scheduled[root_row.sequence_index].row
        row = rows[row_index]
        old_length = root_row.position

        node = root
        while node != _NO_NODE and sampled[node] != NO_TOKEN:
            # This node holds what is now the history's last token. Only a fork has its KV elsewhere.
            kv_index = (old_length - 1) + (node - root)
            if kv_index != row.length - 1:
                kv_moves.append((row_index, kv_index, row.length - 1))

            token = sampled[node]
            token_ids[row_index, row.length] = token
            row.length += 1
            new_tokens[total] = token
            total += 1
            is_used[node] = True
            node = _find_child(sampling_rows, node, token)

        counts[root_row.sequence_index] = row.length - old_length
        row.settled = row.length
        row.computed = row.length - 1  # The next pass computes the last token.
    return new_tokens[:total], counts, is_used, kv_moves
