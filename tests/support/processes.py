"""Inspects processes that may end at any moment."""

import psutil


def command_of(process):
    """Returns a process's command line, which is empty once the process has ended."""
    try:
        return " ".join(process.cmdline())
    except psutil.NoSuchProcess:
        return ""


def lives(process):
    """Returns whether a process is still running. A zombie is not."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
