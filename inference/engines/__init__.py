"""Paged forward passes: the tuned one for x86, the portable one on torch, and vLLM's."""
