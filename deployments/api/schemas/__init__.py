"""Request bodies, with a file for each API. Each is translated to a completion or a chat completion."""
