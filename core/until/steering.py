"""The rounds in their order: measure, fit, score, and then stop or extend the plan."""

from collections.abc import Callable
from math import ceil

from dmacal.core.formats.folder.until_file import Score, Until
from dmacal.core.plans.plan import Plan
from dmacal.core.until.decision import Ending, blocks_short, enlarged, missed, next_effort
from dmacal.core.until.learning import Fits
from dmacal.core.until.needs import BenchSize
from dmacal.core.until.rounds import (
    Effort,
    adopted,
    effort_of,
    has_spares,
    last_round,
    next_round,
    with_spares,
)

Fitting = Callable[[], tuple[Score, Fits]]  # waits for what `learn` returns
Begin = Callable[[Plan, Fits], Fitting]
_SPARES = 20  # sweeps, which keep a real bench busy during a fit that may be the last before the scan


class Steering:
    """`begin` starts to `learn` from the stored sweeps of a plan. `tell` hears of every new score. `earlier` is what
    the folder has stored."""

    def __init__(
        self, size: BenchSize, target_db: float, earlier: Until | None, begin: Begin, tell: Callable[[Until], None]
    ) -> None:
        self._size, self._target_db, self._scores = size, target_db, list(earlier.scores if earlier else ())
        self._begin, self._tell = begin, tell
        self._fits: Fits = {}
        self._fitting: Fitting | None = None
        # Stored scores meet no new target by themselves: they may lack frequencies, and the antenna may have changed.
        self._is_current = bool(earlier and earlier.outcome == "met" and target_db <= earlier.target_db)

    def status(self, plan: Plan) -> Until:
        """The accuracy so far, and either how it has ended or how many sweeps it takes at the least."""
        outcome, reason = self._ending(plan) or (None, None)
        last = self._scores[-1] if self._scores else None
        r, t = (last.after.get(name) if last else None for name in "RT")
        t = t if last and last.level else None  # before the scan it is of one position
        zeta_r_db, zeta_t_db = (figure.zeta_db if figure else None for figure in (r, t))
        sweeps = len(plan) + plan.pending if outcome or last_round(plan) < 0 else self._fewest_sweeps(plan)
        return Until(self._target_db, outcome, reason, zeta_r_db, zeta_t_db, sweeps, tuple(self._scores))

    def extend(self, plan: Plan) -> Plan | None:
        """For a plan whose sweeps are all stored: a longer one, or None if measuring has come to its end."""
        if last_round(plan) < 0:
            return adopted(plan, self._size)
        if not (self._fitting or self._is_scored(plan) or self._ending(plan)):
            self._fitting = self._begin(plan, self._fits)
            if spares := self._spares(plan):
                return with_spares(plan, self._size, spares)
        if self._fitting:
            (score, self._fits), self._fitting = self._fitting(), None
            self._scores.append(score)
            self._is_current = not has_spares(plan)  # the newest sweeps must be among those that were scored
            self._tell(self.status(plan))
        if self._ending(plan):
            return None
        return next_round(plan, self._size, next_effort(self._size, self._scores[-1], self._target_db))

    def _is_scored(self, plan: Plan) -> bool:
        return bool(self._scores) and self._scores[-1].round == last_round(plan)

    def _ending(self, plan: Plan) -> Ending | None:
        if not self._scores:
            return None
        if ending := missed(self._size, self._scores, self._target_db):
            return ending
        passed = self._is_current and not blocks_short(self._size, self._scores[-1], self._target_db)
        return ("met", None) if passed else None

    def _spares(self, plan: Plan) -> int:
        """Configurations to measure during the fit. There are none after a round that may well be the last."""
        size, have = self._size, effort_of(plan, self._size)
        if size.by_hand or has_spares(plan):
            return 0
        if (more := enlarged(size, have.configs)) <= size.least_configs:  # the next round's, still too few
            return more - have.configs
        return ceil(_SPARES / len(size.coupling_paths)) if size.moves and not have.per_position else 0

    def _fewest_sweeps(self, plan: Plan) -> int:
        size, have = self._size, effort_of(plan, self._size)
        wanted = next_effort(size, self._scores[-1], self._target_db) if self._is_scored(plan) else have
        if size.moves and not wanted.per_position:
            wanted = Effort(wanted.configs, size.least_per_position(with_sources=size.allows_sources))
        wanted = wanted._replace(configs=max(wanted.configs, int(size.least_configs)))
        return len(plan if wanted == have else next_round(plan, size, wanted))
