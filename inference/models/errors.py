"""From a model's name to its files, its architecture and its tensors."""


class ModelError(ValueError):
    """A model can't be found, or can't be run exactly. The message is for the user."""


class ForeignArchitectureError(ModelError):
    """A GGUF file is of an architecture that only transformers can read for us."""


class WeightsChanged(ModelError):
    """A file of the model is no longer what was loaded, so going on could give another model's text."""
