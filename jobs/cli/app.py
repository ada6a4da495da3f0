"""The application object, and what the commands share: options and printing."""

import json
from typing import Annotated, Any

import typer

from dmacal.core.errors import InputError
from dmacal.jobs.results import plain

app = typer.Typer(
    help="Calibrate a programmable antenna: measure it, fit a multiport-network model, predict and focus.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Data = Annotated[str, typer.Argument(metavar="DATA", help="A measurement folder or an exchange .npz.")]
ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or models:/NAME@ALIAS.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Force = Annotated[bool, typer.Option("--force", help="Replace what is there.")]
NoTrack = Annotated[bool, typer.Option("--no-track", help="Log nothing to MLflow.")]
Seed = Annotated[int, typer.Option(min=0, help="Every random choice follows from it.")]
Address = Annotated[str | None, typer.Option(help="The Ray cluster to join. Default: RAY_ADDRESS, else a private one.")]
Frequency = Annotated[float | None, typer.Option("--frequency-hz", help="Which frequency, if there are several.")]


def numbers(text: str | None, option: str) -> list[int]:
    """The whole numbers of an option such as `--feeds 1,4,7`."""
    try:
        return [int(part) for part in text.split(",")] if text else []
    except ValueError:
        raise InputError(f"{option} is {text!r}; give whole numbers with commas between, such as 1,4,7.") from None


def show(result: Any, text: str, *, as_json: bool) -> None:
    """Print a command's result on standard output: `result` as JSON, or `text` for people."""
    print(json.dumps(plain(result)) if as_json else text, flush=True)
