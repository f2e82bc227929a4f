"""Models, engines, KV blocks, drafting, acceptance and text. Nothing here knows about Ray."""
