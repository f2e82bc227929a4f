"""Threads that share one pass.

All run the same kernel, which is a series of *steps*. A step has items, such as rows or panels. Each thread
claims some, and leaves the step once all are done, by whomever:

    first, last = begin(worker, items)
    while first < last:
        ...
        first, last = proceed(worker)

Nobody waits for a thread that holds no items. So a helper that wakes late, or whose core the gateway has
taken, costs only its own share. Helpers sleep between passes, and leave their cores to the other stage.
Outside its claims, a thread must neither read nor write what the pass changes.

That rule is all that ARM's weaker memory order needs. Items are handed in with a release, and a step is left
only after an acquire has seen all of them. Each addition to the counter carries the earlier ones' releases.
"""

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from inference.engines.cpu.features import IS_ARM
from inference.engines.cpu.tile import addresses, call
from inference.kernels.compiling import Array, kernel

LEAST_CLAIM = 2**16  # weights: they take some microseconds, against a tenth of one for the claim
_CLAIMED, _DONE, _BOARD_SIZE = 16, 17, 34  # nothing else shares their cache line, even one of 128 bytes
# How many times slower one core may be than another. A claim that a little core holds must take it no longer
# than the others need for the rest, so claims are this much smaller.
_UNEVENNESS = 4 if IS_ARM else 1
_START, _END, _HELD, _GRAIN = range(4)
_ABANDONED = 2**62  # as both counters: every step, now or to come, has no items left
_SPINS = 200  # a few microseconds, after which a waiting thread offers its core to others
_FULL_SYSTEM = 15  # the one kind of instruction barrier

_sched_yield = types.ExternalFunction("sched_yield", types.int32())


class Worker(NamedTuple):
    """One thread's part in a pass. Items are numbered on from step to step, so the counters only rise."""

    board: Array  # shared: how many items have been claimed, and how many are done
    own: Array  # where its step starts and ends, how many items it holds, and the least that it claims
    threads: int
    leads: bool


@intrinsic
def _load(_: Any, counter: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        (address,) = addresses(context, b, signature, values)
        return b.load_atomic(address, "acquire", 8)

    return types.int64(counter), generate


@intrinsic
def _add(_: Any, counter: Any, amount: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        b.atomic_rmw("add", *addresses(context, b, signature, values), "release")

    return types.void(counter, types.int64), generate


@intrinsic
def _replace(_: Any, counter: Any, expected: Any, wanted: Any) -> Any:
    """Compare and swap. Says whether it did."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        return b.extract_value(b.cmpxchg(*addresses(context, b, signature, values), "acq_rel", "acquire"), 1)

    return types.boolean(counter, types.int64, types.int64), generate


@intrinsic
def _pause(_: Any) -> Any:
    def generate(context: Any, b: ir.IRBuilder, signature: Any, values: Any) -> None:
        if IS_ARM:  # `yield` does nothing on most cores, and this barrier takes about as long as `pause`
            call(b, "llvm.aarch64.isb", ir.IntType(32)(_FULL_SYSTEM))
        else:
            call(b, "llvm.x86.sse2.pause")

    return types.void(), generate


@kernel
def _await_step(worker: Worker) -> None:
    spins = 0
    while _load(worker.board[_DONE:]) < worker.own[_END]:
        spins += 1
        if spins < _SPINS:
            _pause()
        else:
            _sched_yield()


@kernel
def proceed(worker: Worker) -> tuple[int, int]:
    """Hands in its items, and claims more. It gets none only when the whole step is done."""
    board, own = worker.board, worker.own
    if own[_HELD]:
        _add(board[_DONE:], own[_HELD])
    while True:
        claimed = _load(board[_CLAIMED:])
        left = own[_END] - claimed
        if left <= 0:
            break
        # Claims shrink as the step ends (guided self-scheduling): few of them, and all finish together.
        fair = left // (_UNEVENNESS * (worker.threads + 1))
        share = left if worker.threads == 1 else max(fair, own[_GRAIN])
        own[_HELD] = min(share, left)
        if _replace(board[_CLAIMED:], claimed, claimed + own[_HELD]):
            first = claimed - own[_START]
            return first, first + own[_HELD]
    own[_HELD] = 0
    _await_step(worker)
    return 0, 0


@kernel
def begin(worker: Worker, items: int, grain: int = 1) -> tuple[int, int]:
    """Enters the next step, and claims its first items: at least `grain` at a time."""
    own = worker.own
    own[_START] = own[_END]
    own[_END] += items
    own[_GRAIN] = grain
    if items <= grain and not worker.leads:  # it stays on one core, and so does its data
        _await_step(worker)
        return 0, 0
    first, last = proceed(worker)
    return first, last


class _Helper:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[tuple[Callable[..., None], tuple[Any, ...]]] = SimpleQueue()
        threading.Thread(target=self._work, name="pass helper", daemon=True).start()

    def _work(self) -> None:
        while True:
            steps, arguments = self.jobs.get()
            steps(*arguments)
            del arguments  # or it would keep a model alive


_helpers: list[_Helper] = []


def _take_part(steps: Callable[..., None], errors: list[Exception], worker: Worker, *arguments: Any) -> None:
    try:
        steps(worker, *arguments)
    except Exception as error:
        errors.append(error)
        worker.board[_CLAIMED] = worker.board[_DONE] = _ABANDONED  # or the others would wait for its items


def run(steps: Callable[..., None], threads: int, *arguments: Any) -> None:
    """Calls the kernel `steps(worker, *arguments)` on this thread, and on `threads` − 1 more."""
    board, *counters = np.zeros((1 + threads, _BOARD_SIZE), np.int64)
    errors: list[Exception] = []
    while len(_helpers) < threads - 1:
        _helpers.append(_Helper())
    for helper, own in zip(_helpers, counters[1:], strict=False):
        helper.jobs.put((_take_part, (steps, errors, Worker(board, own, threads, False), *arguments)))
    _take_part(steps, errors, Worker(board, counters[0], threads, True), *arguments)
    if errors:
        for helper in _helpers[: threads - 1]:  # none may still be writing when the next pass begins
            helper.jobs.put(((left := threading.Event()).set, ()))
            left.wait()
        raise errors[0]
