"""`acquire`: measure a plan into a folder, or whatever of it the folder still lacks."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmacal.actors.rig import Rig
from dmacal.core.base.arrays import Complex, Ints, Progress, Real
from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.base.files import PathLike, require_writable
from dmacal.core.base.threads import own_threads
from dmacal.core.data.prepare import prepare
from dmacal.core.formats.folder.manifest import read_manifest
from dmacal.core.formats.folder.plan_file import PLAN_FILE, write_plan
from dmacal.core.formats.folder.store import (
    FolderWriter,
    holds_measurements,
    locked,
    read_folder,
    require_folder,
    set_aside,
)
from dmacal.core.formats.folder.until_file import UNTIL_FILE, Until, read_until
from dmacal.core.plans.plan import Plan
from dmacal.jobs.acquisition.recording import Recorder, StabilityWatch
from dmacal.jobs.acquisition.resuming import (
    begin_session,
    is_plan,
    new_manifest,
    plan_to_resume,
    starts,
    state_geometry,
)
from dmacal.jobs.acquisition.until import Pursuit
from dmacal.jobs.base.console import progress_bar, say
from dmacal.jobs.bench.measuring import Bench, as_measurements
from dmacal.jobs.bench.planning import plan_for, plan_of_list
from dmacal.jobs.bench.session import connected, open_rig

_USUAL: dict[str, Any] = {"plan": "fast", "random": None, "scans": None, "tests": None, "seed": 0}


@dataclass(frozen=True)
class Acquisition:
    folder: Path
    plan: str
    sweeps: int  # in the folder
    measured: int  # by this call; fewer after a resume
    seconds: float  # spent measuring
    faults: int  # recovered from
    stability_db: float | None  # the least over the whole folder
    simulated: bool
    until: Until | None = None  # for a folder that is measured to a target


def acquire(
    rig: PathLike | None = None,
    *,
    out: PathLike,
    bench: str | None = None,
    plan: str = "fast",
    random: int | None = None,
    scans: int | None = None,
    tests: int | None = None,
    until: float | None = None,
    seed: int = 0,
    address: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
    configs: PathLike | ArrayLike | None = None,
) -> Acquisition:
    """Measure a plan on a rig (with none, on a simulated `bench`). Called again, it resumes.

    With `until`, the plan grows until ζ reaches that many decibels, also in a folder that was finished. `configs`, an
    array or a file of configurations, takes the place of a plan: each is measured at every position. `force` sets
    a folder's measurements aside and starts again. `progress` takes the place of the progress bar: it is told, from
    another thread, how many sweeps are safely on the disk.
    """
    folder = require_folder(out, force=True)
    with open_rig(rig, bench, restart=0 if force else starts(folder)) as described:
        recipe = {"plan": plan, "random": random, "scans": scans, "tests": tests, "seed": seed}
        planned, recipe = _planned(described, recipe, until, configs)
        with held(folder, force=force):
            return fill(described, lambda: connected(described, address), folder, planned, recipe, until, progress)


def acquire_on(
    bench: Bench,
    *,
    out: PathLike,
    until: float | None = None,
    configs: PathLike | ArrayLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Acquisition:
    """`acquire` on a bench that is open already."""
    planned, recipe = _planned(bench.rig, _USUAL | options, until, configs)
    with held(out, force=force) as folder:
        return fill(bench.rig, lambda: nullcontext(bench), folder, planned, recipe, until, progress)


def _planned(
    rig: Rig, recipe: dict[str, Any], until: float | None, configs: PathLike | ArrayLike | None
) -> tuple[Plan, dict[str, Any]]:
    """The plan, and the options as the folder records them."""
    if configs is None:
        return plan_for(rig, until=until, **recipe), recipe
    given = [f"--{key}" for key, value in recipe.items() if key != "seed" and value != _USUAL[key]]
    if given := given + ["--until"] * (until is not None):
        raise InputError(f"--configs takes the place of a plan, so leave out {' and '.join(given)}.")
    plan = plan_of_list(rig, configs, recipe["seed"])
    name = Path(configs).name if isinstance(configs, str | os.PathLike) else "an array"
    # With a digest of the list, since a file may be edited between two starts.
    listed = f"{name} (its {plan.scans} rows then had the digest {plan.digest()[:12]})"
    return plan, {"plan": None, "configs": listed, "seed": recipe["seed"]}


@contextmanager
def held(out: PathLike, *, force: bool) -> Iterator[Path]:
    """The folder, locked; with `force`, after its measurements have been set aside."""
    folder = require_folder(out, force=True)
    if force and (aside := set_aside(folder)):
        say(f"The earlier measurements are now in {aside}.")
    with locked(folder):
        if not holds_measurements(folder):
            require_writable(folder / PLAN_FILE, force=force or is_plan(folder))
        yield folder


@own_threads()  # or BLAS's idle threads would spin between sweeps
def fill(
    rig: Rig,
    opened: Callable[[], AbstractContextManager[Bench]],
    folder: Path,
    plan: Plan,
    recipe: dict[str, Any],
    until: float | None,
    progress: Progress | None = None,
) -> Acquisition:
    """Measure what a folder that is `held` lacks. The bench is opened only if there is something."""
    if holds_measurements(folder):
        manifest = read_manifest(folder)
        plan = plan_to_resume(folder, manifest, rig, plan, recipe)
        if until is None and (earlier := read_until(folder)) and not earlier.outcome:
            until = earlier.target_db
    else:
        manifest = new_manifest(rig, plan, recipe)
        if read_until(folder):  # left by a run that stored no sweep
            (folder / UNTIL_FILE).unlink()
    restated = state_geometry(manifest, rig)
    pursuit = None if until is None else Pursuit(rig, folder, plan, until)
    run = _Run(rig, plan, FolderWriter(folder, manifest), pursuit)
    before, faults, seconds = int(run.stored.sum()), 0, 0.0
    if not run.stored.all() or run.grown():
        if before:
            say(f"Resuming {folder}: {before} of {len(run.stored)} sweeps are stored.")
        with opened() as bench:
            began, suffered = time.monotonic(), bench.supervisor.faults.total()
            run.measure(bench, progress)
            seconds, faults = time.monotonic() - began, bench.supervisor.faults.total() - suffered
    if restated or not manifest.complete:
        run.writer.finish()
    total, stability = len(run.stored), run.watch.least_db()
    return Acquisition(
        folder, plan.name, total, total - before, seconds, faults, stability, rig.simulated, read_until(folder)
    )


class _Run:
    def __init__(self, rig: Rig, plan: Plan, writer: FolderWriter, pursuit: Pursuit | None) -> None:
        self.rig, self.plan, self.writer, self.folder, self._pursuit = rig, plan, writer, writer.folder, pursuit
        self.watch = StabilityWatch(rig.watch.min_stability_db)
        self.stored = np.zeros(len(plan) + plan.pending, dtype=bool)
        for data in writer.recover():
            if data.sweeps.max() >= len(plan) or (data.configs != plan.configs[data.sweeps]).any():
                raise InputError(f"{self.folder / PLAN_FILE} is not the plan of that folder's sweeps. Copy it again.")
            self.stored[data.sweeps] = True
            self.watch.meter.add(data)
        self._count_sweeps()

    def measure(self, bench: Bench, progress: Progress | None) -> None:
        if not self.writer.manifest.sessions:
            write_plan(self.plan, self.folder)
        begin_session(self.writer.manifest, self.folder, self.rig.receiver_kind, bench.supervisor.found)
        if self.stored.any():
            bench.recall(self.folder)
        if self._pursuit:
            self._pursuit.idle = bench.supervisor.rf_off
            self._pursuit.keep()
        try:
            with ExitStack() as stack:
                report = progress or stack.enter_context(progress_bar("Sweeps stored"))
                report = partial(self._report, report)
                recorder = stack.enter_context(closing(Recorder(self.writer, self.stored, self.watch, report)))
                self._measure_missing(bench, recorder)
                if self.plan.pending:
                    bench.supervisor.rf_off()
                    self._complete_plan()
                    self._measure_missing(bench, recorder)
                while self.grown():
                    recorder.follow(self.stored)
                    self._measure_missing(bench, recorder)
        except BaseException:
            bench.supervisor.make_safe()
            count = f"{self.stored.sum()} of {len(self.stored)}"
            say(f"Stopped with {count} sweeps stored in {self.folder}. To go on, run it again (without --force).")
            raise

    def _report(self, progress: Progress, done: int, planned: int) -> None:
        progress(done, max(planned, (self._pursuit and self._pursuit.standing.expected_sweeps) or 0))

    def grown(self) -> bool:
        """Ask for a longer plan. It is stored before any of its sweeps, so that a resume follows it."""
        if not (self._pursuit and (longer := self._pursuit.grow(self.plan))):
            return False
        self.plan, self.stored = longer, np.pad(self.stored, (0, len(longer) - len(self.stored)))
        self._count_sweeps()
        self.writer.mark_unfinished()
        write_plan(longer, self.folder)
        return True

    def _count_sweeps(self) -> None:
        assert self.writer.manifest.plan is not None
        self.writer.manifest.plan["sweeps"] = len(self.stored)

    def _measure_missing(self, bench: Bench, recorder: Recorder) -> None:
        plan = self.plan
        missing = np.flatnonzero(~self.stored[: len(plan)])

        def record(indices: Ints, time_s: Real, s: Complex) -> None:
            rows = missing[indices]
            data = as_measurements(self.rig, plan.configs[rows], plan.roles[rows], rows, plan.position[rows], time_s, s)
            data = replace(data, path_of_sweep=plan.path if len(self.rig.signal_paths) > 1 else None)
            recorder.add(data, s[..., data.feeds : None if data.has_r else 0])

        bench.stream(plan.configs[missing], plan.position[missing], plan.path[missing], record)
        recorder.flush()

    def _complete_plan(self) -> None:
        from dmacal.core.estimate.methods import LM
        from dmacal.core.plans.guided import complete_plan

        say("Fitting R, to choose the configurations to scan.")
        data = prepare(read_folder(self.folder)).training
        network = LM.fit_phase1(data.select_frequency(len(data.frequency_hz) // 2), seed=self.plan.seed).network
        self.plan = complete_plan(self.plan, network, self.rig.coverage)
        if len(self.plan) != len(self.stored):
            raise DmacalError(f"The guided plan came to {len(self.plan)} sweeps, not the {len(self.stored)} promised.")
        write_plan(self.plan, self.folder)
