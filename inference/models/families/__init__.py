"""The families of models that the torch engine runs. Each family is one file."""
