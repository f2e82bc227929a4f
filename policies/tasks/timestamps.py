"""A column of times, as logs and spreadsheets write them."""

import re
from contextlib import suppress
from datetime import UTC, datetime

from dateutil import parser

_EXAMPLE = "2023-11-16 18:17:00"


class TimestampError(ValueError):
    def __init__(self, index: int, reason: str) -> None:
        super().__init__(f"{reason}; write it like {_EXAMPLE}")
        self.index = index


def _timestamp(cell: str, day_first: bool) -> float:
    """dateutil fills in what a cell lacks and swaps a day that can't be a month, so both are refused here."""
    numbers = re.findall(r"\d+", cell)
    if len(numbers) < 3:
        raise ValueError(cell)
    year_first = len(numbers[0]) == 4
    moment = parser.parse(cell, default=datetime.min, dayfirst=day_first and not year_first)
    leading = moment.year if year_first else moment.day if day_first else moment.month
    if int(numbers[0]) != leading or f"{moment.year:04}" not in numbers:
        raise ValueError(cell)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _reading(cells: list[str], day_first: bool) -> list[float]:
    """Returns the cells' times, up to the first cell that is no time in this order."""
    times = []
    with suppress(ValueError, OverflowError):
        for cell in cells:
            times.append(_timestamp(cell, day_first))
    return times


def seconds_from_first(cells: list[str]) -> list[float]:
    """Whether the day or the month comes first is settled by the whole column, where that matters."""
    readings = [_reading(cells, day_first) for day_first in (False, True)]
    if not (whole := [times for times in readings if len(times) == len(cells)]):
        raise TimestampError(max(map(len, readings)), "is not a date and time")
    starts = map(min, whole)
    seconds, *others = ([time - start for time in times] for times, start in zip(whole, starts, strict=True))
    for other in others:
        for index, (one, another) in enumerate(zip(seconds, other, strict=True)):
            if abs(one - another) > 1:
                raise TimestampError(index, "could have the day or the month first")
    return seconds
