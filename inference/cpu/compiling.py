"""How the kernels are compiled.

numba's cache watches only the file that a function is in, not those that it calls into. After a change
to tile.py, amx.py or projections.py, delete this package's __pycache__.
"""

from typing import Any

import numpy as np
from numba import njit

Array = np.ndarray
f32 = np.float32
# Sums may be vectorised, which fixes one order for each length. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "nogil": True, "cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"},
}  # fmt: skip
kernel = njit(**OPTIONS)
parallel_kernel = njit(parallel=True, **OPTIONS)
