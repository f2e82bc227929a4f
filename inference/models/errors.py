"""The errors that finding and loading a model can raise."""


class ModelError(ValueError):
    """A model can't be found, or can't be run exactly. The message is for the user."""


class ForeignArchitectureError(ModelError):
    """A GGUF file has an architecture that none of our families reads, although transformers may."""


class WeightsChanged(ModelError):
    """A model's file has changed since it was loaded, so continuing could give another model's text."""
