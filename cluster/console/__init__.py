"""Running the cluster from a terminal: start-up, its summary, signals and draining."""
