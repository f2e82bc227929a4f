"""Measures what a second machine adds when it runs layers of the verify model."""
