"""The portable path of the torch engine, which runs on any device in plain torch operations."""
