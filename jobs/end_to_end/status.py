"""`status`: how far a measurement folder has got, also while it is being measured. It changes nothing."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np

from dmacal.core.assess.compatibility import fitted_to
from dmacal.core.assess.stability import stability_db
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.folder.conditions import Conditions, conditions_of
from dmacal.core.formats.folder.manifest import MANIFEST, Manifest, read_manifest
from dmacal.core.formats.folder.plan_file import read_plan
from dmacal.core.formats.folder.store import NoSweepsError, being_written, read_folder
from dmacal.core.formats.folder.until_file import Until, read_until
from dmacal.core.formats.model_file import read_model
from dmacal.core.plans.plan import NO_POSITION
from dmacal.jobs.base.results import brief
from dmacal.jobs.base.run_folder import MODEL, REPORT

_LEAST_TIMED = 5  # sweeps of one kind, before their pace counts


@brief
@dataclass(frozen=True)
class Status:
    """None stands for what the folder does not have, or not yet."""

    folder: Path
    state: Literal["measuring", "fitting", "stopped", "complete"]
    sweeps: int = 0  # on the disk
    planned: int | None = None
    plan: str | None = None
    seconds_left: float | None = None  # of measuring, at the pace so far
    last_sweep: str | None = None  # ISO 8601, in UTC
    stability_db: float | None = None  # the least
    latest_stability_db: float | None = None
    feeds: int | None = None
    elements: int | None = None
    positions: int | None = None
    frequencies: int | None = None
    rig: Conditions | None = None
    simulated: bool = False
    model: Path | None = None
    verdict: str | None = None
    reasons: tuple[str, ...] = ()
    form: str | None = None
    zeta_r_db: float | None = None  # on validation rows
    zeta_t_db: float | None = None
    report: Path | None = None
    notes: tuple[str, ...] = ()
    until: Until | None = None  # for a folder that is measured to a target


def status(folder: PathLike) -> Status:
    """The progress, time left, stability and rig of a measurement folder, and the verdict of the model in it."""
    path = Path(folder)
    busy = being_written(path)
    if busy and not (path / MANIFEST).exists():  # the bench is being connected
        return Status(path, "measuring")
    manifest = read_manifest(path)
    found = Status(
        path,
        ("fitting" if busy else "complete") if manifest.complete else ("measuring" if busy else "stopped"),
        planned=manifest.plan["sweeps"] if manifest.plan else None,
        plan=manifest.plan.get("name", manifest.plan["options"]["plan"]) if manifest.plan else None,
        feeds=manifest.feeds,
        elements=manifest.elements,
        positions=manifest.positions,
        frequencies=len(manifest.frequency_hz),
        rig=conditions_of(manifest),
        simulated=manifest.simulated,
        report=path / REPORT if (path / REPORT).exists() else None,
        until=read_until(path),
    )
    try:
        data = read_folder(path)
    except NoSweepsError:
        return found
    return _with_model(_with_sweeps(found, manifest, data), data)


def _with_sweeps(found: Status, manifest: Manifest, data: Measurements) -> Status:
    found = replace(found, sweeps=len(data.sweeps))
    if figures := stability_db(data):
        found = replace(found, stability_db=float(figures[1].min()), latest_stability_db=float(figures[1][-1]))
    if manifest.plan and data.time_s is not None:  # imported times may count from any start
        last = datetime.fromtimestamp(data.time_s.max(), UTC).isoformat(timespec="seconds")
        found = replace(found, last_sweep=last)
        if not manifest.complete:
            found = replace(found, seconds_left=_seconds_left(found, data, pauses=len(manifest.sessions) - 1))
    return found


def _seconds_left(found: Status, data: Measurements, pauses: int) -> float | None:
    """Sweeps of the scan wait for the stage, so they have a pace of their own. The longest gaps are the pauses."""
    assert data.time_s is not None
    plan, order = read_plan(found.folder), np.argsort(data.time_s, kind="stable")
    unplanned = max(plan.pending, ((found.until and found.until.expected_sweeps) or 0) - len(plan))
    scanning = np.append(plan.position != NO_POSITION, np.ones(unplanned, dtype=bool))
    gaps, after = np.diff(data.time_s[order]), data.sweeps[order[1:]]
    kept = np.argsort(gaps)[: max(len(gaps) - pauses, 0)]
    if len(kept) < _LEAST_TIMED:
        return None
    missing, seconds = np.delete(scanning, data.sweeps), 0.0
    for kind in (False, True):
        own = gaps[kept][scanning[after[kept]] == kind]
        seconds += np.count_nonzero(missing == kind) * (own if len(own) >= _LEAST_TIMED else gaps[kept]).mean()
    return float(seconds)


def _with_model(found: Status, data: Measurements) -> Status:
    if not (file := found.folder / MODEL).exists():
        return found
    try:
        model = read_model(file)
    except InputError as error:
        return replace(found, notes=(str(error),))
    info = model.info
    return replace(
        found,
        model=file,
        verdict=info.get("verdict"),
        reasons=tuple(info.get("reasons", ())),
        form=info.get("form"),
        zeta_r_db=info.get("zeta_r_db"),
        zeta_t_db=info.get("zeta_t_db"),
        notes=() if fitted_to(model, data) else (f"{MODEL} was fitted to other sweeps than the folder holds now.",),
    )
