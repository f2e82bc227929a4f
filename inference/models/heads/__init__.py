"""Draft heads: drafts that read their verifier's hidden states, and so run in its stage."""
