from inference.kernels.compiling import KERNEL_CACHE, Array, compiler, f32, kernel, parallel_kernel
