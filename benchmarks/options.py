"""The command line that the benchmarks of a pair of trained models share."""

import argparse
from pathlib import Path

from inference.models.errors import ModelError
from inference.models.sources.resolve import weights_path

VERIFY, DRAFT = "HuggingFaceTB/SmolLM2-1.7B-Instruct", "HuggingFaceTB/SmolLM2-135M-Instruct"
OTHER_FAMILY = "HuggingFaceTB/SmolLM3-3B"  # DRAFT drafts for this model through translation.


def _existing_file(name: str) -> Path:
    if not (file := Path(name)).is_file():
        raise argparse.ArgumentTypeError(f"{name} does not exist")
    return file.absolute()


def checkout_folder(name: str) -> Path:
    """Refuses a folder without Tandem's code, in which a server would silently run the installed code."""
    if not (Path(name) / "cluster" / "__init__.py").is_file():
        raise argparse.ArgumentTypeError(f"{name} is not a checkout of Tandem")
    return Path(name).absolute()


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return number


def pair_parser(description: str | None, *, max_turns: bool = True) -> argparse.ArgumentParser:
    """Returns a parser for the two models and the prose prompts."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    kinds = "a name on the hub, a checkpoint's folder or a GGUF file (default: %(default)s)"
    parser.add_argument("--verify", default=VERIFY, metavar="MODEL", help=kinds)
    parser.add_argument("--draft", default=DRAFT, metavar="MODEL", help=kinds)
    parser.add_argument(
        "--spec-bench",
        type=_existing_file,
        metavar="FILE",
        help="Spec-Bench's question.jsonl, to use in place of the built-in prose prompts",
    )
    if max_turns:
        parser.add_argument(
            "--max-turns", type=positive, metavar="N", help="cut every row to N turns, for a quick trial"
        )
    return parser


def fetch(model: str) -> Path:
    """Returns the model's folder or GGUF file. Call it before `isolate`, which cuts off the hub."""
    try:
        return weights_path(model)
    except ModelError as error:
        raise SystemExit(str(error)) from None


def dtype_of(model: str) -> str:
    """Returns the `dtype` that Tandem is measured at: a checkpoint is rounded, and a GGUF file is not."""
    return "auto" if fetch(model).is_file() else "int4"


def stage_settings(stage: str, model: str) -> list[str]:
    """Fetches the model, and returns the settings that run it in the `verify` or the `draft` stage."""
    # Another checkout's server starts in another folder, so a local path has to be absolute.
    name = Path(model).absolute() if Path(model).exists() else model
    return [f"{stage}.model={name}", f"{stage}.dtype={dtype_of(model)}"]


def pair_settings(options: argparse.Namespace) -> list[str]:
    return [*stage_settings("verify", options.verify), *stage_settings("draft", options.draft)]
