"""Gives memory that a process has freed back to the system."""

import ctypes


def trim_heap() -> None:
    """glibc keeps what a thread has freed for that thread, so a burst of work would cost memory for good."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
