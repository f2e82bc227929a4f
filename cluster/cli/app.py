"""The `tandem` command."""

import sys
from importlib.metadata import distributions, version
from typing import Annotated

import typer

from cluster.cli.bench import bench
from cluster.cli.cache import cache
from cluster.cli.chat import chat
from cluster.cli.distill import distill
from cluster.cli.doctor import doctor
from cluster.cli.guests import invite, join
from cluster.cli.output import errors, explain
from cluster.cli.planning import plan, simulate
from cluster.cli.reproduce import reproduce
from cluster.cli.serve import serve
from cluster.cli.settings_help import WithSettings

cli = typer.Typer(
    help="Serve an LLM with exact speculative decoding; and plan, simulate, measure and distil for that.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
cli.command(cls=WithSettings)(serve)
for command in (chat, join, invite, doctor, plan, simulate, reproduce, bench, distill):
    cli.command()(command)
cli.add_typer(cache)


def _is_light_install() -> bool:
    """Returns whether this is the light install, from `guest/`, which can only draft."""
    return not any(distributions(name="tandem-serve"))


def _print_version(requested: bool) -> None:
    if requested:
        distribution = "tandem-guest" if _is_light_install() else "tandem-serve"
        print(f"tandem {version(distribution)}")
        raise typer.Exit


@cli.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print it.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Runs the command. Bad input ends it with one line and status 2, and no traceback."""
    try:
        cli()
    except (ValueError, OSError) as error:
        errors.print(f"tandem: {explain(error)}", soft_wrap=True)
        sys.exit(2)
    except ModuleNotFoundError as error:
        if not _is_light_install():
            raise
        errors.print(
            f"tandem: That needs {error.name}, which the light install leaves out. "
            "`pip install .` gives all of Tandem.",
            soft_wrap=True,
        )
        sys.exit(2)
