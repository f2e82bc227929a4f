"""Turns a request body into the token sequences that it asks for."""
