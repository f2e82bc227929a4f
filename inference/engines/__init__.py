"""Paged forward passes: the tuned one for CPUs, the portable one on torch, and vLLM's."""
