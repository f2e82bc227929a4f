# llama-cpp-python turns on llama.cpp's `common` library, but never loads it. It takes half of the build's time.
set(LLAMA_BUILD_COMMON OFF)
