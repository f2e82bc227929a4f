"""The tuned CPU path: generated GEMM micro-kernels, and a whole forward pass compiled around them."""
