"""Projections with quantised weights: integer dot products, on kernels generated for this CPU."""
