"""Compiles a kernel that another kernel calls only as far as LLVM IR, which its caller then links.

numba would optimise each callee and emit its machine code, and then do both again as a part of each caller.
A function that lies five calls deep would be compiled six times. Here that happens once, in the outermost
kernel. This uses numba's private classes, so pyproject.toml pins numba's minor version.
"""

from typing import Any

from numba import types
from numba.core import codegen, compiler
from numba.core.registry import CPUDispatcher


class _IrLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A function's IR, with that of its callees. It is never loaded, so the function has no address."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _IrCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _IrLibrary(self.state.targetctx.codegen(), function.__qualname__)
        # This context is the function's own copy. numba uses an executable as a key, so any object will do.
        self.state.targetctx.get_executable = lambda *_: object()
        return super().compile_extra(function)


class Callee(CPUDispatcher):  # type: ignore[misc]
    """A kernel as other kernels see it. Python can't call this."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        no_wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options | no_wrappers, pipeline_class=_IrCompiler)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Types a call. A constant counts as any value of its type, or each would get its own variant."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)
