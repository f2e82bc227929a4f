"""From the generated tokens to a response, in the format of each API."""
