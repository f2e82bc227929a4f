"""The decorator that compiles numba kernels, and the disk cache that keeps the kernels between runs.

Kernels are compiled without fastmath. LLVM may then neither regroup a sum nor fuse a product into it, so each
operation is rounded as IEEE 754 says, and a kernel gives the same bits on every CPU. For the same reason, a
plain loop that sums floats is not vectorised. Use sums.py for that, and primitives.py for `fma`, `exp` and
`log1p`, because the C library's and numpy's functions differ between machines.
"""

import importlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from filelock import FileLock
from numba.core import caching
from numba.core.registry import CPUDispatcher

from inference.kernels.cache_keys import folder_for, keep_kernels
from inference.kernels.callees import Callee
from inference.models.sources.cache_index import cache_root

# numba would load SciPy's BLAS to see whether `np.convolve` can use it. That takes 17 MB, and no kernel does.
with mock.patch("numba.np.linalg.ensure_blas", side_effect=ImportError):
    importlib.import_module("numba.np.arraymath")

Array = np.ndarray
f32 = np.float32
_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": False,
    "no_cfunc_wrapper": True,
}


@cache
def _warn_once(message: str) -> None:
    logging.getLogger(__name__).warning("%s", message)


class _Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    """Tells numba to keep a kernel in its subsystem's folder of Tandem's cache."""

    def get_cache_path(self) -> str:
        return str(cache_root() / self.get_source_stamp())

    def ensure_cache_path(self) -> None:
        """Creates the folder. Unlike numba's version, this accepts a read-only folder."""
        keep_kernels()
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return folder_for(Path(self._py_file))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A numba cache that survives damaged files, a full disk and concurrent writers."""

    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (_Locator,)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # A file is damaged. It may be the index, which saving would read again, so clear the index.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            # Both stages compile at once, and would otherwise give two variants the same file.
            with FileLock(Path(self.cache_path) / "lock"):
                super().save_overload(sig, data)
        except OSError as error:
            _warn_once(f"Compiled kernels can't be kept in {cache_root() / 'kernels'}: {error.strerror}.")


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that is compiled at its first call from Python. Other kernels call its twin, a Callee."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._callee = Callee(function, _OPTIONS)
        super().__init__(function, targetoptions=_OPTIONS)
        with suppress(RuntimeError):  # The folder can't be written, so each start compiles.
            self._cache = _Cache(function)

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_


def kernel(function: Callable[..., Any]) -> Any:
    """Decorates a function as `numba.njit` does, with Tandem's options and its cache."""
    return _Kernel(function)
