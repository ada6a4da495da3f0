"""beamform, pattern, apply and experiment."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dmacal import jobs
from dmacal.core.base.errors import InputError
from dmacal.jobs.cli.options import (
    Address,
    Band,
    Fix,
    Force,
    Frequency,
    Json,
    ModelName,
    NoTrack,
    Polarisation,
    RigFile,
    Seed,
    decimals,
    fixed_elements,
    numbers,
)
from dmacal.jobs.cli.printing import show


def _repeatable(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Users = Annotated[list[str] | None, _repeatable("--users", "61,20", "The positions to focus on, by number from 1.")]
At = Annotated[list[str] | None, _repeatable("--at", "X,Y", "A user in metres, with Z if needed. Repeat it for more.")]
Nulls = Annotated[list[str] | None, _repeatable("--null", "12,30", "The positions that must get nothing.")]
NullAt = Annotated[list[str] | None, _repeatable("--null-at", "X,Y", "A null in metres. Repeat it for more.")]
Toward = Annotated[list[str] | None, _repeatable("--toward", "THETA,PHI", "A user in a direction, in degrees.")]
NullToward = Annotated[list[str] | None, _repeatable("--null-toward", "THETA,PHI", "A null in a direction.")]
Weight = Annotated[float, typer.Option(help="W, to divide the intensity by 1 + W × the reflected power. Try 100.")]
Objective = Annotated[
    str | None,
    typer.Option(metavar="rate|MODULE:NAME", help="The users' sum rate, or your function of R and T; or FILE.py:NAME."),
]
Noise = Annotated[float | None, typer.Option(help="For a rate: the noise at a user over the total power fed.")]
Config = Annotated[
    str | None, typer.Option(metavar="0110...|FILE", help="The states, element 1 first; or a file of them.")
]
Saved = Annotated[Path | None, typer.Option(metavar="NAME", help="A beam that `beamform --out` saved.")]
Row = Annotated[int | None, typer.Option(help="Which beam or configuration of the file, from 1.")]
Restarts = Annotated[int, typer.Option(help="How many random configurations the search starts from.")]
Search = Annotated[str | None, typer.Option(help="descent or tabu. Default: the one that suits the objective.")]


def beamform(
    model: ModelName,
    users: Users = None,
    at: At = None,
    null: Nulls = None,
    null_at: NullAt = None,
    toward: Toward = None,
    null_toward: NullToward = None,
    polarisation: Polarisation = None,
    every: Annotated[bool, typer.Option("--all", help="A codebook: one beam for every position.")] = False,
    pairs: Annotated[Path | None, typer.Option(metavar="TABLE", help="One beam for each row of users.")] = None,
    directions: Annotated[
        str | None, typer.Option(metavar="STEP[,MAX]", help="A codebook over directions, so many degrees apart.")
    ] = None,
    reflection_weight: Weight = 0.0,
    objective: Objective = None,
    noise_db: Noise = None,
    band: Band = None,
    fix: Fix = None,
    restarts: Restarts = 20,
    search: Search = None,
    bound: Annotated[bool, typer.Option("--bound", help="Add an intensity that no configuration exceeds.")] = False,
    out: Annotated[str | None, typer.Option(metavar="NAME", help="Save as NAME.parquet and NAME.csv.")] = None,
    figure: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the beam's predicted map.")] = None,
    force: Force = False,
    frequency_hz: Frequency = None,
    seed: Seed = 0,
    address: Address = None,
    no_track: NoTrack = False,
    as_json: Json = False,
) -> None:
    """Find the configuration and the feed signal that focus on some positions, or give them the highest rate."""
    from dmacal.jobs.cli.beam_text import beam_text, codebook_text

    if bool(users or at or toward) + every + (pairs is not None) + (directions is not None) > 1:
        raise InputError(
            "Choose one of --users (or --at, --toward) for one beam, --all or --directions for a codebook, and --pairs "
            "for a table."
        )
    options: dict[str, Any] = _beam_options(locals()) | {"bound": bound, "band": band, "out": out, "force": force}
    if every or pairs is not None or directions is not None:
        if figure:
            raise InputError("--figure draws one beam. Name its users in place of --all or --pairs.")
        del options["users"], options["toward"]
        grid = None if directions is None else _degrees(directions, "--directions")
        book = jobs.make_codebook(model, pairs=pairs, directions=grid, address=address, **options)
        show(book, codebook_text(book), as_json=as_json)
    else:
        beam = jobs.beamform(model, figure=figure, **options)
        show(beam, beam_text(beam), as_json=as_json)


def pattern(
    model: ModelName,
    config: Config = None,
    feed: Annotated[int | None, typer.Option(help="With --config: drive this feed alone.")] = None,
    signal: Annotated[str | None, typer.Option(metavar="1,0.5-0.5j", help="With --config: each feed's wave.")] = None,
    beam: Saved = None,
    row: Row = None,
    toward: Toward = None,
    users: Users = None,
    at: At = None,
    polarisation: Polarisation = None,
    measured: Annotated[Path | None, typer.Option(metavar="DATA", help="A turntable's sweeps, to draw too.")] = None,
    step_deg: Annotated[float, typer.Option(help="The table's step in θ and φ.")] = 1.0,
    out: Annotated[str | None, typer.Option(metavar="NAME", help="Save as NAME.png, NAME.csv and NAME.ffd.")] = None,
    force: Force = False,
    frequency_hz: Frequency = None,
    seed: Seed = 0,
    no_track: NoTrack = False,
    as_json: Json = False,
) -> None:
    """The far field of a beam or a configuration: picture, table, beamwidth and sidelobe."""
    from dmacal.jobs.cli.beam_text import pattern_text

    result = jobs.pattern(
        model,
        config,
        x=None if signal is None else signal.replace("i", "j").replace(" ", "").split(","),
        feed=feed,
        beam=beam,
        row=row,
        users=_positions(users, "--users", at, "--at"),
        toward=[_degrees(text, "--toward") for text in toward or []],
        polarisation=polarisation,
        measured=measured,
        step_deg=step_deg,
        frequency_hz=frequency_hz,
        seed=seed,
        out=out,
        force=force,
        track=not no_track,
    )
    show(result, pattern_text(result), as_json=as_json)


def apply(
    model: ModelName,
    rig: RigFile = None,
    beam: Saved = None,
    config: Config = None,
    row: Row = None,
    users: Users = None,
    at: At = None,
    null: Nulls = None,
    null_at: NullAt = None,
    toward: Toward = None,
    null_toward: NullToward = None,
    polarisation: Polarisation = None,
    reflection_weight: Weight = 0.0,
    objective: Objective = None,
    noise_db: Noise = None,
    fix: Fix = None,
    restarts: Restarts = 20,
    search: Search = None,
    frequency_hz: Frequency = None,
    seed: Seed = 0,
    address: Address = None,
    no_track: NoTrack = False,
    as_json: Json = False,
) -> None:
    """Set a beam or a configuration, measure it beside its prediction, and say if the model has gone stale."""
    from dmacal.jobs.cli.beam_text import applied_text

    result = jobs.apply(model, rig, beam=beam, config=config, row=row, address=address, **_beam_options(locals()))
    show(result, applied_text(result), as_json=as_json)


def experiment(
    source: Annotated[str, typer.Argument(metavar="DIR|MODEL", help="The folder of a run, or a model.")],
    rig: RigFile = None,
    data: Annotated[Path | None, typer.Option(help="Measurements to fit the uncoupled model to.")] = None,
    uncoupled: Annotated[str | None, typer.Option(metavar="MODEL", help="The uncoupled model, if fitted.")] = None,
    user: Annotated[int | None, typer.Option(help="The single user's position. Default: the centre.")] = None,
    pair: Annotated[str | None, typer.Option(metavar="25,97", help="The two users. Default: on a diagonal.")] = None,
    extra_positions: Annotated[
        int | None, typer.Option(min=0, help="Measure only the users' positions and this many more. Default: all.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where the results go. Default: the run's.")] = None,
    force: Force = False,
    frequency_hz: Frequency = None,
    seed: Seed = 0,
    address: Address = None,
    no_track: NoTrack = False,
    as_json: Json = False,
) -> None:
    """Focus with the coupled and with the uncoupled model, measure both beams, and draw their maps."""
    from dmacal.jobs.beams.experiment import run_experiment
    from dmacal.jobs.cli.beam_text import focusing_text

    result = run_experiment(
        source,
        rig,
        data=data,
        uncoupled=uncoupled,
        user=user,
        pair=numbers(pair, "--pair"),
        extra_positions=extra_positions,
        out=out,
        force=force,
        frequency_hz=frequency_hz,
        seed=seed,
        address=address,
        track=not no_track,
    )
    show(result, focusing_text(result), as_json=as_json)


def _beam_options(given: dict[str, Any]) -> dict[str, Any]:
    """The flags that `beamform` and `apply` share, as their jobs' arguments."""
    from dmacal.jobs.beams.own_objective import load_objective

    as_given = ("reflection_weight", "noise_db", "restarts", "search", "seed", "frequency_hz")
    return {name: given[name] for name in as_given} | {
        "users": _positions(given["users"], "--users", given["at"], "--at"),
        "nulls": _positions(given["null"], "--null", given["null_at"], "--null-at"),
        "toward": [_degrees(text, "--toward") for text in given["toward"] or []],
        "null_toward": [_degrees(text, "--null-toward") for text in given["null_toward"] or []],
        "polarisation": given["polarisation"],
        "objective": None if given["objective"] is None else load_objective(given["objective"]),
        "fixed": fixed_elements(given["fix"] or []),
        "track": not given["no_track"],
    }


def _positions(by_number: list[str] | None, option: str, in_metres: list[str] | None, other: str) -> list[Any]:
    positions: list[Any] = []
    for text in by_number or []:
        if "." in text:
            raise InputError(f"{option} takes positions' numbers, not {text}. For metres, use {other} {text}.")
        positions += numbers(text, option)
    for text in in_metres or []:
        try:
            positions.append([float(part) for part in text.split(",")])
        except ValueError:
            raise InputError(f"{other} is {text!r}; give metres with commas between, such as 0.02,-0.04.") from None
    return positions


def _degrees(text: str, option: str) -> list[float]:
    return decimals(text, option, "degrees", "10,45")
