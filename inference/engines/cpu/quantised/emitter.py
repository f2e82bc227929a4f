"""An LLVM IR builder with the vector operations that the quantised kernels are written in."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

Value = Any
I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
F16, F32 = ir.HalfType(), ir.FloatType()
ADDRESS = I8.as_pointer()
FLOAT_BYTES = 4
CACHE_LINE = 64


class Emitter(ir.IRBuilder):  # type: ignore[misc]
    """Builds one function that returns nothing. Its addresses are pointers to bytes."""

    def __init__(self, module: ir.Module, name: str, arguments: Sequence[ir.Type]) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), name)
        super().__init__(function.append_basic_block())

    def at(self, address: Value, offset: int | Value, times: int | Value = 1) -> Value:
        """Returns `address + offset × times`."""
        offset, times = (I64(n) if isinstance(n, int) else n for n in (offset, times))
        return self.gep(address, [self.mul(offset, times)])

    def buffer(self, size: int) -> Value:
        """Allocates `size` bytes on the stack.

        The address is passed to an empty inline assembly statement, or LLVM would keep the buffer in
        registers.
        """
        address = cgutils.alloca_once(self, I8, size)
        address.align = CACHE_LINE
        self.asm(ir.FunctionType(ir.VoidType(), [ADDRESS]), "", "r", [address], side_effect=True)
        return address

    def read(self, address: Value, element: ir.Type, count: int) -> Value:
        return self.load(self.bitcast(address, ir.VectorType(element, count).as_pointer()), align=1)

    def write(self, address: Value, value: Value) -> None:
        self.store(value, self.bitcast(address, value.type.as_pointer()), align=1)

    def prefetch(self, address: Value) -> None:
        for_reading = I32(0)
        into_all_caches = I32(3)
        data = I32(1)
        self.intrinsic("llvm.prefetch", ir.VoidType(), address, for_reading, into_all_caches, data)

    def broadcast(self, address: Value, element: ir.Type, count: int) -> Value:
        """Loads one element into all `count` lanes."""
        return self.spread(self.load(self.bitcast(address, element.as_pointer()), align=1), count)

    def spread(self, scalar: Value, count: int) -> Value:
        """Returns a vector with `scalar` in all `count` lanes."""
        single = self.insert_element(ir.Constant(ir.VectorType(scalar.type, 1), None), scalar, I32(0))
        return self.pick(single, [0] * count)

    def pick(self, vector: Value, indices: Sequence[int]) -> Value:
        """Returns a vector of the elements at `indices`."""
        return self.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(I32, len(indices)), indices))

    def lane(self, vector: Value, index: int) -> Value:
        """Returns a vector with element `index` in every lane."""
        return self.pick(vector, [index] * vector.type.count)

    def view(self, vector: Value, element: ir.IntType) -> Value:
        """Reinterprets a vector's bits as integers of another width."""
        width = getattr(vector.type.element, "width", 32)
        return self.bitcast(vector, ir.VectorType(element, vector.type.count * width // element.width))

    def intrinsic(self, name: str, result: ir.Type, *arguments: Value) -> Value:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.call(cgutils.get_or_insert_function(self.module, signature, name), arguments)

    def multiply_add(self, a: Value, b: Value, addend: Value) -> Value:
        return self.intrinsic(f"llvm.fma.v{a.type.count}f32", a.type, a, b, addend)

    def look_up(self, table: Sequence[int], indices: Value) -> Value:
        """Replaces each byte of `indices` by that entry of a table of 16."""
        count = indices.type.count
        name = {
            16: "llvm.aarch64.neon.tbl1.v16i8",
            32: "llvm.x86.avx2.pshuf.b",
            64: "llvm.x86.avx512.pshuf.b.512",
        }[count]
        return self.intrinsic(
            name, indices.type, ir.Constant(indices.type, [*table] * (count // 16)), indices
        )

    def in_order(self, vector: Value, register: str = "v") -> Value:
        """Makes LLVM compute `vector` at this point, and returns it.

        LLVM would otherwise regroup a chain of integer sums, and run out of registers. `register` is LLVM's
        constraint for a vector register: "v" on x86, and "w" on ARM.
        """
        kind = ir.FunctionType(vector.type, [vector.type])
        constraint = f"={register},0"
        return self.asm(kind, "", constraint, [vector], side_effect=True)

    def forget_loads(self) -> None:
        """Emits a compiler barrier, after which LLVM loads again whatever it reads again.

        Keeping a loaded value would take a register away from the sums.
        """
        self.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)

    @contextmanager
    def loop(self, count: int | Value) -> Iterator[Value]:
        """Emits the body of the `with` statement as a loop of `count` iterations. Yields the index."""
        if isinstance(count, int) and count == 1:
            yield I64(0)
            return
        with cgutils.for_range(self, I64(count) if isinstance(count, int) else count) as loop:
            yield loop.index

    def cases(self, value: Value, choices: Sequence[int]) -> Iterator[int]:
        """Emits a switch on `value`. Yields each choice, and the caller then emits the code of that case."""
        done = self.append_basic_block()
        switch = self.switch(value, done)
        for choice in choices:
            case = self.append_basic_block()
            switch.add_case(choice, case)
            self.position_at_end(case)
            yield choice
            self.branch(done)
        self.position_at_end(done)


def like(vector: Value, number: float) -> Value:
    """Returns a constant of `vector`'s type, with `number` in every lane."""
    return ir.Constant(vector.type, [number] * vector.type.count)


def of(element: ir.Type, vector: Value) -> ir.Type:
    """Returns the type of a vector of `element` that has as many lanes as `vector`."""
    return ir.VectorType(element, vector.type.count)
