"""sequence, image and locate."""

from pathlib import Path
from typing import Annotated

import typer

from dmacal import jobs
from dmacal.jobs.cli.options import (
    Band,
    Data,
    Fix,
    Force,
    Frequency,
    Json,
    ModelName,
    NoTrack,
    Polarisation,
    Seed,
    decimals,
    fixed_elements,
    numbers,
)
from dmacal.jobs.cli.printing import show

Points = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The scene's points, as for `predict`. Default: the scanned ones.")
]
Echo = Annotated[bool, typer.Option("--echo", help="The scene is heard as an echo, in R.")]
Picture = Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw it, as PNG, PDF or SVG.")]


def sequence(
    model: ModelName,
    count: Annotated[int, typer.Option(help="How many configurations.")],
    points: Points = None,
    snr_db: Annotated[float, typer.Option(help="A reading's mean power from the scene, over the noise.")] = 20.0,
    echo: Echo = False,
    feeds: Annotated[str | None, typer.Option(metavar="1,4", help="The feeds that are read. Default: all.")] = None,
    polarisation: Polarisation = None,
    fix: Fix = None,
    band: Band = None,
    frequency_hz: Frequency = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.npz", help="Save them, with their T at the points.")] = None,
    force: Force = False,
    seed: Seed = 0,
    no_track: NoTrack = False,
    as_json: Json = False,
) -> None:
    """Choose the configurations that best tell some places apart, for an image or as pilots."""
    from dmacal.jobs.cli.sensing_text import sequence_text

    result = jobs.sequence(
        model,
        count=count,
        points=points,
        snr_db=snr_db,
        echo=echo,
        feeds=numbers(feeds, "--feeds"),
        polarisation=polarisation,
        fixed=fixed_elements(fix or []),
        band=band,
        frequency_hz=frequency_hz,
        seed=seed,
        out=out,
        force=force,
        track=not no_track,
    )
    show(result, sequence_text(result), as_json=as_json)


def image(
    model: ModelName,
    data: Data,
    points: Points = None,
    echo: Echo = False,
    snr_db: Annotated[float | None, typer.Option(help="As for `sequence`. Default: estimated.")] = None,
    polarisation: Polarisation = None,
    band: Band = None,
    frequency_hz: Frequency = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.npz", help="Save the scene and its errors.")] = None,
    figure: Picture = None,
    force: Force = False,
    no_track: NoTrack = False,
    as_json: Json = False,
) -> None:
    """Reconstruct the scene behind each recording, heard one way or as an echo."""
    from dmacal.jobs.cli.sensing_text import image_text

    result = jobs.image(
        model,
        data,
        points=points,
        echo=echo,
        snr_db=snr_db,
        polarisation=polarisation,
        band=band,
        frequency_hz=frequency_hz,
        out=out,
        figure=figure,
        force=force,
        track=not no_track,
    )
    show(result, image_text(result), as_json=as_json)


def locate(
    model: ModelName,
    data: Data,
    plane_m: Annotated[float | None, typer.Option(metavar="Z", help="Their z. Default: find only directions.")] = None,
    depth_m: Annotated[str | None, typer.Option(metavar="NEAR,FAR", help="Find z too, between these.")] = None,
    sources: Annotated[int, typer.Option(help="How many transmitters each recording holds.")] = 1,
    polarisation: Polarisation = None,
    band: Band = None,
    frequency_hz: Frequency = None,
    figure: Picture = None,
    force: Force = False,
    no_track: NoTrack = False,
    as_json: Json = False,
) -> None:
    """Find the place or the direction of the transmitters behind each recording."""
    from dmacal.jobs.cli.sensing_text import located_text

    result = jobs.locate(
        model,
        data,
        plane_m=plane_m,
        depth_m=None if depth_m is None else decimals(depth_m, "--depth-m", "metres", "0.2,1"),
        sources=sources,
        polarisation=polarisation,
        band=band,
        frequency_hz=frequency_hz,
        figure=figure,
        force=force,
        track=not no_track,
    )
    show(result, located_text(result), as_json=as_json)
