"""Detects this CPU's instruction set extensions, under LLVM's names for them."""

import ctypes
import platform
import sys

from llvmlite import binding
from numba.core import codegen, config

IS_ARM = platform.machine() in ("aarch64", "arm64")
_AT_HWCAP, _AT_HWCAP2 = 16, 26
# For each extension: its word and bit in Linux's auxiliary vector, and its name in macOS's sysctl.
_ARM_EXTENSIONS = {"+dotprod": (_AT_HWCAP, 20, b"FEAT_DotProd"), "+i8mm": (_AT_HWCAP2, 13, b"FEAT_I8MM")}


def _system_reports(word: int, bit: int, name: bytes) -> bool:
    """Returns whether the operating system says that the CPU has this ARM extension."""
    libc = ctypes.CDLL(None)
    if sys.platform == "darwin":
        value = ctypes.c_int(0)
        size = ctypes.c_size_t(ctypes.sizeof(ctypes.c_int))
        libc.sysctlbyname(b"hw.optional.arm." + name, ctypes.byref(value), ctypes.byref(size), None, 0)
        return bool(value.value)
    libc.getauxval.restype = ctypes.c_ulong
    return bool(libc.getauxval(ctypes.c_ulong(word)) >> bit & 1)


def _features() -> set[str]:
    """Returns the CPU's features. On ARM it asks the system, because LLVM does not look for these there."""
    if config.CPU_FEATURES:
        return set(config.CPU_FEATURES.split(","))
    if IS_ARM:
        return {"+neon", *(name for name, lookup in _ARM_EXTENSIONS.items() if _system_reports(*lookup))}
    return set(codegen.get_host_cpu_features().split(","))


CPU_NAME = config.CPU_NAME or binding.get_host_cpu_name()
FEATURES = _features()
SUPPORTED = "+neon" in FEATURES or {"+avx2", "+fma", "+f16c"} <= FEATURES
