from inference.engines.cpu.compiling import KERNEL_CACHE, Array, compiler, f32, kernel, parallel_kernel
