"""The paper's analyses: check, ablate and terminate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmacal.core.errors import numbered
from dmacal.jobs.cli.options import Address, Data, Force, Frequency, Json, ModelName, NoTrack, numbers
from dmacal.jobs.cli.printing import show

if TYPE_CHECKING:
    from dmacal.jobs.ablation import AblateResult
    from dmacal.jobs.checking import CheckResult

_ROWS_SHOWN = 60


def check(data: Data, as_json: Json = False, no_track: NoTrack = False) -> None:
    """Find faulty elements from their toggles, and tell how stable the bench was."""
    from dmacal.jobs import checking

    result = checking.check(data, track=not no_track)
    show(result, "\n".join([*_element_lines(result), _stability_line(result)]), as_json=as_json)


def _element_lines(result: "CheckResult") -> list[str]:
    from dmacal.jobs.checking import GAMMAS, least

    if not result.gamma_d:
        return ["Elements: not checked, since no toggle was measured."]
    lines = [f"Suspect elements: {', '.join(map(str, result.suspect_elements)) or 'none'} (of {len(result.gamma_d)})"]
    for reason in dict.fromkeys(result.reasons):
        alike = [
            element - 1 for element, why in zip(result.suspect_elements, result.reasons, strict=True) if why == reason
        ]
        lines.append(f"  {numbered(alike)}: {reason}")
    if result.weak_elements:
        weak = numbered(element - 1 for element in result.weak_elements)
        lines.append(f"Too weak in R to judge: {weak}. Repeat their toggles, or narrow the IF bandwidth.")

    def row(label: str, values: list[float | None]) -> str:
        digits = (1, 1, 4, 4, 4, 4)
        cells = ("-" if value is None else f"{value:.{n}f}" for value, n in zip(values, digits, strict=True))
        return f"{label:<18}" + "".join(f" {cell:>9}" for cell in cells)

    lines.append(f"{'gamma':<18}" + "".join(f" {name:>9}" for name in ("A (R)", "A (T)", "B (R)", "B (T)", "C", "D")))
    for element in result.suspect_elements[:16]:
        lines.append(row(f"element {element}", [getattr(result, gamma)[element - 1] for gamma in GAMMAS]))
    lines.append(row("worst sound one", [least(result, gamma) for gamma in GAMMAS]))
    if all(value is None for value in result.gamma_a_r + result.gamma_b_r):
        lines.append("With one feed the metrics cannot tell a faulty element from a sound one.")
    return lines


def _stability_line(result: "CheckResult") -> str:
    if result.stability is None:
        return "Stability: unknown, since there are too few monitor sweeps."
    return f"Stability: at least {result.stability.min_db:.1f} dB over {len(result.stability.db) + 1} monitor sweeps"


def ablate(
    data: Data,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The study's folder. Run again, it resumes.")],
    test: Annotated[
        str | None, typer.Option(metavar="DATA", help="What to score on. Default: DATA's own test sweeps.")
    ] = None,
    feeds: Annotated[str | None, typer.Option(metavar="1,4,7", help="How many of the feeds to use.")] = None,
    random: Annotated[
        str | None, typer.Option(metavar="200,990", help="Random configurations to train on; 10 more validate.")
    ] = None,
    scans: Annotated[str | None, typer.Option(metavar="8,60", help="Random configurations at each position.")] = None,
    method: Annotated[
        list[str] | None, typer.Option(metavar="lm,adam,uncoupled", help="The methods to compare. Default: lm.")
    ] = None,
    seeds: Annotated[
        str, typer.Option("--seeds", "--seed", metavar="0,1,2", help="Each draws its own subsets and starts.")
    ] = "0",
    curves: Annotated[bool, typer.Option("--curves", help="Vary one axis at a time, not the whole grid.")] = False,
    restarts: Annotated[int, typer.Option(min=1, help="Starts of each fit; the best is kept.")] = 1,
    frequency_hz: Frequency = None,
    cpus: Annotated[int, typer.Option(min=1, help="CPUs, and threads, for each fit.")] = 1,
    address: Address = None,
    force: Annotated[bool, typer.Option("--force", help="Discard the study that is in the folder.")] = False,
    as_json: Json = False,
    no_track: NoTrack = False,
) -> None:
    """Fit and score a grid of parts of the data. With no --feeds, --random or --scans: the paper's three curves."""
    from dmacal.jobs import ablation

    result = ablation.ablate(
        data,
        out=out,
        test=test,
        feeds=numbers(feeds, "--feeds"),
        random=numbers(random, "--random"),
        scans=numbers(scans, "--scans"),
        method=[name.strip() for names in method or ["lm"] for name in names.split(",")],
        seeds=numbers(seeds, "--seeds"),
        curves=curves,
        restarts=restarts,
        frequency_hz=frequency_hz,
        cpus=cpus,
        address=address,
        force=force,
        track=not no_track,
    )
    show(result, "\n".join(_grid_lines(result)), as_json=as_json)
    if result.failed:
        raise typer.Exit(1)


def _grid_lines(result: "AblateResult") -> list[str]:
    layout = "{:<10}{:>5}{:>7}{:>8}{:>7}{:>13}{:>13}"
    lines = [layout.format("method", "seed", "feeds", "random", "scans", "zeta_R (dB)", "zeta_T (dB)")]
    for row in result.rows[:_ROWS_SHOWN]:
        absent = "failed" if row["error"] else "-"
        zetas = (absent if row[name] is None else f"{row[name]:.1f}" for name in ("zeta_r_db", "zeta_t_db"))
        lines.append(layout.format(row["method"], row["seed"], row["feeds"], row["random"], row["scans"], *zetas))
    if result.cells > _ROWS_SHOWN:
        lines.append(f"... and {result.cells - _ROWS_SHOWN} more in the table")
    counts = f"{result.computed} computed, {result.reused} from before, {result.failed} failed"
    lines.append(f"Cells{' (simulated)' if result.simulated else ''}: {result.cells}; {counts}.")
    return [*lines, f"Table: {result.table}", f"Curves: {result.figure}"]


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
    from dmacal.jobs import termination

    result = termination.terminate(
        model,
        open=numbers(open_, "--open"),
        short=numbers(short, "--short"),
        matched=numbers(matched, "--matched"),
        out=out,
        force=force,
        track=not no_track,
    )
    show(result, f"Wrote {out}. Its feeds, in order, are the old {', '.join(map(str, result.feeds))}.", as_json=as_json)
