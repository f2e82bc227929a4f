"""Every setting, and where its value is read from."""
