"""Tool calls: how a model writes them, the grammar that holds it to that, and reading them back."""
