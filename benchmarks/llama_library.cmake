# llama-cpp-python forces this on in the cache, and never loads that library. It is half of the build's time.
set(LLAMA_BUILD_COMMON OFF)
