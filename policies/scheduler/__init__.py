"""The scheduler, which turns events into calls for the stages."""

from policies.scheduler.scheduler import MAX_CRASHES, Scheduler
from policies.scheduler.work import AT_ONCE, Work

__all__ = ["AT_ONCE", "MAX_CRASHES", "Scheduler", "Work"]
