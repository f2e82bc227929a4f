"""Turns the generated tokens into a response, in the format of each API."""
