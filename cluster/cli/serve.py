"""`tandem serve`, which starts the cluster."""

from typing import Annotated

from typer import Argument, Exit, Option


def parse_settings(words: list[str], draft: str | None) -> dict[str, str]:
    """Turns `[MODEL] [KEY=VALUE]...` and --draft into settings. A key may not have two values."""
    assignments = [("draft.model", draft)] if draft else []
    for index, word in enumerate(words):
        key, equals, value = word.partition("=")
        if equals and "/" not in key:  # A model's path may have "=" in it too.
            assignments.append((key, value))
        elif index == 0:
            assignments.append(("verify.model", word))
        else:
            raise ValueError(f"{word!r} is not KEY=VALUE. The model goes first, and a draft after --draft.")
    settings: dict[str, str] = {}
    for key, value in assignments:
        if settings.setdefault(key, value) != value:
            values = "" if key.startswith("api_key") else f": as {settings[key]!r} and as {value!r}"
            raise ValueError(f"{key} is given twice{values}.")
    return settings


def serve(
    words: Annotated[
        list[str] | None,
        Argument(
            metavar="[MODEL] [KEY=VALUE]...",
            help="The verify model (a hub name, a folder or a GGUF file), and then any settings.",
        ),
    ] = None,
    draft: Annotated[
        str | None,
        Option(
            help="The draft model, or auto to find one.", show_default="lookup, or the default model's own"
        ),
    ] = None,
    address: Annotated[
        str | None, Option(help="Join this Ray cluster.", show_default="start one here")
    ] = None,
    verbose: Annotated[bool, Option("--verbose", "-v", help="Show Ray's logs too.")] = False,
    invite: Annotated[
        bool, Option("--invite", help="Let other machines draft, and print the line to run on them.")
    ] = False,
    trust_guests: Annotated[
        bool,
        Option(
            "--trust-guests", help="Let the guests run the model's layers too. They could change the answers."
        ),
    ] = False,
    host: Annotated[str | None, Option(help="Where to listen.", show_default="127.0.0.1")] = None,
    port: Annotated[int | None, Option(help="The port of the API.", show_default="8000")] = None,
    api_key: Annotated[
        str | None,
        Option(
            help="The key that clients must send. Other users can see it with `ps`, but not TANDEM_API_KEY."
        ),
    ] = None,
) -> None:
    """Serve a model over the OpenAI API, until Ctrl-C."""
    flags = {
        "guests.invite": "true" if invite else None,
        "guests.trusted": "true" if trust_guests else None,
        "host": host,
        "port": port,
        "api_key": api_key,
    }
    words = [*(words or []), *(f"{key}={value}" for key, value in flags.items() if value is not None)]
    settings = parse_settings(words, draft)
    from cluster.console.foreground import run

    raise Exit(run(settings, address, verbose))
