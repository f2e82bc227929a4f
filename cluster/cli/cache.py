"""`tandem cache`, which lists and removes what Tandem keeps on disk."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, get_args

from rich import filesize
from typer import Argument, Context, Exit, Typer

from cluster.cli.output import Json, errors, print_json, results
from inference.models.sources import housekeeping
from inference.models.sources.cache_index import Purpose, cache_root
from inference.models.sources.housekeeping import Entry

cache = Typer(name="cache", help="List what is on disk by model and purpose, or remove some of it.")
_PURPOSES = get_args(Purpose)


def _printable(name: str) -> str:
    """Returns a model's name for the terminal. A guest gets that name from its server."""
    return "".join(filter(str.isprintable, name)) or "–"


def _bytes_on_disk(entries: list[Entry]) -> int:
    return housekeeping.total_bytes(path for entry in entries for path in entry.paths)


@cache.callback(invoke_without_command=True)
def _list(context: Context, as_json: Json = False) -> None:
    if context.invoked_subcommand:
        return None
    entries = housekeeping.entries()
    if as_json:
        return print_json([entry._asdict() | {"paths": list(map(str, entry.paths))} for entry in entries])
    if not entries:
        return results.print(f"There is nothing in {cache_root()}.", soft_wrap=True)
    width = max(len(_printable(entry.model)) for entry in entries)
    rows = [("model".ljust(width), "purpose", "size", "last use")]
    for entry in entries:
        last_use = "in use" if entry.in_use else f"{datetime.fromtimestamp(entry.last_used):%Y-%m-%d %H:%M}"
        rows.append(
            (_printable(entry.model).ljust(width), entry.purpose, filesize.decimal(entry.bytes), last_use)
        )
    for row in rows:  # A table would cut or fold the names, which `remove` needs whole.
        results.print("{}  {:12}  {:>9}  {}".format(*row), soft_wrap=True)
    total = filesize.decimal(_bytes_on_disk(entries))
    return results.print(
        f"\n{total} in all. `tandem cache remove NAME` removes a model's or a purpose's.", soft_wrap=True
    )


def _model_named(name: str, entries: list[Entry]) -> str:
    """Returns the listed model that a name stands for. A local model may be given by a relative path."""
    listed = {entry.model for entry in entries if entry.model}
    path = Path(name).expanduser()
    for spelling in (name, str(path.absolute()), str(path.resolve())):
        if spelling in listed:
            return spelling
    raise ValueError(f"{name!r} is neither a model nor a purpose that `tandem cache` lists.")


@cache.command()
def remove(
    names: Annotated[
        list[str], Argument(metavar="NAME...", help=f"Models, or purposes: {', '.join(_PURPOSES)}.")
    ],
) -> None:
    """Remove what is named. With both models and purposes, remove only what has one of each.

    Other programs share the downloads, so those go only if you name `download`.
    """
    entries = housekeeping.entries()
    purposes = {name for name in names if name in _PURPOSES}
    models = {_model_named(name, entries) for name in names if name not in _PURPOSES}
    of_models = [entry for entry in entries if entry.model in models or not models]
    named = [entry for entry in of_models if entry.purpose in (purposes or set(_PURPOSES) - {"download"})]

    bytes_before = _bytes_on_disk(named)
    for entry in named:
        if entry.in_use:
            errors.print(f"In use, so kept: {_printable(entry.model)}, {entry.purpose}.", soft_wrap=True)
        else:
            housekeeping.remove(entry)
    results.print(f"Freed {filesize.decimal(bytes_before - _bytes_on_disk(named))}.")
    if not purposes and (downloads := [entry for entry in of_models if entry.purpose == "download"]):
        size = filesize.decimal(_bytes_on_disk(downloads))
        results.print(f"{size} of downloads are kept. Add the name `download` to remove those too.")
    raise Exit(1 if any(entry.in_use for entry in named) else 0)


@cache.command()
def prune() -> None:
    """Remove what a new release or a changed model has made useless. Each start does this too."""
    entries = housekeeping.entries()
    bytes_before = _bytes_on_disk(entries)
    housekeeping.prune()
    results.print(f"Freed {filesize.decimal(bytes_before - _bytes_on_disk(entries))}.")
