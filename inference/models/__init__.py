"""Turns a model's name into its files, its architecture and its tensors."""
