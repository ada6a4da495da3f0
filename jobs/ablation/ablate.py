"""The `ablate` job: how accuracy depends on the feeds, the random configurations and the scanned ones."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.data.measurements import Measurements
from dmacal.core.estimate.limits import require_feasible
from dmacal.core.estimate.methods import method_named
from dmacal.core.estimate.subsets import Study, make_study
from dmacal.core.field.fit import lack
from dmacal.jobs.ablation.folder import KEYS, StudyFolder, open_study
from dmacal.jobs.ablation.grid import FIGURES, Grid, Row, Work, compute, failed_row, make_grid
from dmacal.jobs.base.console import progress_bar, say, warn
from dmacal.jobs.base.results import brief
from dmacal.jobs.cluster.tasks import map_tasks
from dmacal.jobs.files.loading import load_data
from dmacal.jobs.tracking import records

_CURVE_POINTS = 50  # of a fit's history, in MLflow


@brief
@dataclass(frozen=True)
class AblateResult:
    """The counts and `rows` are of the grid that was asked for. The table also keeps the cells of earlier runs."""

    cells: int
    computed: int
    reused: int
    failed: int
    rows: list[Row]
    table: Path
    figure: Path
    simulated: bool
    run_id: str | None


def ablate(
    data: PathLike | Measurements,
    *,
    out: PathLike,
    test: PathLike | Measurements | None = None,
    feeds: Sequence[int] = (),
    random: Sequence[int] = (),
    scans: Sequence[int] = (),
    method: str | Sequence[str] = "lm",
    seeds: Sequence[int] = (0,),
    curves: bool = False,
    restarts: int = 1,
    frequency_hz: float | None = None,
    cpus: int = 1,
    address: str | None = None,
    force: bool = False,
    track: bool = True,
) -> AblateResult:
    """Fit and score a grid of parts of the data. Run again, it computes only the cells that are missing or failed.

    An axis that is left out uses all that the data has. With all three left out, the grid is the paper's three curves.
    """
    if min(restarts, cpus) < 1:
        raise InputError(f"--restarts is {restarts} and --cpus is {cpus}; each must be at least 1.")
    measured = load_data(data)
    study = make_study(measured, None if test is None else load_data(test), frequency_hz)
    names = [method] if isinstance(method, str) else method
    grid = make_grid(
        study, feeds=list(feeds), random=list(random), scans=list(scans), method=names, seeds=list(seeds), curves=curves
    )
    require_feasible(study.training)
    for name in names:
        method_named(name).require_usable(study.training.states, study.training.source)
        method_named(name).require_suited(study.training, "auto")
    about = {
        "data_sha256": study.training.digest(),
        "test_sha256": study.test.digest(),
        "restarts": restarts,
        "simulated": study.training.simulated,
    }
    with open_study(Path(out), about, force=force) as folder:
        if track:
            records.prepare()
        missing = {
            fit: left
            for fit, cells in grid.items()
            if (left := [count for count in cells if (row := folder.row(fit, count)) is None or row["error"]])
        }
        cells, computed = (sum(map(len, part.values())) for part in (grid, missing))
        if measured.aperture_m and lack(measured) is None and any(map(any, grid.values())):
            say("A study fits each position alone. `fit` also uses the aperture, and so needs far fewer scans.")
        if missing:
            say(f"Cells to compute: {computed} of {cells}, in {len(missing)} fits.")
            _compute(study, missing, folder, restarts=restarts, cpus=cpus, address=address)
        rows = [row for fit in sorted(grid) for count in sorted(grid[fit]) if (row := folder.row(fit, count))]
        errors = Counter(row["error"] for row in rows if row["error"])
        for error, count in errors.most_common(5):
            warn(f"{count} of {cells} cells failed: {error}")
        _draw(folder)
        sources = {"data": study.training.source, "test": study.test.source}
        run_id = records.log(_record(grid, folder, about | sources, errors.total())).run_id if track else None
    paths = folder.table_path, folder.figure_path
    return AblateResult(cells, computed, cells - computed, errors.total(), rows, *paths, study.test.simulated, run_id)


def _compute(
    study: Study, missing: Grid, folder: StudyFolder, *, restarts: int, cpus: int, address: str | None
) -> None:
    fits = list(missing)
    work = (Work(fit, missing[fit], restarts, folder.phase1(fit)) for fit in fits)
    work_s = sum(method_named(fit.method).seconds_for(study.training) for fit in fits) * restarts
    outcomes = map_tasks(compute, study, work, address=address, cpus=cpus, work_s=work_s)
    with progress_bar("Fits") as progress:
        progress(0, len(fits))
        for done, (index, outcome) in enumerate(outcomes, start=1):
            fit = fits[index]
            if isinstance(outcome, Exception):
                folder.add([failed_row(fit, count, outcome) for count in missing[fit]])
            else:
                folder.keep_phase1(fit, outcome[0])
                folder.add(outcome[1])
            progress(done, len(fits))


def _draw(folder: StudyFolder) -> None:
    from dmacal.jobs.figures.ablation import ablation_figure
    from dmacal.jobs.figures.drawing import save_picture

    save_picture(ablation_figure(folder.table()), folder.figure_path, dpi=110, keep_old=False)


def _record(grid: Grid, folder: StudyFolder, params: dict[str, Any], failed: int) -> records.Record:
    children = []
    for fit in sorted(grid):
        model = folder.phase1(fit)
        info = model.info if model else {}
        history = info.get("history", [])
        history = history[:: -1 - len(history) // _CURVE_POINTS][::-1]
        children += [
            records.Record(
                f"{fit.method} feeds={fit.feeds} random={fit.random} scans={count} seed={fit.seed}",
                params={key: row[key] for key in KEYS},
                metrics={name: row[name] for name in FIGURES} | {"phase1_seconds": info.get("seconds")},
                history=history,
                tags={"error": row["error"]},
            )
            for count in sorted(grid[fit])
            if (row := folder.row(fit, count))
        ]
    return records.Record(
        "ablate",
        params=params,
        metrics={"cells": len(children), "failed": failed},
        artifacts=[folder.table_path, folder.figure_path],
        children=children,
    )
