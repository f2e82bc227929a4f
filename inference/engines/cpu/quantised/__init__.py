"""Linear layers with quantised weights: integer dot products, in kernels that are generated for this CPU.

As in llama.cpp, activations are quantised to 8 bits in blocks of 32, and multiplied by the weights' integer
codes. layout.py describes the memory, and is the place to start. packing.py fills it, jit.py compiles the
kernels that multiply.py and neon_multiply.py emit, and projections.py has the loops around those.
"""
