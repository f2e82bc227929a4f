"""How the kernels are compiled, and kept between runs.

numba's own cache watches only the file that a function is in, so it would serve stale code after a change
to a file that the function calls into. Ours is keyed by the text of a whole subsystem.
"""

import hashlib
import logging
import os
import pickle
import pkgutil
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numba import get_num_threads, njit
from numba.core import caching

from inference.models.sources.cache import cache_root
from inference.progress import report

Array = np.ndarray
f32 = np.float32
_USUAL_COUNT = 160  # of the variants that a first start compiles
_PACKAGE = Path(__file__).parents[1]


def _files(*patterns: str) -> list[Path]:
    return [file for pattern in ("kernels/*.py", *patterns) for file in sorted(_PACKAGE.glob(pattern))]


def _folder(files: list[Path]) -> str:
    """Under the cache's root."""
    return f"kernels/{hashlib.sha256(b''.join(map(Path.read_bytes, files))).hexdigest()[:16]}"


# Each lists its kernels, and the files that they take constants from.
_ENGINE = _files("engines/cpu/**/*.py", "engines/interface.py", "models/network/steps.py")
_ROUND = _files(
    "cache/*.py", "sampler/*.py", "drafter/*.py", "verifier/*.py", "engines/batch.py", "*/vllm/v1_runner.py"
)
KERNEL_CACHE, _ROUND_CACHE = _folder(_ENGINE), _folder(_ROUND)


@cache
def _warn_once(message: str) -> None:
    logging.getLogger(__name__).warning("%s", message)


class _Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    def get_cache_path(self) -> str:
        return str(cache_root() / self.get_source_stamp())

    def ensure_cache_path(self) -> None:
        """One that can only be read will do."""
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return _ROUND_CACHE if Path(self._py_file) in _ROUND else KERNEL_CACHE


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (_Locator,)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file. It may be the index, which saving would read again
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
        self._report()

    def _report(self) -> None:
        done = sum(
            1 for folder in (KERNEL_CACHE, _ROUND_CACHE) for _ in (cache_root() / folder).glob("*.nbc")
        )
        report(f"Compiling kernels, once: {done}" + f" of about {_USUAL_COUNT}" * (done < _USUAL_COUNT))


class _CacheFilledApart(_Cache):
    """Another process compiles, so that the first start runs the very code that later ones load.

    A process that compiles a kernel also has its callees as they were compiled alone, and links to those.
    The cache has them as optimised again within the kernel, where a sum may go in another order.
    """

    compiles_here = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (
            (found := super().load_overload(sig, target_context))
            or self.compiles_here
            or not os.access(self.cache_path, os.W_OK)
        ):
            return found
        # Both stages may need this variant. Then one compiles it, and the other waits.
        with (
            suppress(OSError),
            FileLock(Path(self.cache_path) / f"{hashlib.sha256(str(sig).encode()).hexdigest()[:16]}.lock"),
        ):
            if found := super().load_overload(sig, target_context):
                return found
            job = pickle.dumps((f"{self._py_func.__module__}:{self._py_func.__name__}", sig))
            command = [sys.executable, "-P", "-c", f"from {__name__} import _compile_job; _compile_job()"]
            path = {"PYTHONPATH": os.pathsep.join(sys.path)}
            with ThreadPoolExecutor(1) as pool:
                compiling = pool.submit(
                    subprocess.run, command, input=job, env=os.environ | path, capture_output=True
                )
                while not wait([compiling], 1).done:
                    self._report()
        return super().load_overload(sig, target_context)  # if that failed, numba compiles here and says why


def _compile_job() -> None:
    _CacheFilledApart.compiles_here = True
    name, signature = pickle.load(sys.stdin.buffer)
    pkgutil.resolve_name(name).compile(signature)


def compiler(_cache: type[_Cache] = _Cache, **options: Any) -> Callable[[Any], Any]:
    # Sums may be vectorised, which fixes one order for each length. NaN and infinity keep their meaning.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}} | options

    def decorate(function: Any) -> Any:
        compiled = njit(**options)(function)
        with suppress(RuntimeError):  # the folder can't be written, so each start compiles
            compiled._cache = _cache(function)
        return compiled

    return decorate


kernel, parallel_kernel = compiler(), compiler(parallel=True)
pass_kernel = compiler(_CacheFilledApart)
# Only for kernels to call: it compiles sooner.
inner_kernel = compiler(no_cpython_wrapper=True, no_cfunc_wrapper=True)
# This loads numba's threading layer. A cached kernel that calls a parallel one does not, and would crash.
get_num_threads()
