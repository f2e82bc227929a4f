"""The OpenAI-compatible HTTP API."""

__path__.append(f"{__path__[0]}/../_released/api")  # import paths of earlier releases
