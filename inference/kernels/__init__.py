"""What all compiled code shares: how numba compiles and keeps it, and a few primitives."""
