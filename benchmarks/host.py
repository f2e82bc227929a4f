"""What one core can do at most: read memory, and multiply bytes. Each probe is a loop of nothing else."""

import ctypes
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from inference.engines.cpu.packing import aligned_zeros
from inference.engines.cpu.quantised.dot import dot_for
from inference.engines.cpu.quantised.emitter import ADDRESS, I8, I32, I64, Emitter
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.jit import link, machine_code
from inference.engines.cpu.quantised.layout import STEP
from inference.models.gguf.blocks import Encoding

STREAM_BYTES = 2**30
_STREAMS = 4
_LINE, _STAGGER = 64, 7 * 64  # bytes
_CHAINS, _TURNS = 12, 10_000_000  # enough sums side by side to hide the instructions' latency


def _runner(b: Emitter, memory: np.ndarray, turns: int) -> Callable[[], None]:
    b.ret_void()
    code = link(machine_code(b.module))
    signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
    return lambda: signature(code.get_function_address("probe"))(memory.ctypes.data, turns)


def stream() -> Callable[[], None]:
    """Reads STREAM_BYTES on huge pages, in several streams at once, which is the quickest way found."""
    b = Emitter(ir.Module(), "probe", (ADDRESS, I64))
    start, lines = b.function.args
    with b.loop(lines) as line:
        for index in range(_STREAMS):
            address = b.at(b.at(start, line, _LINE), index, STREAM_BYTES // _STREAMS - _STAGGER)
            for half in range(2):
                b.in_order(b.read(b.at(address, half, _LINE // 2), I32, 8))
    memory = aligned_zeros((STREAM_BYTES,), np.uint8)
    memory[:] = 1
    return _runner(b, memory, STREAM_BYTES // _STREAMS // _LINE)


def multiply(isa: InstructionSet) -> tuple[Callable[[], None], int]:
    """The quickest multiply-add of bytes that `isa` has, all in registers; and how many a run does."""
    b, dot = Emitter(ir.Module(), "probe", (ADDRESS, I64)), dot_for(Encoding(4, sub_block=32), isa)
    start, turns = b.function.args
    weights, activations = b.read(start, I8, STEP * isa.lanes), b.read(start, I32, isa.lanes)
    sums = [cgutils.alloca_once_value(b, dot.add(b, None, weights, activations)) for _ in range(_CHAINS)]
    with b.loop(turns):
        for total in sums:
            activations = b.in_order(activations)  # or one product would serve all the sums
            b.store(b.in_order(dot.add(b, b.load(total), weights, activations)), total)
    return _runner(b, np.ones(_LINE, np.uint8), _TURNS), _TURNS * _CHAINS * STEP * isa.lanes
