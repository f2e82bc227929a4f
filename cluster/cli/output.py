"""How the commands print: results on standard output, progress and errors on standard error."""

import json
from collections.abc import Iterable
from typing import Annotated, Any, Literal

import typer
from pydantic import ValidationError
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table

Json = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
ApiKey = Annotated[
    str | None, typer.Option(envvar="TANDEM_API_KEY", help="The server's API key, if it has one.")
]
NEEDS_A_KEY = "The server's API key is missing or wrong. Give --api-key, or set TANDEM_API_KEY."
results = Console(markup=False, highlight=False, emoji=False)
errors = Console(markup=False, highlight=False, emoji=False, stderr=True)


def explain(error: Exception) -> str:
    """Returns the error as one message. A validation error is put in terms of the flag that caused it."""
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        flag = "--" + str(first["loc"][0]).replace("_", "-")
        return f"{flag}: {first['msg']}."
    return str(error)


def progress() -> Progress:
    """Returns a progress bar that shows only on a terminal, and vanishes when it is done."""
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    return Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal)


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2))


def print_table(rows: Iterable[Iterable[object]], *headings: str) -> None:
    table = Table(*headings, show_header=bool(headings), box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    results.print(table)


def format_percentiles(seconds: dict[str, float], unit: Literal["s", "ms"] = "s") -> str:
    """Returns a line such as `p50 12.0 ms   p90 20.5 ms`."""
    if unit == "ms":
        return "   ".join(f"{name} {1000 * value:.1f} ms" for name, value in seconds.items())
    return "   ".join(f"{name} {value:.3f} s" for name, value in seconds.items())
