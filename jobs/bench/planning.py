"""The plan that suits a rig."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmacal.actors.rig import Rig
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.data.measurements import Measurements, roles_of
from dmacal.core.estimate.arrangement import arrange
from dmacal.core.estimate.limits import require_size
from dmacal.core.formats.tables.columns import read_configs
from dmacal.core.plans.listed import listed_plan
from dmacal.core.plans.plan import Plan, make_plan
from dmacal.core.until.decision import require_target
from dmacal.core.until.needs import BenchSize
from dmacal.core.until.rounds import first_round
from dmacal.jobs.base.console import say
from dmacal.jobs.bench.measuring import as_measurements, valid_configs


def plan_for(rig: Rig, plan: str = "fast", *, until: float | None = None, **options: Any) -> Plan:
    """A plan for this rig, or its first round. Fixed antennas all listen at once, so they count as one position."""
    sizes = {"feeds": rig.feeds, "elements": rig.elements, "positions": rig.stops, "states": rig.states}
    fixed = make_plan(plan, **sizes, paths=rig.coverage, **options)
    if until is None:
        return fixed
    require_target(until)
    require_size(rig.feeds, rig.elements, rig.states, str(rig.file))
    if plan == "refresh":
        raise InputError("--until fits a whole model, which the refresh plan is too short for. Leave one of them out.")
    if plan != "fast" or options.get("random") is not None or options.get("scans") is not None:
        return fixed
    return first_round(layout_of(rig), seed=fixed.seed, tests=options.get("tests"))


def plan_of_list(rig: Rig, configs: PathLike | ArrayLike, seed: int) -> Plan:
    """The plan that measures these configurations: an array, or a file of them."""
    source = ""
    if isinstance(configs, str | os.PathLike):
        source, notes = f"{configs}: ", list[str]()
        configs = read_configs(Path(configs), elements=rig.elements, states=rig.states, notes=notes)
        for note in notes:
            say(source + note)
    table = valid_configs(rig, configs, source)
    sizes = {"positions": rig.stops, "states": rig.states}
    return listed_plan(table, roles_of(table).tolist(), **sizes, paths=rig.coverage, seed=seed)


def training_of(rig: Rig, plan: Plan) -> Measurements:
    """What a fit would be given, with 1 for every value: enough to refuse it before anything is measured."""
    source = f"the plan for {'the simulated bench' if rig.simulated else rig.file}"
    require_size(rig.feeds, rig.elements, rig.states, source)
    if not (plan.roles == "random").any():
        raise InputError("That plan has no random configurations to fit a model to. Raise --random or --scans.")
    ones = np.where(rig.coverage.entries, 1 + 0j, np.nan)[plan.path, None]
    planned = as_measurements(
        rig, plan.configs, plan.roles, np.arange(len(plan)), plan.position, np.zeros(len(plan)), ones
    )
    return arrange(replace(planned, frequency_hz=rig.frequency_hz[:1], source=source).for_training())[0]


def layout_of(rig: Rig) -> BenchSize:
    sheet = bool(rig.antenna.aperture_m) and rig.positions_m is not None
    return BenchSize(rig.elements, rig.states, rig.stops, rig.coverage, sheet)
