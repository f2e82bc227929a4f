"""Runs digests.py with AVX-512's tiles and panels, and with each x86 instruction set, on a host with AVX2.

LLVM cuts each wide vector into two registers. So the sums are those of AVX-512, and the instructions are not.
"""

from importlib import import_module
from unittest.mock import patch

from inference.engines.cpu import features
from inference.engines.cpu.quantised.isa import X86

if __name__ == "__main__":
    # tile.py chooses its sizes as it is imported, and the other kernels take theirs from it.
    with patch.object(features, "FEATURES", features.FEATURES | {"+avx512f"}):
        assert import_module("inference.engines.cpu.tile").LANES == 16
    with patch("inference.precompile.wait_for"):  # Another process would compile this CPU's own tiles.
        import_module("tests.support.digests").main(X86)
