"""The request bodies, with a file for each API. Each becomes a text completion or a chat completion."""
