"""Paged forward passes: the torch engine's tuned, CUDA and portable paths, and vLLM's."""
