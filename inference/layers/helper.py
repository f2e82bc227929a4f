"""Keeps one helper reading ahead of the verifier, along the prompts that the verifier has begun.

The verifier never waits for it. A pass uses the results that have arrived and computes the other tokens
itself, so a slow, silent or lost helper costs only the gain. The verifier's thread calls every method here
but `status`.
"""

import math
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from statistics import median
from typing import NamedTuple, cast

import numpy as np
from msgspec import structs

from inference.cache.model_runner import ModelRunner
from inference.cache.recurrent import runner_for
from inference.engines.batch import Batch
from inference.engines.interface import BLOCK, Engine
from inference.layers.partial_passes import Cut, EarlyLayers
from inference.layers.worker import Worker
from protocol.layer_plan import (
    LONG_PROMPT_CHUNK,
    LONG_PROMPT_TOKENS,
    MIN_HELPER_CHUNK,
    HelperCosts,
    HelperPlan,
    plan_helper,
)
from protocol.layers import ChunkFields, Copy, ReadAhead, Result, WriteKv
from protocol.messages import LayersStatus

_QUEUED_CALLS = 4  # Besides those on the link, this many calls wait at the helper, so that it is never idle.
_MAX_CALLS = 32
_RESENT_CHUNKS = 4  # One call resends the KV of this many chunks.
# Each machine's speed is the median of this many passes, so that one stall does not count against it.
_TIMED_PASSES = 15
_MIN_TIMED_ROWS = 6  # The verifier's smaller passes are bound by reading the weights.
# Another cut must promise this much more than the present one. A deeper cut empties the helper's cache.
_WORTH_A_CHANGE = 1.04
_STALE_S = 30.0  # A helper that does not pay is timed on a prompt again after this long.
_RETRY_S = 2.0  # A prompt that the helper would not speed up is looked at again after this long.


class _SentChunk(NamedTuple):
    start: int
    end: int
    result: "Future[Result]"
    cut: Cut | None  # If the result has the activations and the KV, they are for this cut.


@dataclass
class _Job:
    """A prompt that the helper reads."""

    tokens: np.ndarray
    helper_row: int  # Its row in the input batch of the helper's runner.
    chunk: int  # The helper reads this many tokens in a call.
    answered: int  # The helper is known to have KV for this many tokens.
    sent: deque[_SentChunk] = field(default_factory=deque)

    @property
    def sent_until(self) -> int:
        return self.sent[-1].end if self.sent else self.answered


class _RemoteCache:
    """Stands for a helper's engine, so that a model runner on this side can manage its blocks and states."""

    move = None

    def __init__(self, worker: Worker) -> None:
        self.capacity = worker.capacity
        self._worker = worker

    def copy(self, source: int, target: int) -> None:
        self._worker.send(Copy("block", source, target))

    def copy_slot(self, source: int, target: int) -> None:
        self._worker.send(Copy("state", source, target))


class Helper:
    """One helper, with the prompts that it reads and the measured costs that its plans are made from."""

    def __init__(
        self, worker: Worker, verifier: ModelRunner, cuts: Sequence[Cut], server_s: float, helper_s: float
    ) -> None:
        """`cuts` are those that the helper has the layers for. The times are for one token in one layer."""
        self.worker = worker
        self.jobs: dict[int, _Job] = {}  # By the prompt's row in the verifier's input batch.
        self._verifier = verifier
        self._cuts = {cut.layer: cut for cut in cuts}
        self._server_s = server_s
        self._helper_s = helper_s
        self._server_times = deque([server_s] * 2, _TIMED_PASSES)
        self._helper_times = deque([helper_s] * 2, _TIMED_PASSES)
        self._timed_at = time.monotonic()
        self._unanswered: list[Future[Result]] = []
        self._retry_at: dict[int, float] = {}  # By row.
        self._alone_s = self._taken_s = 0.0  # Totals over the passes that read its prompts.
        self.cut = self._cuts[self.plan().cut or min(self._cuts)]  # All of its cached KV is at least so deep.
        self._runner = self._empty_runner()

    def _empty_runner(self) -> ModelRunner:
        return runner_for(cast(Engine, _RemoteCache(self.worker)), self._verifier.prefix_cache)

    # Planning.

    @property
    def costs(self) -> HelperCosts:
        deepest = self._cuts[max(self._cuts)]
        return HelperCosts(
            layers=self.worker.record.model_layers,
            server_s=self._server_s,
            helper_s=self._helper_s,
            kv_bytes=deepest.kv_bytes / deepest.layer,
            hidden_bytes=deepest.hidden_bytes,
            bytes_per_s=self.worker.bytes_per_s,
            round_trip_s=self.worker.round_trip_s,
        )

    def plan(self) -> HelperPlan:
        """Returns the best cut for a long prompt."""
        return plan_helper(self.costs, list(self._cuts), LONG_PROMPT_TOKENS, LONG_PROMPT_CHUNK)

    @property
    def is_due_for_timing(self) -> bool:
        """Whether its costs are too old to turn it down on."""
        return time.monotonic() > self._timed_at + _STALE_S

    def _renew_cut(self) -> None:
        """Moves to a clearly better cut, for what is left of the helper's prompts or else for a long one.

        The layers of a deeper cut lack their KV, so the helper must then start again and catch up.
        """
        read = sum(map(self._position, self.jobs))
        left = sum(len(job.tokens) for job in self.jobs.values()) - read or LONG_PROMPT_TOKENS

        def delay_s(layer: int) -> float:
            return read * min(self._catch_up_s(self._cuts[layer])) if layer > self.cut.layer else 0.0

        best, present = (
            plan_helper(self.costs, cuts, left, LONG_PROMPT_CHUNK, delay_s)
            for cuts in (list(self._cuts), [self.cut.layer])
        )
        if best.gain <= _WORTH_A_CHANGE * present.gain:
            return
        if best.cut > self.cut.layer:
            for row in list(self.jobs):
                self.end_job(row)
            self._runner = self._empty_runner()
        self.cut = self._cuts[best.cut]

    def _catch_up_s(self, cut: Cut) -> tuple[float, float]:
        """Returns the times for the helper to get one token's KV by computing it, and by being sent it."""
        # Sending counts twice, because reading and encrypting the KV also takes the verifier's time.
        resend_s = 2 * self.costs.resend_s(cut.layer) if cut.can_read_kv else math.inf
        return cut.layer * self._helper_s, resend_s

    def _pays(self, tokens: int, chunk: int, lag: int) -> bool:
        """Returns whether the helper speeds up these tokens, if it first has `lag` tokens to catch up on."""
        delay_s = lag * min(self._catch_up_s(self.cut))
        return plan_helper(self.costs, [self.cut.layer], tokens, chunk, lambda _: delay_s).cut > 0

    # Jobs.

    def _position(self, row: int) -> int:
        return int(self._verifier.input_batch.rows[row]["computed"])

    def _start_job(self, row: int, chunk: int) -> None:
        """Has the helper read a row's history, if it has room and that would pay."""
        capacity, batch = self.worker.capacity, self._verifier.input_batch
        position = self._position(row)
        free_blocks = capacity.blocks - sum(-(-len(job.tokens) // BLOCK) for job in self.jobs.values())
        length = min(int(batch.rows[row]["length"]), free_blocks * BLOCK)
        if length <= position + chunk or 0 < capacity.sequences <= len(self.jobs):
            return
        tokens = batch.token_ids[row, :length].copy()
        helper_row = self._runner.add_row(batch.samplings[row], tokens.tolist())
        if self._runner.prefix_cache:
            self._runner.adopt_cached(helper_row, position)
        cached = int(self._runner.input_batch.rows[helper_row]["computed"])
        needs_timing = self.is_due_for_timing and not self.plan().cut
        if needs_timing or self._pays(length - position, chunk, position - cached):
            self.jobs[row] = _Job(tokens, helper_row, chunk, answered=cached)
        else:
            self._runner.remove(helper_row)

    def end_job(self, row: int) -> None:
        """Stops reading a row's prompt, if it does. The helper's KV stays in its prefix cache."""
        self._retry_at.pop(row, None)
        if job := self.jobs.pop(row, None):
            self._runner.remove(job.helper_row)

    def _is_over(self, row: int, job: _Job) -> bool:
        """Returns whether the prompt is read, has been rewritten, or has left the helper too far behind."""
        position, length = self._position(row), len(job.tokens)
        while job.sent and job.sent[0].end <= position and job.sent[0].result.done():
            job.answered = job.sent.popleft().end
        # A result depends on the tokens alone, so this comparison is all that exactness needs.
        history = self._verifier.input_batch.token_ids[row, :length]
        if position >= length or not np.array_equal(history, job.tokens):
            return True
        is_behind = not (job.sent and job.sent[0].result.done()) and job.answered < position
        return is_behind and not self._pays(length - position, job.chunk, position - job.answered)

    def advance(self, batch: Batch) -> None:
        """Updates the jobs for the pass that is about to run, and sends the helper its next chunks."""
        now = time.monotonic()
        for row, job in list(self.jobs.items()):
            if self._is_over(row, job):
                self.end_job(row)
                self._retry_at[row] = now + _RETRY_S
        self._renew_cut()
        chunk = max(len(batch.rows.tokens), MIN_HELPER_CHUNK)
        pass_ends = {row: start + count for row, start, count, *_ in batch.steps.tolist()}
        for row, end in pass_ends.items():
            has_more_to_read = end < self._verifier.input_batch.rows[row]["length"]
            if has_more_to_read and row not in self.jobs and now >= self._retry_at.get(row, now):
                self._retry_at[row] = now + _RETRY_S
                self._start_job(row, chunk)
        self._fill_queue({row: pass_ends.get(row) or self._position(row) for row in self.jobs})

    # Calls.

    def _fill_queue(self, pass_ends: dict[int, int]) -> None:
        """Sends chunks until the helper has enough, each time for the prompt on which it leads least."""
        self._unanswered = [result for result in self._unanswered if not result.done()]
        while unsent := [row for row, job in self.jobs.items() if job.sent_until < len(job.tokens)]:
            row = min(unsent, key=lambda row: self.jobs[row].sent_until - pass_ends[row])
            job = self.jobs[row]
            call_s = job.chunk * self.cut.layer * self._helper_s
            most_calls = min(_QUEUED_CALLS + int(self.worker.round_trip_s / call_s), _MAX_CALLS)
            # The limit on the lead bounds the memory of results that wait for the verifier.
            leads_enough = job.sent_until >= pass_ends[row] + 2 * most_calls * job.chunk
            if leads_enough or len(self._unanswered) >= most_calls:
                return
            self._send_next_chunk(row, job, pass_ends[row])

    def _send_next_chunk(self, row: int, job: _Job, pass_end: int) -> None:
        start, position = job.sent_until, self._position(row)
        compute_s, resend_s = self._catch_up_s(self.cut)
        if start < position and resend_s < compute_s:
            end, has_layers = min(start + _RESENT_CHUNKS * job.chunk, position), False
            send = partial(self._resend, row, np.arange(start, end))
        else:
            has_layers = start >= pass_end
            end = min(start + job.chunk, len(job.tokens) if has_layers else min(pass_end, len(job.tokens)))
            send = partial(self._read_ahead, has_layers)
        result = self._runner.extend_row(job.helper_row, end, lambda batch: send(cast(ChunkFields, batch[0])))
        job.sent.append(_SentChunk(start, end, result, self.cut if has_layers else None))
        self._unanswered.append(result)

    def _resend(self, row: int, positions: np.ndarray, chunk: ChunkFields) -> "Future[Result]":
        slots = self._verifier.input_batch.blocks[row, positions // BLOCK] * BLOCK + positions % BLOCK
        return self.worker.call(WriteKv(chunk, self.cut.layer, self.cut.read_kv(slots).tobytes()))

    def _read_ahead(self, wants_result: bool, chunk: ChunkFields) -> "Future[Result]":
        cut, count = self.cut, len(chunk[0])
        sizes = (count * cut.hidden_bytes, count * cut.kv_bytes) if wants_result else ()
        result = self.worker.call(ReadAhead(chunk, cut.layer, wants_result), *sizes)
        if count >= MIN_HELPER_CHUNK:
            result.add_done_callback(partial(self._learn_speed, count * cut.layer))
        return result

    def _learn_speed(self, token_layers: int, result: "Future[Result]") -> None:
        if not result.exception():
            self._helper_times.append(result.result().seconds / token_layers)
            self._helper_s = median(self._helper_times)
            self._timed_at = time.monotonic()

    # Results.

    def arrived(self, batch: Batch) -> tuple[Cut, dict[int, EarlyLayers]]:
        """Returns the results that are here for the first tokens of a pass's chunks, by each chunk's index.

        A pass has only one cut, which is also returned. Any results for another are left out.
        """
        cut = None
        helped = {}
        for index, (row, start, count) in enumerate(batch.steps[["row", "start", "count"]].tolist()):
            hidden, kv = [], []
            position, end = start, start + count
            for sent in self.jobs[row].sent if row in self.jobs else ():
                if sent.end <= position:
                    continue
                is_here = sent.result.done() and not sent.result.exception()
                if position >= end or sent.start > position or not (is_here and sent.cut):
                    break
                cut = cut or sent.cut
                if sent.cut is not cut:
                    break
                result, tokens = sent.result.result(), sent.end - sent.start
                wanted = slice(position - sent.start, end - sent.start)
                hidden.append(np.frombuffer(result.hidden, np.float32).reshape(tokens, -1)[wanted])
                kv.append(np.frombuffer(result.kv, cut.kv_dtype).reshape(tokens, -1)[wanted])
                position = sent.end
            if hidden:
                helped[index] = EarlyLayers(np.concatenate(hidden), np.concatenate(kv))
        return cut or self.cut, helped

    def count_pass(self, rows: int, helped_work: int, seconds: float) -> None:
        """Learns from a pass that had some of the helper's prompts. Work is counted in tokens × layers."""
        all_work = rows * self.worker.record.model_layers
        server_s = seconds / (all_work - helped_work)
        if rows >= _MIN_TIMED_ROWS:
            self._server_times.append(server_s)
            self._server_s = median(self._server_times)
        self._alone_s += all_work * server_s
        self._taken_s += seconds

    def status(self, stands_by: bool) -> LayersStatus:
        plan = self.plan()
        if self.jobs:
            idle_because = None
        elif not plan.cut:
            idle_because = "it is too slow, or its link is, for any layers to pay"
        else:
            idle_because = "another helper is faster" if stands_by else "there is no long prompt to read"
        gain = self._alone_s / self._taken_s if self._taken_s else None
        status = self.worker.record.status(self.worker.round_trip_s, idle_because, gain)
        end_layer = self.cut.layer if self.jobs or plan.cut else 0
        return structs.replace(status, end_layer=end_layer, expected_gain=plan.gain, costs=self.costs)
