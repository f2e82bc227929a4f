"""A model's forward pass as a list of steps, which a family writes and the engines run."""
