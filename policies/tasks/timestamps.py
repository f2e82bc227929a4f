"""A column of times, as logs and spreadsheets write them."""

import re
from contextlib import suppress
from datetime import UTC, datetime

_EXAMPLE = "2023-11-16 18:17:00"
_SPREADSHEET = re.compile(
    r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4})(?:[ T,]+(\d{1,2})(:[\d:.]+)\s*([AP]M)?)?", re.I
)


class TimestampError(ValueError):
    def __init__(self, index: int, reason: str) -> None:
        super().__init__(f"{reason}; write it like {_EXAMPLE}")
        self.index = index


def _as_iso(cell: str, day_first: bool) -> str:
    if not (found := _SPREADSHEET.fullmatch(cell)):
        return cell.replace("/", "-")  # the year first, perhaps with slashes
    first, second, year, hour, rest, half_of_day = found.groups()
    day, month = (first, second) if day_first else (second, first)
    hours = int(hour or 0)
    if half_of_day:
        hours = hours % 12 + (12 if half_of_day.upper() == "PM" else 0)
    return f"{year}-{int(month):02}-{int(day):02} {hours:02}{rest or ':00'}"


def _reading(cells: list[str], day_first: bool) -> list[float]:
    """It stops short at the first cell that is no time."""
    times = []
    with suppress(ValueError):
        for cell in cells:
            moment = datetime.fromisoformat(_as_iso(cell, day_first))
            times.append((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())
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
