"""Drafters that dial in from machines outside Ray: the server's side, the guest's, and the invite."""
