"""GGUF's block types, taken apart into the integers and scales that they hold. Nothing is rounded.

Fifteen types come down to one form. A row of weights is cut into groups, and within a group

    weight = unit × scale × multiplier × (level[code] − zero_point) + min_scale × min_multiplier

`Encoding` says which of these a type has, and `Blocks` holds their values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from gguf import GGMLQuantizationType as Type
from gguf.quants import IQ2_XXS, IQ3_S, IQ3_XXS, IQ4_NL, MXFP4

BLOCK = 32  # how many weights a kernel takes at a time, and the group size of types without multipliers
SUPER_BLOCK = 256  # the group size of types with multipliers


@dataclass(frozen=True)
class Encoding:
    """The terms of the formula above that one block type has."""

    bits: int  # the size of one code
    zero_point: int = 0
    has_min: bool = False
    sub_block: int = 0  # the number of weights that share a multiplier, or 0 if there are no multipliers
    levels: tuple[int, ...] = ()  # each code's level; if this is empty, a code is its own level
    unit: float = 1.0  # a power of two
    wide_scale: bool = False  # whether the scale is a bfloat16 instead of a float16

    @property
    def group(self) -> int:
        """The number of weights that share one scale."""
        return SUPER_BLOCK if self.sub_block else BLOCK

    @property
    def minimums(self) -> int:
        """The number of minimums in one block."""
        return BLOCK // (self.sub_block or BLOCK) if self.has_min else 0

    @property
    def largest(self) -> int:
        """A bound on |level − zero_point|."""
        top = max(self.levels) if self.levels else 2**self.bits - 1
        return max(self.zero_point, top - self.zero_point)


class Blocks(NamedTuple):
    """The values in some groups of weights. Each array has one row for each group."""

    codes: np.ndarray  # uint8
    scale: np.ndarray  # float16
    min_scale: np.ndarray | None = None  # float16
    multipliers: np.ndarray | None = None  # int8
    min_multipliers: np.ndarray | None = None  # int8


def _float16(raw: np.ndarray, offset: int) -> np.ndarray:
    return raw[:, offset : offset + 2].view(np.float16)[:, 0]


def _fields(raw: np.ndarray, bits: int, run: int) -> np.ndarray:
    """Unpacks `bits`-wide fields into a byte each.

    Each run of `run` bytes gives the lowest field of all its bytes, then the next field of all, and so on.
    """
    # numpy is slow on short runs, so whole words are shifted. The mask drops bits that cross between bytes.
    word = np.dtype(f"u{min(run, 8)}")
    words = np.ascontiguousarray(raw).view(word)
    mask = np.full(word.itemsize, 2**bits - 1, np.uint8).view(word)[0]
    whole_run = np.dtype(f"V{run}")
    runs = [((words >> shift) & mask).view(whole_run) for shift in range(0, 8, bits)]
    return np.stack(runs, axis=-1).view(np.uint8).reshape(len(raw), -1)


def _five_bit_codes(raw: np.ndarray) -> np.ndarray:
    fifth_bits = np.unpackbits(raw[:, :4].ravel(), bitorder="little").reshape(len(raw), -1)
    return np.asarray(_fields(raw[:, 4:], 4, 16) | fifth_bits * 16)


def _k_blocks(raw: np.ndarray, codes: np.ndarray) -> Blocks:
    """Reads what Q4_K and Q5_K both begin with: two scales, then sixteen 6-bit multipliers in 12 bytes."""
    first, first_mins, nibbles = raw[:, 4:8], raw[:, 8:12], raw[:, 12:16]
    # The last four multipliers of each kind keep their top two bits in the bytes of the first four.
    multipliers = np.hstack([first & 63, (nibbles & 15) | (first >> 6) * 16])
    min_multipliers = np.hstack([first_mins & 63, (nibbles >> 4) | (first_mins >> 6) * 16])
    subtracted = -min_multipliers.view(np.int8)
    return Blocks(codes, _float16(raw, 0), _float16(raw, 2), multipliers.view(np.int8), subtracted)


def _q4_0(raw: np.ndarray) -> Blocks:
    return Blocks(_fields(raw[:, 2:], 4, 16), _float16(raw, 0))


def _q4_1(raw: np.ndarray) -> Blocks:
    return Blocks(_fields(raw[:, 4:], 4, 16), _float16(raw, 0), _float16(raw, 2))


def _q5_0(raw: np.ndarray) -> Blocks:
    return Blocks(_five_bit_codes(raw[:, 2:]), _float16(raw, 0))


def _q5_1(raw: np.ndarray) -> Blocks:
    return Blocks(_five_bit_codes(raw[:, 4:]), _float16(raw, 0), _float16(raw, 2))


def _q8_0(raw: np.ndarray) -> Blocks:
    return Blocks(raw[:, 2:] ^ 128, _float16(raw, 0))  # flipping the sign bit adds 128


def _q4_k(raw: np.ndarray) -> Blocks:
    return _k_blocks(raw, _fields(raw[:, 16:], 4, 32))


def _q5_k(raw: np.ndarray) -> Blocks:
    return _k_blocks(raw, _fields(raw[:, 48:], 4, 32) | _fields(raw[:, 16:48], 1, 32) * 16)


def _q6_k(raw: np.ndarray) -> Blocks:
    codes = _fields(raw[:, :128], 4, 64) | _fields(raw[:, 128:192], 2, 32) * 16
    return Blocks(codes, _float16(raw, 208), multipliers=raw[:, 192:208].view(np.int8))


def _iq4_xs(raw: np.ndarray) -> Blocks:
    six_bits = _fields(raw[:, 4:8], 4, 1) | _fields(raw[:, 2:4], 2, 1) * 16
    return Blocks(_fields(raw[:, 8:], 4, 16), _float16(raw, 0), multipliers=six_bits.view(np.int8) - 32)


def _q2_k(raw: np.ndarray) -> Blocks:
    multipliers = (raw[:, :16] & 15).view(np.int8)
    subtracted = -(raw[:, :16] >> 4).view(np.int8)
    return Blocks(
        _fields(raw[:, 16:80], 2, 32), _float16(raw, 80), _float16(raw, 82), multipliers, subtracted
    )


def _q3_k(raw: np.ndarray) -> Blocks:
    codes = _fields(raw[:, 32:96], 2, 32) | _fields(raw[:, :32], 1, 32) * 4
    six_bits = _fields(raw[:, 96:104], 4, 8) | _fields(raw[:, 104:108], 2, 4) * 16
    return Blocks(codes, _float16(raw, 108), multipliers=six_bits.view(np.int8) - 32)


@cache
def _ranks(kind: Any) -> np.ndarray:
    """Returns one word for each entry of a type's grid.

    An entry is four of the type's eight magnitudes, and the word's four bytes are their ranks.
    """
    kind.init_grid()
    ranks = np.searchsorted(kind.grid_map, np.reshape(kind.grid, (-1, 4)))
    return np.asarray(ranks, np.uint8).view(np.uint32)[:, 0]


def _signed_codes(kind: type[IQ3_S] | type[IQ3_XXS], entries: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Returns a 4-bit code for each weight, made of its sign and the rank of its magnitude.

    Keeping the grid's indices instead would cost a kernel one gather for every four weights.
    """
    negative = np.unpackbits(signs, axis=1, bitorder="little")
    return np.asarray(_ranks(kind)[entries].view(np.uint8) | negative * 8)


def _iq3_s(raw: np.ndarray) -> Blocks:
    ninth_bits = np.unpackbits(raw[:, 66:74], axis=1, bitorder="little").astype(np.uint16)
    codes = _signed_codes(IQ3_S, raw[:, 2:66] | ninth_bits << 8, raw[:, 74:106])
    return Blocks(codes, _float16(raw, 0), multipliers=_fields(raw[:, 106:], 4, 1).view(np.int8) * 2 + 1)


def _iq3_xxs(raw: np.ndarray) -> Blocks:
    """Reads IQ3_XXS. Each 32 weights have a word that holds four sets of 7 signs, and then a multiplier.

    The parity of a set gives its eighth sign.
    """
    words = np.ascontiguousarray(raw[:, 66:]).view(np.uint32)
    sevens = np.stack([words >> shift & 127 for shift in range(0, 28, 7)], axis=-1).reshape(len(raw), -1)
    codes = _signed_codes(IQ3_XXS, raw[:, 2:66], np.frombuffer(IQ2_XXS.ksigns, np.uint8)[sevens])
    return Blocks(codes, _float16(raw, 0), multipliers=(words >> 28).astype(np.int8) * 2 + 1)


def _mxfp4(raw: np.ndarray) -> Blocks:
    top_halves = MXFP4.e8m0_to_fp32_half(raw[:, 0].astype(np.uint32)).view(np.uint32) >> 16
    return Blocks(_fields(raw[:, 1:], 4, 16), top_halves.astype(np.uint16).view(np.float16))


def _around(zero_point: int, magnitudes: tuple[int, ...]) -> tuple[int, ...]:
    """Returns the levels for `_signed_codes`: each magnitude above the zero point, then each below it."""
    return tuple(zero_point + sign * magnitude for sign in (1, -1) for magnitude in magnitudes)


_IQ4_LEVELS = tuple(level + 128 for level in IQ4_NL.kvalues)

# Each reader takes the file's bytes, with one row for each group.
Readers = dict[Type, tuple[Encoding, Callable[[np.ndarray], Blocks]]]
TYPES: Readers = {
    Type.Q4_0: (Encoding(4, zero_point=8), _q4_0),
    Type.Q4_1: (Encoding(4, has_min=True), _q4_1),
    Type.Q5_0: (Encoding(5, zero_point=16), _q5_0),
    Type.Q5_1: (Encoding(5, has_min=True), _q5_1),
    Type.Q8_0: (Encoding(8, zero_point=128), _q8_0),
    Type.Q4_K: (Encoding(4, has_min=True, sub_block=32), _q4_k),
    Type.Q5_K: (Encoding(5, has_min=True, sub_block=32), _q5_k),
    Type.Q6_K: (Encoding(6, zero_point=32, sub_block=16), _q6_k),
    Type.IQ4_NL: (Encoding(4, zero_point=128, levels=_IQ4_LEVELS), _q4_0),
    Type.IQ4_XS: (Encoding(4, zero_point=128, sub_block=32, levels=_IQ4_LEVELS), _iq4_xs),
    Type.Q2_K: (Encoding(2, has_min=True, sub_block=16), _q2_k),
    Type.Q3_K: (Encoding(3, zero_point=4, sub_block=16), _q3_k),
    Type.IQ3_S: (Encoding(4, zero_point=15, sub_block=32, levels=_around(15, IQ3_S.grid_map)), _iq3_s),
    Type.IQ3_XXS: (
        Encoding(4, 128, sub_block=32, levels=_around(128, IQ3_XXS.grid_map), unit=1 / 4),
        _iq3_xxs,
    ),
    Type.MXFP4: (
        Encoding(4, 12, levels=tuple(12 + level for level in MXFP4.kvalues), wide_scale=True),
        _mxfp4,
    ),
}
