"""Code that all numba kernels share: the decorators that compile and cache them, and a few primitives."""
