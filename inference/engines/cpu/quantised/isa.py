"""The instruction sets that the quantised kernels are generated for. They all give the same bits."""

from dataclasses import dataclass, field

from inference.engines.cpu.features import FEATURES

_AVX2 = frozenset({"+avx2", "+fma", "+f16c"})


@dataclass(frozen=True)
class InstructionSet:
    name: str
    # These are spelled as in LLVM. The repr goes into caches' keys, and a set's order differs between
    # processes.
    features: frozenset[str] = field(repr=False)
    lanes: int  # 32-bit lanes in a vector
    rows: int  # rows of activations in a tile: as many as can have their sums in registers
    vnni: bool  # whether one instruction multiplies four bytes and adds them to a lane

    @property
    def panel(self) -> int:
        """The number of columns in a panel of weights."""
        return 2 * self.lanes

    @property
    def is_neon(self) -> bool:
        return "+neon" in self.features

    @property
    def pairs_rows(self) -> bool:
        """Whether one instruction multiplies two rows by two columns, over eight inputs."""
        return "+i8mm" in self.features


AVX2 = InstructionSet("AVX2", _AVX2, lanes=8, rows=6, vnni=False)
AVX_VNNI = InstructionSet("AVX-VNNI", _AVX2 | {"+avxvnni"}, lanes=8, rows=6, vnni=True)
AVX512_VNNI = InstructionSet(
    "AVX-512 VNNI", _AVX2 | {"+avx512f", "+avx512bw", "+avx512vnni"}, lanes=16, rows=8, vnni=True
)
NEON = InstructionSet("NEON", frozenset({"+neon"}), lanes=4, rows=6, vnni=False)
NEON_DOT = InstructionSet("NEON dot products", NEON.features | {"+dotprod"}, lanes=4, rows=6, vnni=True)
NEON_I8MM = InstructionSet("NEON i8mm", NEON_DOT.features | {"+i8mm"}, lanes=4, rows=6, vnni=True)
# Each tuple has the fastest first.
X86 = (AVX512_VNNI, AVX_VNNI, AVX2)
ARM = (NEON_I8MM, NEON_DOT, NEON)
WIDEST_PANEL = max(isa.panel for isa in (*X86, *ARM))  # a multiple of every other panel


def available() -> list[InstructionSet]:
    """Returns the instruction sets that this CPU has, the fastest first."""
    return [isa for isa in (*X86, *ARM) if isa.features <= FEATURES]
