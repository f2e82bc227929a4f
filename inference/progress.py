"""How slow work at a start tells of itself. Whoever has a terminal listens to this logger."""

import logging
import math
import sys
import time

logger = logging.getLogger("tandem.progress")
logger.propagate = False
MARK = "Tandem: "  # begins each line, so that it can be picked out of a replica's output
_GAP_S = 1.0


class _Throttle(logging.Filter):
    last_at = -math.inf

    def filter(self, record: logging.LogRecord) -> bool:
        if is_due := time.monotonic() >= self.last_at + _GAP_S:
            self.last_at = time.monotonic()
        return is_due


logger.addFilter(_Throttle())


def report(text: str) -> None:
    """As often as one likes."""
    logger.info("%s", text)


def print_reports() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter(f"{MARK}%(message)s"))
    logger.handlers[:] = [handler]
    logger.setLevel(logging.INFO)
