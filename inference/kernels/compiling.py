"""The decorators that compile numba kernels, and the disk cache that keeps the kernels between runs.

numba's own cache watches only the file that defines a function, so it would serve stale code after a change
to a file that the function calls into. This cache is keyed by the source text of a whole subsystem.

Kernels are compiled without fastmath. LLVM may then neither regroup a sum nor fuse a product into it, so each
operation is rounded as IEEE 754 says, and a kernel gives the same bits on every CPU. For the same reason, a
plain loop that sums floats is not vectorised. Use sums.py for that, and primitives.py for `fma`, `exp` and
`log1p`, because the C library's and numpy's functions differ between machines.
"""

import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numba import njit
from numba.core import caching

from inference.models.sources.cache import cache_root
from inference.progress import report

Array = np.ndarray
f32 = np.float32
_USUAL_VARIANTS = 160  # about how many specialisations of kernels a first start compiles
_PACKAGE = Path(__file__).parents[1]


def _source_files(*patterns: str) -> list[Path]:
    return [file for pattern in ("kernels/*.py", *patterns) for file in sorted(_PACKAGE.glob(pattern))]


def _cache_folder(files: list[Path]) -> str:
    """Returns the folder, relative to the cache's root, for the kernels that are built from these files."""
    return f"kernels/{hashlib.sha256(b''.join(map(Path.read_bytes, files))).hexdigest()[:16]}"


# There are two subsystems: the CPU engine, and the rest of a stage (input batch, sampler, drafter and
# verifier). Each list has the files that define its kernels, and the files that those take constants from.
_ENGINE_SOURCES = _source_files("engines/cpu/**/*.py", "engines/interface.py", "models/network/steps.py")
_STAGE_SOURCES = _source_files(
    "cache/*.py",
    "sampler/*.py",
    "drafter/*.py",
    "verifier/*.py",
    "engines/batch.py",
    "*/cuda/inputs.py",
    "*/vllm/v1_runner.py",
)
KERNEL_CACHE = _cache_folder(_ENGINE_SOURCES)
_STAGE_CACHE = _cache_folder(_STAGE_SOURCES)


@cache
def _warn_once(message: str) -> None:
    logging.getLogger(__name__).warning("%s", message)


class _Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    """Tells numba to keep a kernel in its subsystem's folder of Tandem's cache."""

    def get_cache_path(self) -> str:
        return str(cache_root() / self.get_source_stamp())

    def ensure_cache_path(self) -> None:
        """Creates the folder. Unlike numba's version, this accepts a read-only folder."""
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return _STAGE_CACHE if Path(self._py_file) in _STAGE_SOURCES else KERNEL_CACHE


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
        self._report_progress()

    def _report_progress(self) -> None:
        done = sum(
            1 for folder in (KERNEL_CACHE, _STAGE_CACHE) for _ in (cache_root() / folder).glob("*.nbc")
        )
        estimate = f" of about {_USUAL_VARIANTS}" if done < _USUAL_VARIANTS else ""
        report(f"Compiling kernels, once: {done}{estimate}")


def compiler(**options: Any) -> Callable[[Any], Any]:
    """Returns a decorator like `numba.njit`, with Tandem's cache and its default options."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": False} | options

    def decorate(function: Any) -> Any:
        compiled = njit(**options)(function)
        with suppress(RuntimeError):  # the folder can't be written, so each start compiles
            compiled._cache = _Cache(function)
        return compiled

    return decorate


kernel = compiler()
# For functions that only other kernels call. They compile sooner without a Python wrapper.
inner_kernel = compiler(no_cpython_wrapper=True, no_cfunc_wrapper=True)
