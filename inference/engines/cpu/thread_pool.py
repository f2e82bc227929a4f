"""The thread pool that runs one forward pass on several cores.

Every thread runs the same kernel, which is a series of *steps*. A step is a parallel loop over items, such as
rows or panels, like OpenMP's `schedule(guided)`. Each thread claims some items at a time, and leaves the step
once all the items are done, by whichever threads:

    first, last = begin_step(worker, items)
    while first < last:
        ...
        first, last = claim_next(worker)

Unlike at a barrier, no thread waits for a thread that holds no items. So a thread that wakes late, or whose
core the gateway has taken, costs only its own share. The pool's threads sleep between passes, and leave their
cores to the other stage.

Because a thread may lag, it must neither read nor write anything that the pass changes, except while it holds
a claim. That rule is also all that ARM's weaker memory order needs. A thread counts its items as done with a
release, and leaves a step only after an acquire has seen all of the step's items counted. Each addition to
the counter carries the releases of the earlier additions.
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

# The fewest weights that a claim should cover. They take some microseconds, and the claim a tenth of one.
MIN_CLAIM_WEIGHTS = 2**16
# Indices into `Worker.shared`, which is padded to keep their cache line, even of 128 bytes, to themselves.
_CLAIMED, _DONE = 16, 17
_PADDED_SIZE = 34
# Indices into `Worker.local`: the numbers of the step's first item and of its end, how many items the thread
# holds, and the fewest that it claims at a time.
_START, _END, _HELD, _GRAIN = range(4)
# How many times slower one core may be than another. A little core must finish its claim no later than the
# other cores finish the rest of the step, so claims are this much smaller.
_UNEVENNESS = 4 if IS_ARM else 1
_ABANDONED = 2**62  # with both counters at this value, no step has any items left, now or later
_SPINS = 200  # a few microseconds, after which a waiting thread offers its core to others
_FULL_SYSTEM = 15  # the operand of ARM's `isb`, which has no other

_sched_yield = types.ExternalFunction("sched_yield", types.int32())


class Worker(NamedTuple):
    """One thread's state in a pass. Item numbers run on from step to step, so the counters only rise."""

    shared: Array  # the counters of all threads: how many items have been claimed, and how many are done
    local: Array  # this thread's progress in its current step
    threads: int
    is_main: bool  # whether this is the thread that called `run`


@intrinsic
def _atomic_load(_: Any, counter: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        (address,) = addresses(context, b, signature, values)
        return b.load_atomic(address, "acquire", 8)

    return types.int64(counter), generate


@intrinsic
def _atomic_add(_: Any, counter: Any, amount: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        b.atomic_rmw("add", *addresses(context, b, signature, values), "release")

    return types.void(counter, types.int64), generate


@intrinsic
def _compare_and_swap(_: Any, counter: Any, expected: Any, new: Any) -> Any:
    """Sets `counter[0]` to `new` if it equals `expected`, and returns whether it did."""

    def generate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        return b.extract_value(b.cmpxchg(*addresses(context, b, signature, values), "acq_rel", "acquire"), 1)

    return types.boolean(counter, types.int64, types.int64), generate


@intrinsic
def _pause(_: Any) -> Any:
    """Tells the CPU that this is a spin loop."""

    def generate(context: Any, b: ir.IRBuilder, signature: Any, values: Any) -> None:
        if IS_ARM:  # `yield` does nothing on most cores, and this barrier takes about as long as `pause`
            call(b, "llvm.aarch64.isb", ir.IntType(32)(_FULL_SYSTEM))
        else:
            call(b, "llvm.x86.sse2.pause")

    return types.void(), generate


@kernel
def _await_step(worker: Worker) -> None:
    """Waits until all the items of the thread's current step are done."""
    spins = 0
    while _atomic_load(worker.shared[_DONE:]) < worker.local[_END]:
        spins += 1
        if spins < _SPINS:
            _pause()
        else:
            _sched_yield()


@kernel
def claim_next(worker: Worker) -> tuple[int, int]:
    """Counts the thread's items as done, and claims more. Returns their range in the step.

    If no items are left, this waits until the whole step is done, and returns an empty range.
    """
    shared = worker.shared
    local = worker.local
    if local[_HELD]:
        _atomic_add(shared[_DONE:], local[_HELD])
    while True:
        claimed = _atomic_load(shared[_CLAIMED:])
        remaining = local[_END] - claimed
        if remaining <= 0:
            break
        # Claims shrink towards the end of a step (guided self-scheduling), so there are few claims and all
        # threads finish together.
        guided_share = remaining // (_UNEVENNESS * (worker.threads + 1))
        share = remaining if worker.threads == 1 else max(guided_share, local[_GRAIN])
        local[_HELD] = min(share, remaining)
        if _compare_and_swap(shared[_CLAIMED:], claimed, claimed + local[_HELD]):
            first = claimed - local[_START]
            return first, first + local[_HELD]
    local[_HELD] = 0
    _await_step(worker)
    return 0, 0


@kernel
def begin_step(worker: Worker, items: int, grain: int = 1) -> tuple[int, int]:
    """Enters the next step, and returns the range of its first claim. A claim has at least `grain` items."""
    local = worker.local
    local[_START] = local[_END]
    local[_END] += items
    local[_GRAIN] = grain
    # The main thread takes all of a small step, so that its data stays in one core's cache.
    if items <= grain and not worker.is_main:
        _await_step(worker)
        return 0, 0
    first, last = claim_next(worker)
    return first, last


class _PoolThread:
    """A daemon thread that sleeps until a job is put on its queue."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[tuple[Callable[..., None], tuple[Any, ...]]] = SimpleQueue()
        threading.Thread(target=self._work, name="thread pool", daemon=True).start()

    def _work(self) -> None:
        while True:
            function, arguments = self.jobs.get()
            function(*arguments)
            del arguments  # or the idle thread would keep a model alive


_pool: list[_PoolThread] = []


def _run_worker(
    function: Callable[..., None], errors: list[Exception], worker: Worker, *arguments: Any
) -> None:
    """Runs one thread's part of a pass. An exception is added to `errors`, and abandons the pass."""
    try:
        function(worker, *arguments)
    except Exception as error:
        errors.append(error)
        # Otherwise the other threads would wait for this thread's items for ever.
        worker.shared[_CLAIMED] = worker.shared[_DONE] = _ABANDONED


def run(function: Callable[..., None], threads: int, *arguments: Any) -> None:
    """Calls the kernel `function(worker, *arguments)` on this thread, and on `threads` − 1 of the pool's.

    If the kernel raises on any thread, this raises the first such exception.
    """
    shared, *local_counters = np.zeros((1 + threads, _PADDED_SIZE), np.int64)
    errors: list[Exception] = []
    while len(_pool) < threads - 1:
        _pool.append(_PoolThread())
    for thread, local in zip(_pool, local_counters[1:], strict=False):
        worker = Worker(shared, local, threads, is_main=False)
        thread.jobs.put((_run_worker, (function, errors, worker, *arguments)))
    _run_worker(function, errors, Worker(shared, local_counters[0], threads, is_main=True), *arguments)
    if errors:
        # Wait for each thread, because none may still be writing when the next pass begins.
        for thread in _pool[: threads - 1]:
            idle = threading.Event()
            thread.jobs.put((idle.set, ()))
            idle.wait()
        raise errors[0]
