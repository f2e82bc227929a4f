"""Cost models, the paper's algorithms, the scheduler and its policies, and the simulator."""
