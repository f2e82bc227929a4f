"""Cost models: what a forward pass takes on each stage."""
