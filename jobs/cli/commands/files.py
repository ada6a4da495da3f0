"""`import` and `export`."""

import re
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer

from dmacal import jobs
from dmacal.core.base.errors import InputError
from dmacal.jobs.cli.options import Force, Json, SetAside, numbers
from dmacal.jobs.cli.printing import aligned, show

Frequencies = Annotated[
    str | None, typer.Option("--frequency-hz", metavar="HZ,...", help="Only these frequencies. Default: all.")
]


def _frequencies(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--frequency-hz is {text!r}; give numbers in Hz, such as 19e9 or 19e9,19.1e9.") from None


def _pairs(texts: list[str] | None, option: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if name in ("place", "unused", "config") and name in pairs:
            value = f"{pairs.pop(name)},{value}"
        if not name or not value or name in pairs:
            raise InputError(f"{option} is {text!r}; give it once for each array, as in {option} {example}.")
        pairs[name] = value
    return pairs


def _count(count: int, one: str, many: str = "") -> str:
    return f"{count} {one if count == 1 else many or one + 's'}"


def _column_lines(columns: dict[str, str]) -> list[str]:
    """A long run of columns that differ only in their numbers shows its first and its last."""
    rows = [("In the file", "Read as")]
    for _, run in groupby(columns.items(), key=lambda pair: re.sub(r"-?[\d.]+", "", " ".join(pair))):
        pairs = list(run)
        rows += pairs if len(pairs) < 5 else [pairs[0], ("...", "..."), pairs[-1]]
    return aligned(rows) if columns else []


def import_(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE",
            help="A log (.csv, .xlsx, .json), a folder of Touchstone or CSV sweeps, or an .npz, .mat or .parquet.",
        ),
    ],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The measurement folder to write.")] = None,
    table: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="A folder's table (default: configs.csv), a workbook's sheet, or a JSON list."
        ),
    ] = None,
    feeds: Annotated[
        str | None, typer.Option(metavar="PORT,...", help="The feeds' ports. Default: all but the probes.")
    ] = None,
    probes: Annotated[str | None, typer.Option(metavar="PORT,...", help="The probe's port, or several.")] = None,
    polarisation: Annotated[
        str | None, typer.Option(metavar="x,y", help="Each probe's polarisation, in the order of --probes.")
    ] = None,
    transmission_only: Annotated[
        bool, typer.Option("--transmission-only", help="Take no reflections. A one-port file then holds S21.")
    ] = False,
    frequency_hz: Frequencies = None,
    elements: Annotated[int | None, typer.Option(help="How many elements there are. Default: as written.")] = None,
    states: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="What is written for state 0, 1, ..., such as 0,5 or lo,hi.")
    ] = None,
    hex_: Annotated[bool, typer.Option("--hex", help="The configurations are hex, even where they lack 0x.")] = False,
    reverse: Annotated[bool, typer.Option("--reverse", help="Element 1 comes last, as in the lowest bit.")] = False,
    name: Annotated[
        list[str] | None,
        typer.Option(metavar="MEANING=NAME", help="What an array or a column is, such as R=S or power_dbm=P."),
    ] = None,
    axes: Annotated[
        list[str] | None, typer.Option(metavar="ARRAY=AXES", help="An array's axes, such as R=out,in,sweep.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show how it would be read, and write nothing.")] = False,
    force: SetAside = False,
    as_json: Json = False,
) -> None:
    """Turn your own files into a measurement folder."""
    from dmacal.jobs.base.console import say
    from dmacal.jobs.files.import_data import import_data

    result = import_data(
        source,
        out=out,
        table=table,
        feeds=numbers(feeds, "--feeds"),
        probes=numbers(probes, "--probes"),
        polarisation=polarisation.split(",") if polarisation else (),
        transmission_only=transmission_only,
        frequency_hz=_frequencies(frequency_hz),
        elements=elements,
        states=None if states is None else states.split(","),
        hex=hex_,
        reverse=reverse,
        names=_pairs(name, "--name", "R=S"),
        axes={array: order.split(",") for array, order in _pairs(axes, "--axes", "R=out,in,sweep").items()},
        force=force,
        dry_run=dry_run,
    )
    read_as = _column_lines(result.columns)
    for note in [*read_as * (not dry_run), *result.notes]:
        say(note)
    measured = " and ".join(result.measured).replace("T_db", "power")
    text = (
        f"{'Would import' if dry_run else 'Imported'} {_count(result.sweeps, 'sweep')} of {measured}"
        f"{'' if dry_run else f' into {result.out}'}: "
        f"{_count(result.elements, 'element')} of {result.states} states, {_count(result.feeds, 'feed')}, "
        f"{_count(result.positions, 'position')}, "
        f"{_count(result.frequencies, 'frequency', 'frequencies')}."
    )
    show(result, "\n".join([*read_as * dry_run, text]), as_json=as_json)


def export(
    source: Annotated[
        str,
        typer.Argument(
            metavar="DATA|MODEL|BEAMS",
            help="A measurement folder, an exchange .npz, a log, a model file, models:/NAME@ALIAS or a table of beams.",
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="An .npz, .mat, .parquet or .snp file, or a folder of Touchstone files; .h or .hex for beams.",
        ),
    ],
    frequency_hz: Frequencies = None,
    rig: Annotated[
        Path | None, typer.Option(help="For beams: the rig file whose wiring and controller to follow.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write measurements, a prediction, a model or beams for other programs."""
    from dmacal.jobs.base.console import say

    result = jobs.export(source, out=out, frequency_hz=_frequencies(frequency_hz), rig=rig, force=force)
    for note in result.notes:
        say(note)
    show(result, f"Wrote {result.out}.", as_json=as_json)
