"""Compiles the `prepare` and `multiply` kernels for a type of weights, when a model first uses that type."""

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from inference.engines.cpu.features import CPU_NAME, FEATURES
from inference.engines.cpu.quantised import dense, neon_multiply
from inference.engines.cpu.quantised.activations import emit_quantise
from inference.engines.cpu.quantised.dot import dot_for
from inference.engines.cpu.quantised.emitter import ADDRESS, I64, Emitter
from inference.engines.cpu.quantised.isa import InstructionSet
from inference.engines.cpu.quantised.multiply import emit_multiply
from inference.engines.cpu.quantised.neon_dot import neon_dot_for
from inference.engines.cpu.tile import addresses
from inference.kernels.cache_keys import ENGINE_KERNELS
from inference.models.gguf.blocks import Encoding
from inference.models.sources.cache import cached_result

# prepare(rows, x, x_stride, inputs, tile) puts rows of x into a tile, in the form that multiply reads.
_PREPARE = (I64, ADDRESS, I64, I64, ADDRESS)
# multiply(rows, tile, matrix, plane_bytes, panel, inputs, out, out_stride) adds tile × panel to out.
_MULTIPLY = (I64, ADDRESS, ADDRESS, I64, I64, I64, ADDRESS, I64)

# A type of weights: an Encoding, or for floats the numba type that stands for them in cpu/tile.py.
Kind: TypeAlias = Encoding | types.Type


class Kernels(NamedTuple):
    """The addresses of two compiled kernels."""

    prepare: int
    multiply: int
    owner: Any  # keeps their machine code alive


def generate(kind: Kind, isa: InstructionSet) -> ir.Module:
    """Returns the LLVM IR of both kernels."""
    module = ir.Module()
    prepare, multiply = Emitter(module, "prepare", _PREPARE), Emitter(module, "multiply", _MULTIPLY)
    if isinstance(kind, Encoding) and isa.is_neon:
        emit_quantise(prepare, kind, neon_dot_for(kind, isa), isa)
        neon_multiply.emit_multiply(multiply, kind, isa)
    elif isinstance(kind, Encoding):
        emit_quantise(prepare, kind, dot_for(kind, isa))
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
    """Parses and optimises a module.

    It runs few passes, because the instructions are already emitted in the order that suits the registers.
    """
    parsed = llvm.parse_assembly(str(module))
    parsed.triple = machine.triple
    parsed.data_layout = str(machine.target_data)  # this tells LLVM that macOS prefixes symbols
    parsed.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # variables become registers
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(parsed, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2)))
    return parsed


def machine_code(module: ir.Module) -> bytes:
    machine = target_machine(CPU_NAME, FEATURES)
    return bytes(machine.emit_object(lower(module, machine)))


def link(code: bytes) -> Any:
    """Loads machine code into this process. Its functions can be called for as long as the result lives."""
    linked = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(CPU_NAME, FEATURES))
    linked.add_object_file(llvm.ObjectFileRef.from_data(code))
    linked.finalize_object()
    return linked


@cache
def kernels_for(kind: Kind, isa: InstructionSet) -> Kernels:
    """Returns the kernels for a type of weights. Their machine code is cached on disk."""
    identity = repr((ENGINE_KERNELS, kind, isa.name, CPU_NAME, sorted(FEATURES), llvm.llvm_version_info))
    code = cached_result("machine-code", identity, lambda: machine_code(generate(kind, isa)))
    linked = link(code)
    return Kernels(linked.get_function_address("prepare"), linked.get_function_address("multiply"), linked)


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Calls a kernel from numba, with a tuple of integers and arrays. An array is passed by its address."""

    def generate_call(context: Any, b: Any, signature: Any, values: Any) -> None:
        operands = addresses(context, b, types.void(*arguments), cgutils.unpack_tuple(b, values[1]))
        operands = [b.bitcast(value, ADDRESS) if value.type.is_pointer else value for value in operands]
        parameters = tuple(value.type for value in operands)
        assert parameters in (_PREPARE, _MULTIPLY)
        b.call(b.inttoptr(values[0], ir.FunctionType(ir.VoidType(), parameters).as_pointer()), operands)

    return types.void(types.int64, arguments), generate_call
