"""fit, refresh, score, predict and terminate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmacal import jobs
from dmacal.jobs.cli.options import (
    Address,
    Data,
    Force,
    Json,
    Method,
    ModelName,
    Name,
    NoTrack,
    Polarisation,
    Restarts,
    Seed,
    numbers,
)
from dmacal.jobs.cli.printing import in_db, show

if TYPE_CHECKING:
    from dmacal.jobs.calibrate.delivery import FitResult

ModelOut = Annotated[Path, typer.Option(metavar="MODEL", help="The model file to write.")]
Aperture = Annotated[
    str | None,
    typer.Option(metavar="D|WxH", help="Metres that hold all that radiates. Gives the field anywhere, from less scan."),
]
_FORMS = {
    "reciprocal": "a reciprocal antenna behind perfect ports",
    "ports": "a reciprocal antenna behind any sources and receivers",
    "general": "the antenna need not be reciprocal",
}


def describe_fit(result: "FitResult") -> str:
    from dmacal.jobs.calibrate.aperture import field_text

    lines = [f"Verdict: {result.verdict}" + (" (simulated data)" if result.simulated else "")]
    for name, side in (("R", "r"), ("T" if result.fitted.phase else "|T|", "t")):
        if (verdict := getattr(result, f"verdict_{side}")) is None:
            continue
        figures = ("zeta", "own_zeta", "expected_zeta", "ceiling")
        zeta, own, expected, ceiling = (getattr(result, f"{figure}_{side}_db") for figure in figures)
        less = f" ({in_db(own)} without their noise)" if ceiling is not None and own is not None else ""
        validated = f", ζ {in_db(zeta)} on validation rows{less}, noise ceiling {in_db(ceiling)}"
        lines.append(f"  {name}: {verdict}{'' if zeta is None else validated}")
        lines += [] if expected is None else [f"     expect {in_db(expected)} on evenly random configurations"]
    lines += [f"  {reason}" for reason in result.reasons]
    lines += [f"  Suggested configurations: {result.next_file}"] if result.next_file else []
    lines.append(f"Form: {result.form} ({_FORMS[result.form]})")
    lines += [
        f"  Port {error['feed']} receives {error['gain_db']:+z.2f} dB and {error['phase_deg']:+z.1f}° from how it sends"
        for error in result.port_errors or ()
    ]
    lines += [field_text(result.sources)] if result.sources else []
    lines += result.notes
    if result.rejected_rows:
        more = f" and {len(result.rejected_rows) - 20} more" if len(result.rejected_rows) > 20 else ""
        lines.append(f"Rejected rows: {', '.join(map(str, result.rejected_rows[:20]))}{more}")
    if drift := result.fitted.info.get("drift"):
        lines.append(f"Cable drift of up to {drift['largest_deg']:.2g}° was taken out.")
    registered = f", registered as {result.registered}" if result.registered else ""
    return "\n".join([*lines, f"Model: {result.model}{registered} (fitted in {result.seconds:.1f} s)"])


def _show_fit(result: "FitResult", as_json: bool) -> None:
    show(result, describe_fit(result), as_json=as_json)
    if result.verdict == "failed":
        raise typer.Exit(1)


def fit(
    data: Data,
    out: ModelOut,
    method: Method = "lm",
    restarts: Restarts = None,
    no_toggles: Annotated[bool, typer.Option("--no-toggles", help="Start from random configurations alone.")] = False,
    form: Annotated[str, typer.Option(help="The model's form: auto, reciprocal, ports or general.")] = "auto",
    layout: Annotated[
        str | None, typer.Option(metavar="ROWSxCOLUMNS", help="The elements' grid, in reading order.")
    ] = None,
    aperture: Aperture = None,
    seed: Seed = 0,
    name: Name = "dmacal",
    address: Address = None,
    no_track: NoTrack = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Estimate a model, and say how far to trust it."""
    result = jobs.fit(
        data,
        out=out,
        method=method,
        restarts=restarts,
        toggles=not no_toggles,
        form=form,
        layout=layout,
        aperture=aperture,
        seed=seed,
        name=name,
        address=address,
        track=not no_track,
        force=force,
    )
    _show_fit(result, as_json)


def refresh(
    model: ModelName,
    data: Data,
    out: ModelOut,
    aperture: Aperture = None,
    seed: Seed = 0,
    name: Name = "dmacal",
    no_track: NoTrack = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Refit the radiated field alone: after the room has changed, or for new users from a few pilots."""
    _show_fit(
        jobs.refresh(model, data, out=out, aperture=aperture, seed=seed, name=name, track=not no_track, force=force),
        as_json,
    )


def score(model: ModelName, data: Data, no_track: NoTrack = False, as_json: Json = False) -> None:
    """A model's accuracy on measurements: their test sweeps, if they have any."""
    result = jobs.score(model, data, track=not no_track)
    kind = {"test": "test ", "training": "training ", "all": ""}[result.rows]
    lines = [f"On {result.configurations} {kind}configurations" + (" (simulated data):" if result.simulated else ":")]
    if result.rms_error_r is not None:
        lines.append(f"  R: ζ {in_db(result.zeta_r_db)}, RMS error {result.rms_error_r:.3g}")
    if result.rms_error_t is not None:
        pooled = " (positions pooled)" if result.zeta_t_pooled else ""
        lines.append(f"  T: ζ {in_db(result.zeta_t_db)}{pooled}, RMS error {result.rms_error_t:.3g}")
    show(result, "\n".join(lines), as_json=as_json)


def predict(
    model: ModelName,
    configs: Annotated[Path, typer.Argument(metavar="CONFIGS", help="An .npz with `configs`, or a text table.")],
    out: Annotated[Path, typer.Option(metavar="FILE.npz", help="The exchange file to write.")],
    points: Annotated[
        Path | None, typer.Option(metavar="FILE", help="T at these points: a table, or an .npz of places or angles.")
    ] = None,
    polarisation: Polarisation = None,
    errors: Annotated[bool, typer.Option("--errors", help="Add each entry's expected error.")] = False,
    no_track: NoTrack = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Predict R and T for any configurations."""
    result = jobs.predict(
        model,
        configs,
        out=out,
        points=points,
        polarisation=polarisation,
        errors=errors,
        track=not no_track,
        force=force,
    )
    show(result, f"Predicted {result.configurations} configurations: {result.out}", as_json=as_json)


def terminate(
    model: ModelName,
    out: Annotated[Path, typer.Option(help="The model file to write.")],
    open_: Annotated[str | None, typer.Option("--open", metavar="2,3", help="Feeds left open.")] = None,
    short: Annotated[str | None, typer.Option(metavar="4", help="Feeds shorted.")] = None,
    matched: Annotated[str | None, typer.Option(metavar="5", help="Feeds ended in matched loads.")] = None,
    force: Force = False,
    as_json: Json = False,
    no_track: NoTrack = False,
) -> None:
    """Get the model of the antenna with its auxiliary feeds open, shorted or matched."""
    result = jobs.terminate(
        model,
        open=numbers(open_, "--open"),
        short=numbers(short, "--short"),
        matched=numbers(matched, "--matched"),
        out=out,
        force=force,
        track=not no_track,
    )
    show(result, f"Wrote {out}. Its feeds, in order, are the old {', '.join(map(str, result.feeds))}.", as_json=as_json)
