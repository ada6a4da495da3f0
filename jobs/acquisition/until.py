"""`--until`: the fits that run beside a bench as Ray tasks, and what the user and the folder are told of them."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dmacal.actors.rig import Rig
from dmacal.core.formats.folder.store import read_folder
from dmacal.core.formats.folder.until_file import Score, Until, read_until, write_until
from dmacal.core.plans.plan import Plan
from dmacal.core.until.learning import Fits, learn
from dmacal.core.until.rounds import last_round
from dmacal.core.until.steering import Fitting, Steering
from dmacal.jobs.base.console import say
from dmacal.jobs.bench.planning import layout_of
from dmacal.jobs.cluster.tasks import start_task


class Pursuit:
    """Of a target, in a folder that is locked. `idle` is called before the bench is made to wait for a fit."""

    def __init__(self, rig: Rig, folder: Path, plan: Plan, target_db: float) -> None:
        self._folder, self._size, earlier = folder, layout_of(rig), read_until(folder)
        self._target_db = target_db
        if earlier:
            earlier = replace(earlier, scores=tuple(one for one in earlier.scores if one.round <= last_round(plan)))
        self._steering = Steering(self._size, target_db, earlier, self._begin, _say)
        self.idle: Callable[[], None] = lambda: None
        self.standing = self._steering.status(plan)

    def grow(self, plan: Plan) -> Plan | None:
        longer = self._steering.extend(plan)
        self.standing = self._steering.status(longer or plan)
        self.keep()
        return longer

    def keep(self) -> None:
        write_until(self.standing, self._folder)

    def _begin(self, plan: Plan, earlier: Fits) -> Fitting:
        result = start_task(learn, read_folder(self._folder), plan, self._size, self._target_db, earlier)

        def fitted() -> tuple[Score, Fits]:
            return result(self.idle)

        return fitted


def _say(until: Until) -> None:
    sweeps, figures = until.scores[-1].sweeps, {"ζ_R": until.zeta_r_db, "ζ_T": until.zeta_t_db}
    known = ", ".join(f"{name} {value:.1f} dB" for name, value in figures.items() if value is not None)
    ahead = "" if until.outcome else f" {until.target_db:g} dB should take at least {until.expected_sweeps} in all."
    say(f"After {sweeps} sweeps: {known or 'no accuracy can be told yet'}.{ahead}")
