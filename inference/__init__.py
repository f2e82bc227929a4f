"""Models, engines, KV blocks, drafting, acceptance and text. Nothing here knows about Ray."""

__path__.append(f"{__path__[0]}/_released")  # import paths of earlier releases
