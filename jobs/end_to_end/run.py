"""`run`: measure, check, fit, score, register, focus, verify on the bench, and report."""

import json
import time
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.base.files import PathLike, atomic_write
from dmacal.core.base.threads import own_threads
from dmacal.core.data.measurements import Measurements
from dmacal.core.estimate.methods import method_named
from dmacal.core.formats.folder.plan_file import read_plan
from dmacal.core.formats.folder.until_file import Until, read_until
from dmacal.core.formats.model_file import save_model
from dmacal.core.model.model import Model
from dmacal.jobs.acquisition.acquire import fill, held
from dmacal.jobs.acquisition.resuming import starts
from dmacal.jobs.base.console import say
from dmacal.jobs.base.results import brief, plain
from dmacal.jobs.base.run_folder import BENCHMARK, FOCUSING, FOCUSING_FIGURE, MODEL, REPORT, SUMMARY, keep_earlier
from dmacal.jobs.beams.experiment import Focusing, focusing_experiment
from dmacal.jobs.bench.measuring import Bench
from dmacal.jobs.bench.planning import plan_for, training_of
from dmacal.jobs.bench.session import connected, open_rig
from dmacal.jobs.calibrate.check import check
from dmacal.jobs.calibrate.delivery import FitResult
from dmacal.jobs.calibrate.fit import fit, require_fittable, require_options
from dmacal.jobs.calibrate.score import score
from dmacal.jobs.cluster.assistant import Assistant
from dmacal.jobs.files.loading import load_data
from dmacal.jobs.reporting.report import draw_data, draw_sections, report_run
from dmacal.jobs.reporting.sections import SETTLED_BY_THE_DATA, SETTLED_BY_THE_FIT
from dmacal.jobs.tracking import records

_MOST_MAPPED = 150  # positions at which the beams are measured; each costs a move
_DRAWN_LAST = ("patterns",)  # by the assistant: about half of what must wait for the focusing


@brief
@dataclass(frozen=True)
class RunResult:
    """`zeta_r_db` and `zeta_t_db` are on the plan's test sweeps, which no fit has seen."""

    verdict: str
    reasons: list[str]
    zeta_r_db: float | None
    zeta_t_db: float | None
    zeta_t_pooled: bool
    sweeps: int
    stability_db: float | None
    suspect_elements: list[int]
    rejected_rows: list[int]
    focusing: Focusing | None  # None without a probe, or after a failed fit
    model: Path
    registered: str | None
    report: Path
    simulated: bool
    seconds: float
    fit: FitResult = field(repr=False)
    until: Until | None = None  # for a folder that is measured to a target
    expected_zeta_r_db: float | None = None  # as the fit expects them on evenly random configurations, without noise
    expected_zeta_t_db: float | None = None


@own_threads()  # or BLAS's idle threads would spin between a simulated bench's sweeps
def run(
    rig: PathLike | None = None,
    *,
    out: PathLike,
    bench: str | None = None,
    plan: str = "fast",
    random: int | None = None,
    scans: int | None = None,
    tests: int | None = None,
    until: float | None = None,
    method: str = "lm",
    restarts: int | None = None,
    seed: int = 0,
    name: str = "dmacal",
    address: str | None = None,
    track: bool = True,
    force: bool = False,
) -> RunResult:
    """The whole calibration of a rig (with none, of a simulated `bench`), kept in the folder `out`.

    Called again after an interruption, it resumes, and with another `until` it goes on. `force` sets the folder
    aside and starts again.
    """
    began, folder = time.perf_counter(), Path(out)
    require_options(method, restarts, seed)
    records.require_model_name(name)
    if plan == "refresh" or tests == 0:
        raise InputError("`run` needs toggles and test sweeps. For other plans, use `dmacal acquire`.")
    if finished := (folder / SUMMARY).exists() and not force:
        _require_more_to_do(folder, until)
    recipe: dict[str, Any] = {"plan": plan, "random": random, "scans": scans, "tests": tests, "seed": seed}
    with records.parent_run("run") as parent, ExitStack() as to_the_end:
        with open_rig(rig, bench, restart=0 if force else starts(folder)) as described:
            planned = plan_for(described, until=until, **recipe)
            require_fittable(training_of(described, planned), method_named(method))  # before hours of measuring
            say(f"Connecting to the {'simulated ' * described.simulated}bench.")
            with connected(described, address) as opened:
                to_the_end.enter_context(held(folder, force=force))
                if track:
                    records.prepare()  # only now, since Ray's start takes every core and measuring does not
                meanwhile = Assistant(__name__)
                products = [folder / name for name in (MODEL, BENCHMARK, FOCUSING, FOCUSING_FIGURE, REPORT, SUMMARY)]
                if finished:
                    keep_earlier(products)
                acquired = fill(described, lambda: nullcontext(opened), folder, planned, recipe, until)
                opened.supervisor.rf_off()
                if acquired.until and acquired.until.reason and not (read_plan(folder).roles == "test").any():
                    raise DmacalError(f"{acquired.until.reason} The {acquired.sweeps} sweeps so far are in {folder}.")
                say(f"{acquired.sweeps} sweeps are stored in {folder}. Fitting.")
                keep_earlier(products)  # an interrupted run, or the user, may have left files with these names
                data = load_data(folder)
                middle = data.select_frequency(len(data.frequency_hz) // 2)
                uncoupled = meanwhile.start(_uncoupled, middle, seed) if data.has_t else None
                drawing = {SETTLED_BY_THE_DATA: meanwhile.start(draw_data, folder.absolute())}
                suspects = check(data, track=track).suspect_elements
                fitted = fit(
                    data, out=folder / MODEL, method=method, restarts=restarts, seed=seed, name=name, track=track
                )
                benchmark = uncoupled() if uncoupled and fitted.verdict != "failed" else None
                if benchmark:
                    save_model(benchmark, folder / BENCHMARK)
                drawing[SETTLED_BY_THE_FIT] = meanwhile.start(draw_sections, folder.absolute(), SETTLED_BY_THE_FIT)
                focusing = _focus(opened, fitted.fitted, benchmark, folder, seed) if benchmark else None
                drawing[_DRAWN_LAST] = meanwhile.start(draw_sections, folder.absolute(), _DRAWN_LAST)
                opened.supervisor.make_safe()
                scored = score(folder / MODEL, data, track=track)
                say("Drawing the report.")
                page = report_run(folder, drawing, track=track).report  # here, since the assistant ends with Ray
        result = RunResult(
            verdict=fitted.verdict,
            reasons=fitted.reasons,
            zeta_r_db=scored.zeta_r_db,
            zeta_t_db=scored.zeta_t_db,
            zeta_t_pooled=scored.zeta_t_pooled,
            sweeps=acquired.sweeps,
            stability_db=acquired.stability_db,
            suspect_elements=suspects,
            rejected_rows=fitted.rejected_rows,
            focusing=focusing,
            model=folder / MODEL,
            registered=fitted.registered,
            report=page,
            simulated=data.simulated,
            seconds=time.perf_counter() - began,
            fit=fitted,
            until=acquired.until,
            expected_zeta_r_db=fitted.expected_zeta_r_db,
            expected_zeta_t_db=fitted.expected_zeta_t_db,
        )
        with atomic_write(folder / SUMMARY, keep_old=False) as file:
            file.write(json.dumps(plain(result), indent=1).encode())
        if track:
            params = {"plan": plan, "method": method, "seed": seed, "bench": bench, "data_sha256": data.digest()}
            parent.log(_record(result, folder, params | ({"plan": acquired.plan, "until": until} if until else {})))
    return result


def _require_more_to_do(folder: Path, until: float | None) -> None:
    earlier = read_until(folder)
    met = earlier.target_db if earlier and earlier.outcome == "met" else 0.0
    if until is None or 0 < until == met:
        raise InputError(
            f"{folder} holds a finished run{f', which met {met:g} dB' * bool(met)}. Choose another folder, pass "
            f"--force to set it aside, or give {'a higher ' * bool(met)}--until to measure on."
        )


def _uncoupled(data: Measurements, seed: int) -> Model:
    return fit(data, method="uncoupled", seed=seed, track=False).fitted


def _focus(bench: Bench, model: Model, uncoupled: Model, folder: Path, seed: int) -> Focusing:
    say("Focusing, and measuring the beams.")
    extra = None if model.positions <= _MOST_MAPPED else _MOST_MAPPED
    return focusing_experiment(bench, model, uncoupled, out=folder, seed=seed, extra_positions=extra)


def _record(result: RunResult, folder: Path, params: dict[str, Any]) -> records.Record:
    names = ("zeta_r_db", "zeta_t_db", "expected_zeta_r_db", "expected_zeta_t_db", "sweeps", "stability_db", "seconds")
    metrics = {name: getattr(result, name) for name in names}
    artifacts = [folder / SUMMARY] + ([result.focusing.record] if result.focusing else [])
    params |= {"folder": folder.absolute(), "model": result.registered, "simulated": result.simulated}
    return records.Record("run", params, metrics, tags={"verdict": result.verdict}, artifacts=artifacts)
