"""From a request body to the token sequences that it asks for."""
