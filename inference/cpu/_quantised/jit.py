"""Compiles the two kernels of a kind of weights. That is quick, so nothing is kept on disk."""

from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from inference.cpu._quantised import dense
from inference.cpu._quantised.activations import emit_quantise
from inference.cpu._quantised.dot import dot_for
from inference.cpu._quantised.emitter import ADDRESS, I64, Emitter
from inference.cpu._quantised.isa import InstructionSet
from inference.cpu._quantised.multiply import emit_multiply
from inference.cpu.tile import CPU_NAME, FEATURES, addresses
from inference.models._gguf.blocks import Encoding

# prepare(rows, x, x_stride, inputs, tile) puts rows of x into a tile, in the form that multiply reads.
_PREPARE = (I64, ADDRESS, I64, I64, ADDRESS)
# multiply(rows, tile, panel, inputs, out, out_stride) adds the tile times a panel of weights to out.
_MULTIPLY = (I64, ADDRESS, ADDRESS, I64, ADDRESS, I64)

Kind = Encoding | types.Type  # the second for floats, as `inference.cpu.tile` names them


class Kernels(NamedTuple):
    prepare: int  # their addresses
    multiply: int
    owner: Any  # of the machine code


def generate(kind: Kind, isa: InstructionSet) -> ir.Module:
    module = ir.Module()
    prepare, multiply = Emitter(module, "prepare", _PREPARE), Emitter(module, "multiply", _MULTIPLY)
    if isinstance(kind, Encoding):
        emit_quantise(prepare, kind.zero_point, dot_for(kind, isa))
        emit_multiply(multiply, kind, isa)
    else:
        dense.emit_copy(prepare)
        dense.emit_multiply(multiply, kind, isa)
    prepare.ret_void()
    multiply.ret_void()
    return module


def target_machine(cpu: str, features: set[str] | frozenset[str]) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    target = llvm.Target.from_default_triple()
    return target.create_target_machine(cpu=cpu, features=",".join(sorted(features)), opt=3, jit=True)


def lower(module: ir.Module, machine: Any) -> Any:
    """The instructions are emitted in the order that suits the registers, so few passes are wanted."""
    parsed = llvm.parse_assembly(str(module))
    parsed.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # variables become registers
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(parsed, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2)))
    return parsed


@cache
def kernels_for(kind: Kind, isa: InstructionSet) -> Kernels:
    machine = target_machine(CPU_NAME, FEATURES)
    engine = llvm.create_mcjit_compiler(lower(generate(kind, isa), machine), machine)
    engine.finalize_object()
    return Kernels(engine.get_function_address("prepare"), engine.get_function_address("multiply"), engine)


def _calling(parameters: tuple[ir.Type, ...]) -> Any:
    """Code that calls the address in its first argument. Arrays are passed as their start addresses."""

    def generate_call(context: Any, b: Any, signature: Any, values: Any) -> None:
        address, *arguments = addresses(context, b, signature, values)
        function = b.inttoptr(address, ir.FunctionType(ir.VoidType(), parameters).as_pointer())
        b.call(function, [b.bitcast(value, kind) for value, kind in zip(arguments, parameters, strict=True)])

    return generate_call


@intrinsic
def call_prepare(_: Any, address: Any, rows: Any, x: Any, x_stride: Any, inputs: Any, tile: Any) -> Any:
    i = types.int64
    return types.void(i, i, x, i, i, tile), _calling(_PREPARE)


@intrinsic
def call_multiply(
    _: Any, address: Any, rows: Any, tile: Any, panel: Any, inputs: Any, out: Any, out_stride: Any
) -> Any:
    i = types.int64
    return types.void(i, i, tile, panel, i, out, i), _calling(_MULTIPLY)
