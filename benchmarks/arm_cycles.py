"""Estimates the ARM kernels' cycles, beside llama.cpp's: python -m benchmarks.arm_cycles

Both are cross-compiled and run under qemu, which lists each instruction that they execute. llvm-mca then
schedules that list on its model of a core. It takes every load to hit the cache, and every branch to be
foreseen. It needs qemu-user, g++-aarch64-linux-gnu, and llvm-mca 17 or later, for the Neoverse V2.
"""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import llvmlite.binding as llvm
from gguf import GGMLQuantizationType as Type

from benchmarks.llama_cpp import SOURCE
from benchmarks.workload import print_table
from inference.engines.cpu.quantised import isa, jit
from inference.models.gguf.blocks import TYPES

INPUTS, COLUMNS, DRAFTED_ROWS = 2048, 8, 5
_TOOLS = "aarch64-linux-gnu-"
# llama.cpp's kernels for repacked weights: with dot products, and with i8mm.
KERNELS = {
    "Q4_0": ("q4_0_4x4_q8_0", "q4_0_4x8_q8_0"),
    "Q8_0": ("q8_0_4x4_q8_0", "q8_0_4x8_q8_0"),
    "IQ4_NL": ("iq4_nl_4x4_q8_0", "iq4_nl_4x4_q8_0"),
    "Q4_K": ("q4_K_8x4_q8_K", "q4_K_8x8_q8_K"),
    "Q5_K": ("q5_K_8x4_q8_K", "q5_K_8x8_q8_K"),
    "Q6_K": ("q6_K_8x4_q8_K", "q6_K_8x8_q8_K"),
}
# No kernel branches on its data, so zeros will do. llama.cpp takes four rows at a time, and then single ones.
_DRIVER = """
#include <stddef.h>
extern "C" {
void multiply(long, void*, void*, long, long, long, void*, long);
void GEMV(int, void*, size_t, void*, void*, int, int), GEMM(int, void*, size_t, void*, void*, int, int);
__attribute__((noipa)) void mark() {}
}
alignas(64) char x[1 << 20], w[1 << 20], out[1 << 12];
int main() {
    mark(); multiply(1, x, w, 1 << 14, 0, INPUTS, out, 64);
    mark(); GEMV(INPUTS, out, COLUMNS, w, x, 1, COLUMNS);
    mark(); multiply(5, x, w, 1 << 14, 0, INPUTS, out, 64);
    mark(); GEMM(INPUTS, out, COLUMNS, w, x, 4, COLUMNS); GEMV(INPUTS, out, COLUMNS, w, x, 1, COLUMNS);
    mark();
}
"""


class Core(NamedTuple):
    name: str  # LLVM's
    unit: isa.InstructionSet
    flags: tuple[str, ...]  # gcc's. It knows no V2, and the V1 has as many vector pipes


CORES = (
    Core("cortex-a76", isa.NEON_DOT, ("-mcpu=cortex-a76",)),
    # LLVM models the A76 as an A57. The N1 is built on the A76, and has a model of its own.
    Core("neoverse-n1", isa.NEON_DOT, ("-mcpu=neoverse-n1",)),
    Core("neoverse-v2", isa.NEON_I8MM, ("-march=armv8.4-a+dotprod+i8mm+fp16", "-mtune=neoverse-v1")),
)


def _run(*command: object, given: str | None = None) -> str:
    words = list(map(str, command))
    return subprocess.run(words, input=given, check=True, stdout=subprocess.PIPE, text=True).stdout


def _our_object(name: str, core: Core) -> bytes:
    target = llvm.Target.from_triple("aarch64-unknown-linux-gnu")
    features = ",".join(core.unit.features)
    machine = target.create_target_machine(cpu=core.name, features=features, opt=3, jit=True)
    return bytes(machine.emit_object(jit.lower(jit.generate(TYPES[Type[name]][0], core.unit), machine)))


def _compile_theirs(core: Core, target: Path) -> None:
    ggml = SOURCE / "ggml"
    includes = [f"-I{ggml / folder}" for folder in ("include", "src", "src/ggml-cpu")]
    source, flags = ggml / "src/ggml-cpu/arch/arm/repack.cpp", ["-O3", "-DNDEBUG", "-ffunction-sections"]
    _run(f"{_TOOLS}g++", *core.flags, *flags, *includes, "-c", source, "-o", target)


def _traces(name: str, core: Core, folder: Path) -> list[list[str]]:
    """The instructions between each two marks."""
    (folder / "ours.o").write_bytes(_our_object(name, core))
    (folder / "driver.cpp").write_text(_DRIVER)
    kernel, program = KERNELS[name][core.unit.pairs_rows], folder / "driver"
    names = {
        "GEMV": f"ggml_gemv_{kernel}",
        "GEMM": f"ggml_gemm_{kernel}",
        "INPUTS": INPUTS,
        "COLUMNS": COLUMNS,
    }
    files = [folder / each for each in ("driver.cpp", "ours.o", "theirs.o")]
    defines = [f"-D{key}={value}" for key, value in names.items()]
    linking = ["-static", "-Wl,--gc-sections,--unresolved-symbols=ignore-all"]
    _run(f"{_TOOLS}g++", "-O1", *defines, *linking, *files, "-o", program)

    listing = _run(f"{_TOOLS}objdump", "--disassemble", "--no-show-raw-insn", program)
    texts = {int(at, 16): text for at, text in re.findall(r"^ +(\w+):\t([^/\n]+)", listing, re.MULTILINE)}
    [mark] = (int(at, 16) for at in re.findall(r"^(\w+) <mark>:", listing, re.MULTILINE))
    _run("qemu-aarch64", "-cpu", "max", "-singlestep", "-d", "exec,nochain", "-D", folder / "log", program)
    traces: list[list[str]] = [[]]
    for address in (int(at, 16) for at in re.findall(r"\[\w+/(\w+)/", (folder / "log").read_text())):
        if address == mark:
            traces.append([])
        elif not texts[address].startswith(("bl\t", "ret")):  # llvm-mca would charge a call 100 cycles
            traces[-1].append(re.sub(r"\w+ <.*>", "somewhere", texts[address]))
    return traces[1:-1]


def _cycles(mca: str, core: Core, trace: list[str]) -> int:
    quiet = ["--instruction-info=0", "--resource-pressure=0"]
    report = _run(
        mca, "-mtriple=aarch64", f"-mcpu={core.name}", "--iterations=1", *quiet, given="\n".join(trace)
    )
    return int(re.findall(r"Total Cycles: +(\d+)", report)[0])


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--mca", default="llvm-mca")
    given, table = arguments.parse_args(), []
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    llvm.initialize_native_asmparser()
    blocks = INPUTS // 32
    for core in CORES:
        with tempfile.TemporaryDirectory() as folder:
            _compile_theirs(core, Path(folder) / "theirs.o")
            for name in KERNELS:
                traces, cells = _traces(name, core, Path(folder)), []
                for ours, theirs in (traces[:2], traces[2:]):
                    own, peer = (_cycles(given.mca, core, trace) for trace in (ours, theirs))
                    instructions = f"{len(ours) / blocks:.0f} / {len(theirs) / blocks:.0f}"
                    cells += [instructions, f"{own / blocks:.0f} / {peer / blocks:.0f}", f"{own / peer:.2f}"]
                table.append([core.name, name, *cells])
    print(f"Estimated, for 32 inputs of {COLUMNS} columns: Tandem / llama.cpp")
    columns = [
        f"{rows}: {what}"
        for rows in ("1 row", f"{DRAFTED_ROWS} rows")
        for what in ("instructions", "cycles", "ratio")
    ]
    print_table(["core", "type", *columns], table)


if __name__ == "__main__":
    main()
