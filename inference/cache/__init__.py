"""A stage's cache of the controller's token histories, and of the KV that goes with them."""
