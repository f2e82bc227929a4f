"""Reads task files: CSV as people and spreadsheets save it, and the Azure LLM inference trace."""

import csv
import difflib
import io
import logging
import re
from pathlib import Path

from pydantic import ValidationError

from policies.tasks.task import Task
from policies.tasks.timestamps import TimestampError, seconds_from_first
from protocol.files import read_text

logger = logging.getLogger(__name__)
_COLUMNS = {name.replace("_", ""): name for name in Task.model_fields} | {
    "contexttokens": "input_tokens", "generatedtokens": "output_tokens", "timestamp": "timestamp",
    "prompttokens": "input_tokens", "completiontokens": "output_tokens",
}  # fmt: skip
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")


def _key(heading: str) -> str:
    return re.sub(r"[^a-z0-9]", "", heading.lower())


def _table(text: str) -> tuple[list[str], list[tuple[int, list[str]]], str]:
    """The header, the numbered rows under it, and the delimiter."""
    lines = text.split("\n")
    for start, line in enumerate(lines):
        for delimiter in sorted(",;\t|", key=line.count, reverse=True):
            if any(_COLUMNS.get(_key(cell)) == "input_tokens" for cell in line.split(delimiter)):
                body = io.StringIO("\n".join(lines[start:]))
                reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
                rows = [(start + reader.line_num, [cell.strip() for cell in row]) for row in reader]
                return rows[0][1], [row for row in rows[1:] if any(row[1])], delimiter
    raise ValueError("no row names the column input_tokens")


def _names(header: list[str]) -> dict[int, str]:
    """Other columns are notes, unless they look like one of ours: misspelt, it would be lost."""
    names: dict[int, str] = {}
    for index, heading in enumerate(header):
        if name := _COLUMNS.get(_key(heading)):
            if name in names.values():
                raise ValueError(f"two columns give {name}")
            names[index] = name
        elif near := difflib.get_close_matches(_key(heading), _COLUMNS, 1, 0.8):
            raise ValueError(f"the column {heading!r} is unknown; did you mean {_COLUMNS[near[0]]}?")
    if {"timestamp", "arrival_s"} <= set(names.values()):
        raise ValueError("both timestamp and arrival_s give the arrival time")
    if skipped := [heading for index, heading in enumerate(header) if heading and index not in names]:
        logger.warning("Skipping the columns %s.", ", ".join(map(repr, skipped)))
    return names


def _number(cell: str, name: str, delimiter: str) -> float:
    cell = re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", cell).replace("−", "-")
    if _GROUPED.fullmatch(cell):
        if name.endswith("tokens") and not re.fullmatch(r"\d+[.,]000", cell):
            return float(re.sub("[.,]", "", cell))
        if name.endswith("tokens") or ("," in cell and delimiter != ";"):
            raise ValueError("could be a decimal or thousands; write it without a separator")
    if re.search(r"\d,\d{3}\.\d", cell):
        cell = cell.replace(",", "")
    elif re.search(r"\d\.\d{3},\d", cell):
        cell = cell.replace(".", "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None


def _parse(text: str) -> list[Task]:
    header, rows, delimiter = _table(text)
    names, tasks, stamps = _names(header), [], []
    headings = {name: header[index] for index, name in names.items()}
    for line, row in rows:
        if row == header or row[0].startswith("#"):
            continue
        if any(row[len(header) :]):
            raise ValueError(f"row {line} has {len(row)} cells, but the header has {len(header)}")
        cells = {name: row[index] if index < len(row) else "" for index, name in names.items()}
        if "timestamp" in cells:
            stamps.append((line, cells.pop("timestamp")))
        values, name = {}, ""
        try:
            for name, cell in cells.items():
                if cell or name == "input_tokens":
                    values[name] = _number(cell, name, delimiter)
            tasks.append(Task.model_validate(values))
        except ValueError as error:
            reason = str(error)
            if isinstance(error, ValidationError):
                first = error.errors()[0]
                name, reason = str(first["loc"][0]), first["msg"].removeprefix("Input ")
            raise ValueError(f"row {line}, column {headings[name]}: {cells[name]!r} {reason}") from None
    if not tasks:
        raise ValueError("there are no tasks under the header")
    if not stamps:
        return tasks
    try:
        arrivals = seconds_from_first([cell for _, cell in stamps])
    except TimestampError as error:
        line, cell = stamps[error.index]
        raise ValueError(f"row {line}, column {headings['timestamp']}: {cell!r} {error}") from None
    return [task.model_copy(update={"arrival_s": at}) for task, at in zip(tasks, arrivals, strict=True)]


def read_tasks(file: Path) -> list[Task]:
    # Only ASCII matters here, so a title or a note in any code page does no harm.
    text = read_text(file, errors="replace")
    try:
        return _parse(text)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{file}: {error}") from None
