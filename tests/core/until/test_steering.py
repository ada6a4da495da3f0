"""Measuring to a target, against twins: what is measured, when it stops, and whether its word holds."""

from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.assess.metrics import predict_like
from dmacal.core.plans.order import NO_POSITION
from dmacal.core.plans.paths import Paths
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.rehearsal import rehearse
from dmacal.core.simulate.twin import make_twin
from dmacal.core.until.learning import learn
from dmacal.core.until.needs import BenchSize
from dmacal.core.until.rounds import first_round
from dmacal.core.until.steering import Steering
from dmacal.jobs import fit, score

DIRECT = Paths.direct(3)
LISTENING = Paths((np.arange(4) == 3)[None, :, None].repeat(3, axis=2), np.zeros(1, dtype=int))


def size_of(twin, paths=DIRECT):
    return BenchSize(twin.truth.elements, twin.truth.states, twin.truth.positions, paths)


def pursue(twin, target_db, paths=DIRECT, *, seed=0, plan=None, earlier=None, spoil=lambda data: data, events=None):
    size, events = size_of(twin, paths), [] if events is None else events

    def begin(stored, fits):
        events.append(("begun", len(stored)))

        def fitted():
            events.append(("awaited", len(plan)))
            return learn(spoil(rehearse(twin, stored, paths, seed=seed)), stored, size, target_db, fits)

        return fitted

    steering, plan = Steering(size, target_db, earlier, begin, lambda _: None), plan or first_round(size, seed=seed)
    while longer := steering.extend(plan):
        assert longer.digest(len(plan)) == plan.digest() != longer.digest()
        plan = longer
    return plan, steering.status(plan)


def altered(twin, change):
    return replace(twin, truth=replace(twin.truth, networks=tuple(map(change, twin.truth.networks))))


def loads_turned(network):
    return replace(network, loads=network.loads * np.exp(1j * np.deg2rad(10)))


def echo_added(network):
    return network.with_radiation(network.radiation + 0.1 * np.roll(network.radiation, 1, axis=0))


def changing(twin, change, first, last=np.inf):
    """Adds what the `change` does to the sweeps from `first` on."""

    def spoil(data):
        (r, t), (new_r, new_t) = (predict_like(one.truth, data) for one in (twin, altered(twin, change)))
        later = (data.sweeps >= first) & (data.sweeps < last)
        r, t = (new_r - r) * later[:, None, None, None], (new_t - t) * later[data.t_row, None, None]
        return replace(data, r=data.r + r, t=data.t + t)

    return spoil


def on_unseen(twin, plan, paths=DIRECT, seed=0):
    model, unseen = fit(rehearse(twin, plan, paths, seed=seed), track=False).fitted, twin.unseen(100)
    unseen = unseen if paths.phase else unseen.without_phase()
    return score(model, unseen if paths.of_r else replace(unseen, r=unseen.r * np.nan), track=False)


@pytest.mark.parametrize("seed", range(5))
def test_a_target_near_the_noise_is_really_met(seed):
    twin = make_twin(feeds=3, elements=12, grid=(3, 2), seed=seed)
    plan, until = pursue(twin, 45, seed=seed)
    found = on_unseen(twin, plan, seed=seed)
    assert (until.outcome, until.expected_sweeps) == ("met", len(plan))
    assert min(found.zeta_r_db, found.zeta_t_db) > 45
    assert len(plan) < 400
    assert found.zeta_t_db - 4 < until.zeta_t_db < found.zeta_t_db + 2


@pytest.mark.parametrize("paths", [LISTENING, replace(DIRECT, phase=False)], ids=["no R", "no phase"])
def test_a_bench_without_r_or_without_phase_meets_its_target(paths):
    twin = make_twin(feeds=3, elements=8, grid=(2, 2))
    plan, until = pursue(twin, 35, paths)
    assert until.outcome == "met"
    assert on_unseen(twin, plan, paths).zeta_t_db > 35
    assert len(plan) < 480


def test_the_bench_goes_on_while_r_is_fitted_and_scans_only_once_r_is_known(twin):
    plan, until = pursue(twin, 40, events=(events := []))
    assert [name for name, _ in events] == ["begun", "awaited"] * len(until.scores)
    went_on = [awaited > begun for (_, begun), (_, awaited) in zip(events[::2], events[1::2], strict=True)]
    assert went_on == [not one.level for one in until.scores]
    first_scan = next(one for one in until.scores if one.level)
    known = until.scores[first_scan.round - 1]
    assert known.after["R"].zeta_db > 40
    assert len(set(plan.position[: known.sweeps]) - {NO_POSITION}) == 1


def test_a_higher_target_goes_on_and_a_lower_one_measures_nothing(twin):
    plan, until = pursue(twin, 30)
    assert pursue(twin, 25, plan=plan, earlier=until)[0] is plan
    longer, higher = pursue(twin, 47.5, plan=plan, earlier=until)
    assert (higher.outcome, higher.scores[: len(until.scores)]) == ("met", until.scores)
    assert len(longer) > len(plan)


def test_a_plan_of_a_fixed_length_needs_only_its_checks(twin):
    fixed = make_plan(feeds=3, elements=14, positions=6)
    plan, until = pursue(twin, 40, plan=fixed)
    assert (until.outcome, len(until.scores)) == ("met", 1)
    assert len(fixed) < len(plan) < len(fixed) + 70


def test_a_target_above_the_noise_ends_before_the_scan_and_its_remedy_works():
    twin = make_twin(feeds=3, elements=10, grid=(3, 3), snr_t_db=30)
    plan, until = pursue(twin, 40)
    assert (until.outcome, until.zeta_t_db) == ("ceiling", None)
    assert "noise of T" in until.reason
    advised = float(until.reason.split("--until ")[1].split()[0])
    assert 22 <= advised <= 29
    assert pursue(twin, advised, plan=plan, earlier=until)[1].outcome == "met"


def test_a_flaw_that_no_sweeps_mend_ends_as_stalled(twin):
    def spoil(data):
        """An error that repeats with its configuration, so that it does not pass for noise."""
        keys = data.configs @ np.random.default_rng(0).random(data.elements)
        return replace(data, r=data.r + 30 * twin.noise_r * np.exp(1e3j * keys)[:, None, None, None])

    plan, until = pursue(twin, 40, spoil=spoil)
    assert until.outcome == "stalled"
    assert "ζ_R has stopped coming nearer" in until.reason
    assert len(plan) < 1000


def test_neither_the_checks_nor_the_test_sweeps_are_learnt_from(twin):
    size, (plan, _) = size_of(twin), pursue(twin, 30)
    data = rehearse(twin, plan, DIRECT)
    unseen = (plan.batch == plan.batch[plan.batch % 2 == 1].max()) | (plan.roles == "test")
    wrong = replace(data, t=np.where(unseen[data.t_row, None, None], -data.t, data.t))
    (sound, first), (spoilt, second) = (learn(one, plan, size, 30, {}) for one in (data, wrong))
    np.testing.assert_array_equal(first[0].whole.s, second[0].whole.s)
    assert spoilt.after["T"].zeta_db < 0 < 30 < sound.after["T"].zeta_db


def test_an_easy_target_takes_the_shortest_scan(twin):
    plan, until = pursue(twin, 30)
    assert (until.outcome, until.scores[-1].level) == ("met", np.ceil((3 + 14) / 3))
    assert until.scores[-1].sweeps == len(plan) < 290


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("change", "blocks"), [(loads_turned, "RT"), (echo_added, "T")])
def test_an_antenna_that_changed_between_two_targets_is_noticed(change, blocks, seed):
    twin = make_twin(feeds=3, elements=16, grid=(3, 3), seed=seed)
    plan, until = pursue(twin, 25, seed=seed)
    assert until.zeta_t_db > 38  # so the stored score alone would have passed
    longer, ended = pursue(twin, 36, seed=seed, plan=plan, earlier=until, spoil=changing(twin, change, len(plan)))
    assert ended.outcome == "changed"
    assert any(f"all the sweeps of {block}" in ended.reason for block in blocks)  # the loads change both
    assert ended.scores[-1].change.last_sweep > len(plan)
    assert len(longer) < 1.5 * len(plan)


@pytest.mark.parametrize("share", [0.3, 0.6, 0.8, 0.95])
def test_a_change_at_any_time_of_a_run_is_never_met(twin, share):
    sweeps = len(pursue(twin, 38)[0])
    plan, until = pursue(twin, 38, spoil=changing(twin, loads_turned, share * sweeps))
    assert until.outcome in ("changed", "stalled")
    assert len(plan) < 2 * sweeps


def test_drifting_cables_and_a_short_disturbance_are_no_change(twin):
    assert pursue(replace(twin, drift_deg_per_hour=200), 36)[1].outcome == "met"
    assert pursue(twin, 36, spoil=changing(twin, loads_turned, 50, 56))[1].outcome == "met"


def test_every_frequency_must_meet_the_target():
    twin = make_twin(feeds=3, elements=8, grid=(2, 2), frequency_hz=np.linspace(19e9, 19.04e9, 5))
    notched = list(twin.truth.networks)
    notched[1] = notched[1].with_radiation(notched[1].radiation / 20)
    twin = replace(twin, truth=replace(twin.truth, networks=tuple(notched)))
    plan, until = pursue(twin, 35)
    assert (until.outcome, until.zeta_t_db < 25) == ("ceiling", True)
    assert "noise of T at 1.901e+10 Hz" in until.reason
    lower = pursue(twin, 18, plan=plan, earlier=until)[1]
    assert (lower.outcome, lower.scores[-1].after["T"].frequency_hz) == ("met", 19.01e9)
