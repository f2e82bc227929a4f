"""How the commands print: results on standard output, progress and errors on standard error."""

import json
from collections.abc import Iterable
from typing import Annotated, Any

import typer
from pydantic import ValidationError
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table

Json = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
results = Console(markup=False, highlight=False, emoji=False)
errors = Console(markup=False, highlight=False, emoji=False, stderr=True)


def explain(error: Exception) -> str:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return f"--{str(first['loc'][0]).replace('_', '-')}: {first['msg']}."
    return str(error)


def progress() -> Progress:
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    return Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal)


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2))


def print_table(rows: Iterable[Iterable[object]], *headings: str) -> None:
    table = Table(*headings, show_header=bool(headings), box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    results.print(table)


def spread(percentiles: dict[str, float], unit: str = "s") -> str:
    scale = 1000 if unit == "ms" else 1
    return "   ".join(
        f"{name} {value * scale:.{3 if unit == 's' else 1}f} {unit}" for name, value in percentiles.items()
    )
