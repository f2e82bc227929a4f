"""Trains a small draft model on a verify model's own answers and distributions."""
