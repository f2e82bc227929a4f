"""Reports the progress of slow start-up work. The process that has a terminal prints these reports."""

import logging
import math
import sys
import time
from datetime import UTC, datetime

logger = logging.getLogger("tandem.progress")
logger.propagate = False
MARK = "Tandem: "  # begins each line, so that it can be picked out of a replica's output
_MIN_INTERVAL_S = 1.0


class _Throttle(logging.Filter):
    """Lets at most one report through in each interval."""

    last_at = -math.inf

    def filter(self, record: logging.LogRecord) -> bool:
        now = time.monotonic()
        if now < self.last_at + _MIN_INTERVAL_S:
            return False
        self.last_at = now
        return True


logger.addFilter(_Throttle())


def report(text: str) -> None:
    """Reports progress. It may be called at any rate, since frequent reports are dropped."""
    logger.info("%s", text)


def announce(event: str) -> None:
    """Prints a line for the server's operator. Unlike a report, it is never dropped, and stays on screen."""
    print(f"{datetime.now(UTC).isoformat(timespec='milliseconds')} {event}", flush=True)


def print_reports() -> None:
    """Makes this process print its reports to stderr."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter(f"{MARK}%(message)s"))
    logger.handlers[:] = [handler]
    logger.setLevel(logging.INFO)
