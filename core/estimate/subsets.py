"""One study's data, and the parts of it that each cell of an ablation grid may see."""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Bools, Ints
from dmacal.core.base.errors import InputError, in_file
from dmacal.core.base.frequencies import find_frequency, list_frequencies
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.prepare import prepare
from dmacal.core.estimate.arrangement import arrange
from dmacal.core.estimate.paper.consensus import VALIDATION


@dataclass(frozen=True, eq=False)
class Study:
    """Training and test measurements at one frequency. For one seed, a smaller part lies within every larger one."""

    training: Measurements
    test: Measurements
    random_id: Ints  # for each training sweep: which distinct random configuration it shows, or -1

    @property
    def random(self) -> int:
        """How many distinct random configurations there are."""
        return int(self.random_id.max(initial=-1)) + 1

    @property
    def scans(self) -> int:
        """The most random configurations at one position; 0 without R, since T then takes its place in Phase 1."""
        return int(self._scan_order(0).max(initial=-1)) + 1 if self.training.has_r else 0

    def for_phase1(self, *, feeds: int, random: int, seed: int) -> Measurements:
        """R, or else T, at the first feeds: the reference, the toggles, `random` configurations, and those for
        validation."""
        data = self.training.without_t() if self.training.has_r else self.training
        return data.select(self._rank(seed) < random + VALIDATION).select_feeds(np.arange(feeds))

    def for_phase2(self, *, feeds: int, random: int, scans: int, seed: int) -> Measurements:
        """That, and T for `scans` random configurations at each position and for any scanned reference and toggles."""
        data = self.training.select_t(self._scan_order(seed) < scans)
        keep: Bools = self._rank(seed) < random + VALIDATION
        keep[data.t_row] = True
        return data.select(keep).select_feeds(np.arange(feeds))

    def _rank(self, seed: int) -> Ints:
        """For each sweep, its configuration's place in the seed's order; -1 for the reference and toggles."""
        return np.append(np.random.default_rng([seed, 4]).permutation(self.random), -1)[self.random_id]

    def _scan_order(self, seed: int) -> Ints:
        """For each row of T, its configuration's place among the random ones at its position, or -1."""
        rank = self._rank(seed)[self.training.t_row]
        random = rank >= 0
        start = self.training.t_position[random].astype(np.int64) * self.random
        keys, place = np.unique(start + rank[random], return_inverse=True)
        rank[random] = place - np.searchsorted(keys, start)
        return rank


def make_study(data: Measurements, test: Measurements | None, frequency_hz: float | None = None) -> Study:
    """Without `test`, the data's own test sweeps serve. A test configuration that was trained on is left out."""
    if test is None and not (data.roles == "test").any():
        raise InputError(f"{data.source} has no test sweeps. Name measurements of other configurations with --test.")
    prepared = prepare(data)
    test = prepared.test if test is None else prepare(test, steadied=False).test
    for name in ("feeds", "elements", "positions") if len(data.t) and len(test.t) else ("feeds", "elements"):
        if getattr(test, name) != getattr(data, name):
            raise InputError(
                f"{test.source} has {getattr(test, name)} {name}, but {data.source} has {getattr(data, name)}. "
                "Give --test measurements of the same antenna."
            )
    if test.states > data.states:
        raise InputError(f"{test.source} has {test.states} states, but {data.source} only {data.states}. Check --test.")
    training, arrangement = arrange(_at(prepared.training.select(prepared.training.roles != "monitor"), frequency_hz))
    with in_file(test.source):
        test = arrangement.of(test if training.phase else test.without_phase())
    known = float(training.frequency_hz[0])
    test = _at(test, None if np.isnan(known) else known)
    _, group = distinct(np.vstack([training.configs, test.configs]))
    trained, tested = np.split(group, [len(training.configs)])
    unseen = ~np.isin(tested, trained)
    if len(np.unique(tested[unseen])) < 2:
        raise InputError(
            f"{test.source} has fewer than two test configurations that the fits would not have seen. "
            "Give --test measurements of other configurations."
        )
    random = np.count_nonzero(training.configs, axis=1) > 1
    random_id = np.full(len(random), -1)
    random_id[random] = np.unique(trained[random], return_inverse=True)[1]
    return Study(training, replace(test.select(unseen), frequency_hz=training.frequency_hz), random_id)


def _at(data: Measurements, frequency_hz: float | None) -> Measurements:
    known = data.frequency_hz
    if len(known) == 1 and (frequency_hz is None or np.isnan(known[0])):
        return data
    if frequency_hz is None or (index := find_frequency(known, frequency_hz)) is None:
        raise InputError(
            f"{data.source} was measured at {list_frequencies(known, frequency_hz)} Hz. A study is at one frequency, "
            "which DATA and --test must share; choose it with --frequency-hz."
        )
    return data.select_frequency(index)
