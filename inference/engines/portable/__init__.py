"""The torch engine on any device, in plain torch operations."""
