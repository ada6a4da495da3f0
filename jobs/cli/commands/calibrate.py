"""fit, refresh, score and predict."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmacal.jobs.cli.options import Address, Data, Force, Json, Method, ModelName, Name, NoTrack, Restarts, Seed
from dmacal.jobs.cli.printing import in_db, show

if TYPE_CHECKING:
    from dmacal.jobs.calibration import FitResult

ModelOut = Annotated[Path, typer.Option(metavar="MODEL", help="The model file to write.")]


def describe_fit(result: "FitResult") -> str:
    lines = [f"Verdict: {result.verdict}" + (" (simulated data)" if result.simulated else "")]
    for side, verdict, zeta, ceiling in (
        ("R", result.verdict_r, result.zeta_r_db, result.ceiling_r_db),
        ("T", result.verdict_t, result.zeta_t_db, result.ceiling_t_db),
    ):
        if verdict is not None:
            lines.append(f"  {side}: {verdict}, ζ {in_db(zeta)} on held-out rows, noise ceiling {in_db(ceiling)}")
    lines += [f"  {reason}" for reason in result.reasons]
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
    seed: Seed = 0,
    name: Name = "dmacal",
    address: Address = None,
    no_track: NoTrack = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Estimate a model, and say how far to trust it."""
    from dmacal.jobs import calibration

    result = calibration.fit(
        data,
        out=out,
        method=method,
        restarts=restarts,
        toggles=not no_toggles,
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
    seed: Seed = 0,
    name: Name = "dmacal",
    no_track: NoTrack = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Refit the radiated field alone, after the room has changed."""
    from dmacal.jobs import calibration

    _show_fit(calibration.refresh(model, data, out=out, seed=seed, name=name, track=not no_track, force=force), as_json)


def score(model: ModelName, data: Data, no_track: NoTrack = False, as_json: Json = False) -> None:
    """A model's accuracy on measurements: their test sweeps, if they have any."""
    from dmacal.jobs import scoring

    result = scoring.score(model, data, track=not no_track)
    kind = {"test": "test ", "training": "training ", "all": ""}[result.rows]
    lines = [f"On {result.configurations} {kind}configurations" + (" (simulated data):" if result.simulated else ":")]
    lines.append(f"  R: ζ {in_db(result.zeta_r_db)}, RMS error {result.rms_error_r:.3g}")
    if result.rms_error_t is not None:
        pooled = " (positions pooled)" if result.zeta_t_pooled else ""
        lines.append(f"  T: ζ {in_db(result.zeta_t_db)}{pooled}, RMS error {result.rms_error_t:.3g}")
    show(result, "\n".join(lines), as_json=as_json)


def predict(
    model: ModelName,
    configs: Annotated[Path, typer.Argument(metavar="CONFIGS", help="An .npz with `configs`, or a text table.")],
    out: Annotated[Path, typer.Option(metavar="FILE.npz", help="The exchange file to write.")],
    no_track: NoTrack = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Predict R and T for any configurations."""
    from dmacal.jobs import scoring

    result = scoring.predict(model, configs, out=out, track=not no_track, force=force)
    show(result, f"Predicted {result.configurations} configurations: {result.out}", as_json=as_json)
