"""How the kernels are compiled, and kept between runs.

numba's own cache watches only the file that a function is in, so it would serve stale code after a change
to a file that the function calls into. Ours is keyed by the text of this whole package.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numba import get_num_threads, njit
from numba.core import caching

from inference import engine
from inference.models.cache import cache_root

Array = np.ndarray
f32 = np.float32
_FILES = (*sorted(Path(__file__).parent.rglob("*.py")), Path(engine.__file__))  # the last has the block size
_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest()[:16]
KERNEL_CACHE = f"kernels/{_DIGEST}"  # under the cache's root


class _Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    def get_cache_path(self) -> str:
        return str(cache_root() / KERNEL_CACHE)

    def get_source_stamp(self) -> str:
        return _DIGEST


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (_Locator,)

    def save_overload(self, sig: Any, data: Any) -> None:
        # Both stages compile at once, and would otherwise give two variants the same file.
        with FileLock(Path(self.cache_path) / "lock"):
            super().save_overload(sig, data)


def compiler(**options: Any) -> Callable[[Any], Any]:
    # Sums may be vectorised, which fixes one order for each length. NaN and infinity keep their meaning.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}} | options

    def decorate(function: Any) -> Any:
        compiled = njit(**options)(function)
        with suppress(RuntimeError):  # the folder can't be written, so each start compiles
            compiled._cache = _Cache(function)
        return compiled

    return decorate


kernel, parallel_kernel = compiler(), compiler(parallel=True)
# This loads numba's threading layer. A cached kernel that calls a parallel one does not, and would crash.
get_num_threads()
