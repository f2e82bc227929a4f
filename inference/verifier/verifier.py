"""The verify stage. One forward pass serves prefill chunks, plain decoding steps and drafts together."""

from collections import defaultdict
from itertools import accumulate

import numpy as np

from inference import precompile
from inference.cache.input_batch import SCHEDULED_SEQUENCE
from inference.cache.model_runner import ModelRunner
from inference.engines.batch import Batch
from inference.engines.device import answer
from inference.kernels.compiling import Array
from inference.sampler.metadata import (
    NO_PARENT,
    NO_SUPPORTS,
    NO_TOKEN,
    NOT_FINITE,
    SAMPLING_ROW,
    SUPPORT,
    SamplerOutput,
    SamplingMetadata,
)
from inference.stage import Stage
from inference.verifier import tree
from inference.verifier.prompt_scores import PromptScores
from protocol.messages import (
    MAX_SCORED_ROWS,
    ModelOutput,
    Sampling,
    TokenLogprobs,
    VerifyCall,
    VerifySequence,
)

_GRAMMAR_WAIT_S = 0.01  # A call with no other work waits this long for a grammar that is being compiled.


class Verifier(Stage[VerifyCall]):
    """Runs the large model, accepts the draft tokens that it agrees with, and adds one token of its own."""

    KERNELS = precompile.VERIFIER
    runner: ModelRunner

    def __init__(self, runner: ModelRunner, rng: np.random.Generator | None = None) -> None:
        super().__init__(runner, rng)
        self._admissions: dict[int, int] = {}  # by row: the admission number, which each output repeats
        self._prompt_scores = PromptScores()
        # By row: the scores of tokens that came from the prefix cache, until an output has carried them.
        self._cached_scores: dict[int, list[TokenLogprobs]] = {}

    def _warm_up_call(self, sequence: int, sampling: Sampling) -> VerifyCall:
        return VerifyCall([VerifySequence(sequence, 0, [0], 1, sampling=sampling)])

    def warm_up(self) -> float:
        # Only a draft for rejection sampling reaches this kernel.
        no_sequences, no_rows = np.zeros(0, SCHEDULED_SEQUENCE), np.zeros(0, SAMPLING_ROW)
        tree.attach_supports(self.input_batch.rows, no_sequences, no_rows, np.zeros(1, np.int64))
        return super().warm_up()

    def _execute(self, call: VerifyCall) -> list[ModelOutput]:
        scheduled, fork_depths = self._update_input_batch(call.scheduled)
        cached = self._follow_prefix_cache(scheduled)
        self.logits_processors.follow(scheduled)
        self.logits_processors.compute_root_masks(scheduled)

        rows = self.input_batch.rows
        steps, sequence_indices, fork_positions = tree.plan_pass(
            rows, scheduled, fork_depths, MAX_SCORED_ROWS
        )
        starts = rows["computed"].take(scheduled["row"]).tolist()
        sampling_rows = tree.build_sampling_rows(
            rows, self.input_batch.token_ids, steps, sequence_indices, fork_positions, self._entropy()
        )
        metadata = SamplingMetadata(
            sampling_rows,
            self._attach_supports(call.scheduled, scheduled, sampling_rows),
            self.logits_processors.adjustments(scheduled, sampling_rows),
            self.logits_processors.masks(scheduled, sampling_rows),
        )
        try:
            sampled = self._forward_and_sample(scheduled, steps, fork_positions, metadata)
            tokens, counts, scores = self._commit(scheduled, sampling_rows, sampled)
        except Exception:
            # The pass is undone, so that a sequence's retry also yields its prompt's log-probabilities.
            for row, start in zip(scheduled["row"].tolist(), starts, strict=True):
                self.runner.roll_back(row, min(start, rows[row]["computed"]))
            raise

        if scores or self._cached_scores:
            scores = self._with_cached_scores(scheduled, scores)
        outputs = []
        computed_by_row = rows["computed"].tolist()
        offset = 0  # an index into `tokens`
        for index, (item, start, count) in enumerate(zip(call.scheduled, starts, counts, strict=True)):
            row = self.rows[item.sequence]
            position = item.base + len(item.tokens)
            # An output counts the KV of the history that was sent, and not that of the new tokens.
            computed = position if count else computed_by_row[row]
            outputs.append(
                ModelOutput(
                    item.sequence,
                    computed,
                    computed - start,
                    tokens[offset : offset + count],
                    scores=scores.get(index, []),
                    cached=cached.get(row, 0),
                    admission=self._admissions[row],
                    position=position,
                )
            )
            offset += count
        return outputs

    def _scored_prompt(self, row: int) -> Array:
        """Returns a row's prompt if its log-probabilities are wanted, and else no tokens."""
        state = self.input_batch.rows[row]
        return self.input_batch.token_ids[row, : min(state["scored_prompt"], state["length"])]

    def _skippable(self, row: int) -> int:
        return self._prompt_scores.known(row, self.input_batch.samplings[row], self._scored_prompt(row))

    def _follow_prefix_cache(self, scheduled: Array) -> dict[int, int]:
        """Takes what the prefix cache has, with its scores. Returns the tokens found, by row."""
        cached = self.runner.follow(scheduled, self._skippable)
        for row, count in cached.items():
            state = self.input_batch.rows[row]
            # The logits of the token at one position score the token at the next.
            first, last = int(state["computed"]) - count + 1, int(state["computed"])
            if count and first < state["scored_prompt"]:
                self._cached_scores.setdefault(row, []).extend(self._prompt_scores.between(row, first, last))
        return cached

    def _with_cached_scores(
        self, scheduled: Array, computed: dict[int, list[TokenLogprobs]]
    ) -> dict[int, list[TokenLogprobs]]:
        """Returns the outputs' scores, by index in `scheduled`, and remembers the prompts' new ones."""
        scores = {}
        for index, row in enumerate(scheduled["row"].tolist()):
            if index in computed:
                self._prompt_scores.add(row, self._scored_prompt(row), computed[index])
            scores[index] = self._cached_scores.pop(row, []) + computed.get(index, [])
        return scores

    def _remove_row(self, row: int) -> None:
        self._prompt_scores.remove(row)
        self._cached_scores.pop(row, None)
        super()._remove_row(row)

    def _update_input_batch(self, sequences: list[VerifySequence]) -> tuple[Array, Array]:
        """Writes each sequence's new tokens into the input batch, followed by its draft and its forks.

        Returns the sequences as an array for the kernels, and the depths of all their forks.
        """
        records = []
        tokens = []
        fork_depths = []
        longest = 0
        for item in sequences:
            row = self.rows[item.sequence]
            if item.sampling is not None:
                if item.sampling.grammar and not self.grammars:
                    raise ValueError("This verifier has no tokenizer, so it can't follow a grammar.")
                self._admissions[row] = item.admission
            new_tokens = len(item.tokens)
            speculative = len(item.draft) + len(item.forks)
            records.append((row, item.base, new_tokens, 0, speculative, item.quota, len(item.draft)))
            longest = max(longest, item.base + new_tokens + speculative + 1)
            tokens += item.tokens + item.draft
            for fork in item.forks:
                tokens.append(fork.token)
                fork_depths.append(fork.depth)
        scheduled = np.array(records, SCHEDULED_SEQUENCE)
        self.input_batch.rewrite(scheduled, tokens, longest)
        return scheduled, np.array(fork_depths, np.int64)

    def _attach_supports(
        self, sequences: list[VerifySequence], scheduled: Array, sampling_rows: Array
    ) -> Array:
        """Returns the draft tokens' distributions as one array, and points the sampling rows into it."""
        if not any([item.supports for item in sequences]):  # noqa: C419 (a generator would be slower)
            return NO_SUPPORTS
        per_token: list[bytes] = []
        for item in sequences:
            # A draft token that was certain has an empty support, which the message may leave out.
            supports = item.supports[: len(item.draft)]
            per_token += supports
            per_token += [b""] * (len(item.draft) - len(supports))
        bounds = np.array([0, *accumulate(map(len, per_token))]) // SUPPORT.itemsize
        tree.attach_supports(self.input_batch.rows, scheduled, sampling_rows, bounds)
        return np.frombuffer(bytearray().join(per_token), SUPPORT)

    def _run_pass(self, batch: Batch, metadata: SamplingMetadata) -> SamplerOutput:
        return answer(self.runner.engine, batch, metadata)

    def _forward_and_sample(
        self, scheduled: Array, steps: Array, fork_positions: Array, metadata: SamplingMetadata
    ) -> SamplerOutput:
        if len(steps):
            return self.runner.compute(steps, lambda batch: self._run_pass(batch, metadata), fork_positions)
        # No sequence has work. Waiting for a grammar here keeps the controller from calling in a busy loop.
        if constraint := self.logits_processors.constraints.get(scheduled[0]["row"]):
            constraint.is_ready(_GRAMMAR_WAIT_S)
        return SamplerOutput(np.empty(0, np.int64))

    def _commit(
        self, scheduled: Array, sampling_rows: Array, sampled: SamplerOutput
    ) -> tuple[list[int], list[int], dict[int, list[TokenLogprobs]]]:
        """Appends the accepted tokens to the histories.

        Returns all the new tokens, the number that each sequence has, and the log-probabilities by index in
        `scheduled`. Raises FloatingPointError if no token could be sampled at the root of a tree.
        """
        # The first test is only a shortcut, as it is much cheaper than the second.
        if (
            NO_TOKEN in sampled.tokens.tolist()
            and NO_TOKEN in sampled.tokens[sampling_rows["parent"] == NO_PARENT]
        ):
            raise FloatingPointError(NOT_FINITE)
        tokens, counts, is_used, kv_moves = tree.accept(
            self.input_batch.rows, self.input_batch.token_ids, scheduled, sampling_rows, sampled.tokens
        )
        for row, source, target in kv_moves:
            self.runner.promote_fork(row, source, target)
        self.runner.publish_full_blocks(scheduled)
        scores = defaultdict(list)
        for node, (logprob, top) in sampled.scores.items():
            if is_used[node]:
                sampling_row = sampling_rows[node]
                score = TokenLogprobs(int(sampling_row["position"]), logprob, top)
                scores[int(sampling_row["sequence_index"])].append(score)
        return tokens.tolist(), counts.tolist(), scores
