from inference.engines.cpu.packing import SLICE, Packed, aligned_zeros, pack, padded
