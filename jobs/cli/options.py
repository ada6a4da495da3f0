"""The arguments and options that several commands take."""

import re
from pathlib import Path
from typing import Annotated

import typer

from dmacal.core.base.errors import InputError


def _load_mlflow_meanwhile(no_track: bool) -> bool:
    """MLflow takes longer to load than many a job takes, so it starts before the job's own libraries load."""
    if not no_track:
        from dmacal.jobs.tracking.mlflow_io.link import prepare

        prepare()
    return no_track


Data = Annotated[str, typer.Argument(metavar="DATA", help="A measurement folder, an exchange .npz or a log.")]
ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or models:/NAME@ALIAS.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Force = Annotated[bool, typer.Option("--force", help="Replace what is there. What might be measurements is set aside.")]
NoTrack = Annotated[bool, typer.Option("--no-track", callback=_load_mlflow_meanwhile, help="Log nothing to MLflow.")]
Seed = Annotated[int, typer.Option(min=0, help="Every random choice follows from it.")]
Address = Annotated[str | None, typer.Option(help="The Ray cluster to join. Default: RAY_ADDRESS, else a private one.")]
Frequency = Annotated[float | None, typer.Option("--frequency-hz", help="Which frequency, if there are several.")]
Band = Annotated[
    str | None, typer.Option(metavar="LOW,HIGH|all", help="The frequencies to use, in hertz. Default: all.")
]
Fix = Annotated[
    list[str] | None,
    typer.Option(
        "--fix", metavar="8=0,67=1", help="Elements, from 1, and the states they stay in.", show_default=False
    ),
]
Polarisation = Annotated[str | None, typer.Option(metavar="x|y", help="Which one, if both were scanned.")]
PlanName = Annotated[str, typer.Option("--plan", help="fast, paper, guided or refresh.")]
Random = Annotated[
    int | None, typer.Option(min=0, help="Random configurations measured before the scan, through each path.")
]
Scans = Annotated[int | None, typer.Option(min=0, help="Training configurations at each position.")]
Tests = Annotated[int | None, typer.Option(min=0, help="Test configurations at each position.")]
Until = Annotated[float | None, typer.Option(metavar="DB", help="Measure until the accuracy ζ reaches this, in dB.")]
Method = Annotated[str, typer.Option(help="lm, adam (as published) or uncoupled (the benchmark).")]
Restarts = Annotated[int | None, typer.Option(min=1, help="Run as Ray tasks. Default: 1, or 10 for adam.")]
Name = Annotated[str, typer.Option(help="The name under which MLflow registers the model.")]
RigFile = Annotated[Path | None, typer.Argument(metavar="[RIG]", help="A rig file. Default: a simulated bench.")]
BenchName = Annotated[
    str | None,
    typer.Option("--bench", help="A simulated bench: reference (the default), switched, surface, power or turntable."),
]
SetAside = Annotated[bool, typer.Option("--force", help="Set the old folder aside, and start again.")]


def numbers(text: str | None, option: str) -> list[int]:
    """The whole numbers of an option such as `--feeds 1,4,7`."""
    try:
        return [int(part) for part in text.split(",")] if text else []
    except ValueError:
        raise InputError(f"{option} is {text!r}; give whole numbers with commas between, such as 1,4,7.") from None


def decimals(text: str, option: str, unit: str, example: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} is {text!r}; give {unit} with a comma between, such as {example}.") from None


def fixed_elements(texts: list[str]) -> dict[int, int]:
    fixed: dict[int, int] = {}
    for part in (part for text in texts for part in text.split(",")):
        match = re.fullmatch(r"\s*(\d{1,9})\s*=\s*(\d{1,9})\s*", part)
        if not match:
            raise InputError(f"--fix has {part!r}; give ELEMENT=STATE, such as --fix 8=0,67=1.")
        if fixed.setdefault(int(match[1]), int(match[2])) != int(match[2]):
            raise InputError(f"--fix gives element {match[1]} two states. Keep one.")
    return fixed
