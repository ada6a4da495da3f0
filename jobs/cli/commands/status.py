"""`status`: a measurement folder at a glance."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from dmacal import jobs
from dmacal.jobs.cli.options import Json
from dmacal.jobs.cli.printing import aligned, in_db, show, target_text

if TYPE_CHECKING:
    from dmacal.jobs.end_to_end.status import Status

Lines = Iterator[tuple[str, str]]  # a label, and what it says


def status(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A measurement folder.")], as_json: Json = False
) -> None:
    """Show a folder's progress, time left, stability, rig and verdict, also while it is being measured."""
    found = jobs.status(folder)
    table = [line for part in (_progress, _rig, _model) for line in part(found)]
    heading = f"{found.folder}: {found.state}" + " (simulated data)" * found.simulated
    show(found, "\n".join([heading, *(f"  {line}" for line in aligned(table)), *found.notes]), as_json=as_json)


def _progress(found: "Status") -> Lines:
    total = max(found.planned or 0, (found.until and found.until.expected_sweeps) or 0)
    about = "about " * bool(found.until and not found.until.outcome)
    planned = total and f" of {about}{total} ({100 * found.sweeps // total}%), plan {found.plan}"
    yield "Sweeps", f"{found.sweeps}{planned or ''}"
    if found.until:
        yield "Target", target_text(found.until)
    if found.seconds_left is not None:
        yield "Time left", f"about {_duration(found.seconds_left)}, at the pace so far"
    if found.last_sweep:
        yield "Last sweep", _moment(found.last_sweep)
    if found.stability_db is not None:
        yield "Stability", f"{in_db(found.latest_stability_db)} last, {in_db(found.stability_db)} at worst"
    if found.state == "stopped" and found.plan:
        yield "To go on", "run the same `dmacal acquire` or `dmacal run` again"


def _rig(found: "Status") -> Lines:
    rig = found.rig
    if found.feeds is not None:
        counts = {"feeds": found.feeds, "elements": found.elements, "positions": found.positions}
        counts["frequencies"] = found.frequencies
        sizes = ", ".join(f"{count} {_noun(name, count)}" for name, count in counts.items())
        yield "Antenna", f"{rig.antenna}: {sizes}" if rig and rig.antenna else sizes
    if rig is None:
        return
    yield from ((kind.capitalize(), identity) for kind, identity in rig.instruments.items())
    settings = [
        f"{rig.power_dbm:g} dBm" if rig.power_dbm is not None else "",
        f"IF bandwidth {rig.if_bandwidth_hz:g} Hz" if rig.if_bandwidth_hz else "",
        f"correction {'on' if rig.correction else 'off'}" if rig.correction is not None else "",
        f"{rig.paths} paths" if rig.paths > 1 else "",
    ]
    if any(settings):
        yield "Settings", ", ".join(filter(None, settings))
    if rig.started:
        yield "Begun", _moment(rig.started)


def _model(found: "Status") -> Lines:
    if found.model is None:
        yield "Verdict", "none: the folder has no model" + " yet" * (found.state == "fitting")
        return
    yield "Verdict", f"{found.verdict or 'unknown'}{f', form {found.form}' if found.form else ''}"
    yield from (("", reason) for reason in found.reasons)
    figures = {"ζ_R": found.zeta_r_db, "ζ_T": found.zeta_t_db}
    if known := [f"{name} {in_db(value)}" for name, value in figures.items() if value is not None]:
        yield "Accuracy", f"{', '.join(known)}, on validation rows"
    yield "Model", str(found.model)
    if found.report:
        yield "Report", str(found.report)


def _noun(plural: str, count: int | None) -> str:
    return plural if count != 1 else plural.replace("ies", "y").removesuffix("s")


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def _moment(iso: str) -> str:
    return f"{iso[:19].replace('T', ' ')} UTC"
