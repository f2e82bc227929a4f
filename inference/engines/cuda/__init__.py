"""The CUDA path of the torch engine: Triton kernels, replayed as CUDA graphs.

Every kernel is batch invariant. It sums in an order that depends only on the model, so a token's logits are
the same bits whatever else is in the pass.
"""
