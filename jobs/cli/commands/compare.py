"""compare."""

from typing import Annotated

import typer

from dmacal import jobs
from dmacal.jobs.cli.options import Json, NoTrack, Seed
from dmacal.jobs.cli.printing import in_db, show


def compare(
    a: Annotated[str, typer.Argument(metavar="A", help="The earlier model: a file, or models:/NAME@ALIAS.")],
    b: Annotated[str, typer.Argument(metavar="B", help="A later model, or later measurements.")],
    seed: Seed = 0,
    no_track: NoTrack = False,
    as_json: Json = False,
) -> None:
    """Name what has changed between two calibrations, or since one."""
    result = jobs.compare(a, b, seed=seed, track=not no_track)
    blocks = {"R": result.agreement_r_db, "T": result.agreement_t_db}
    figures = " and ".join(f"{name} to {in_db(value)}" for name, value in blocks.items() if value is not None)
    where = "" if result.frequency_hz is None else f" at {result.frequency_hz:.10g} Hz, where they differ most"
    lines = [f"The two agree in {figures}{where}{' (simulated data)' if result.simulated else ''}."]
    lines += [change.text for change in result.changes] or ["No change stands out from their errors."]
    show(result, "\n".join(lines + result.notes), as_json=as_json)
