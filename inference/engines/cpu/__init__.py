"""The tuned CPU path: one generated vector kernel, and a whole forward pass compiled around it."""
