"""The simulated bench measures what is really there, so that a mistake in its use shows in the data."""

import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dmacal.actors.drivers.catalogue import make_driver
from dmacal.actors.drivers.protocols import Stimulus
from dmacal.actors.simulators.bench import SimulatedBench
from dmacal.core.base.errors import InputError
from dmacal.core.simulate.twin import Twin, make_twin

CW = Stimulus(ports=(1, 2, 3, 4), frequency_hz=(19e9,), power_dbm=13.0, if_bandwidth_hz=500.0)
CONFIG = [1, 0, 0, 1, 1, 1, 0, 1, 0, 0, 0, 0, 1, 0]


@contextmanager
def bench(twin, stimulus=CW, **options):
    with SimulatedBench(twin, **options) as sim, ExitStack() as stack:
        rig = SimpleNamespace(sim=sim)
        for kind in ("analyser", "controller", "stage"):
            if server := getattr(sim, kind):
                driver = make_driver(kind, server.driver, server.settings | {"timeout_s": 30})
                stack.enter_context(closing(driver)).connect()
                setattr(rig, kind, driver)
        rig.analyser.configure(stimulus)
        if sim.stage:
            rig.stage.home()
        yield rig


def go(rig, position, aside_m=0.0):
    rig.stage.start_move(*(rig.sim.origin + rig.sim.twin.truth.positions_m[position, :2] + aside_m))
    while not rig.stage.arrived():
        pass


def sweep(rig, bits=CONFIG):
    rig.controller.set_outputs(bits)
    rig.analyser.trigger()
    return rig.analyser.fetch()


@pytest.fixture(scope="module")
def quiet(twin):
    return Twin(twin.truth)


@pytest.mark.parametrize(
    ("analyser", "stage"), [("keysight", "grbl"), ("rohde-schwarz", "newport"), ("keysight", "zaber")]
)
def test_without_noise_it_gives_the_twins_truth_again_and_again(quiet, analyser, stage):
    r, t = quiet.truth.predict(CONFIG)
    with bench(quiet, analyser=analyser, stage=stage) as rig:
        seen = {}
        for position in (0, 5, 2, 0):
            go(rig, position)
            s = sweep(rig)
            np.testing.assert_allclose(s[:, :3, :3], r[0], rtol=1e-12)
            np.testing.assert_allclose(s[:, 3, :3], t[0, :, position], rtol=1e-12)
            np.testing.assert_array_equal(s[:, :3, 3], s[:, 3, :3])
            np.testing.assert_array_equal(seen.setdefault(position, s), s)
        assert abs(s[0, 3, 3]) > 0.01


def test_fixed_receivers_several_frequencies_and_two_bits_for_each_element():
    frequency_hz = (18.5e9, 19e9, 19.5e9)
    truth = make_twin(feeds=2, elements=5, states=4, grid=(3, 1), frequency_hz=frequency_hz).truth
    with bench(Twin(truth), replace(CW, ports=(1, 2, 3, 5, 6), frequency_hz=frequency_hz), stage=None) as rig:
        s = sweep(rig, [1, 0, 0, 1, 1, 1, 0, 0, 0, 1])
    r, t = truth.predict([1, 2, 3, 0, 2])
    np.testing.assert_allclose(s[:, :2, :2], r[0], rtol=1e-12)
    np.testing.assert_allclose(s[:, 2:4, :2], t[0][:, [0, 2]], rtol=1e-12)


def test_mistakes_give_wrong_data(quiet):
    def same(s):
        return bool(np.allclose(s[:, :3, :3], right[:, :3, :3])), bool(np.allclose(s[:, 3], right[:, 3]))

    with bench(quiet) as rig:
        go(rig, 1)
        right = sweep(rig)
        go(rig, 1, aside_m=0.001)
        assert same(sweep(rig)) == (True, False)
        go(rig, 1)
        assert same(sweep(rig)) == (True, True)
        rig.sim.controller.inject("reset")
        rig.analyser.trigger()
        assert same(rig.analyser.fetch()) == (False, False)
        rig.controller.connect()
        rig.analyser.configure(replace(CW, frequency_hz=(19.01e9,)))
        assert same(sweep(rig)) == (False, False)


def test_the_noise_is_the_twins_and_follows_the_seed(twin):
    def sweeps(seed, count):
        with bench(twin, stage=None, seed=seed) as rig:
            return np.concatenate([sweep(rig) for _ in range(count)])

    many = sweeps(0, 60)
    assert many[:, :3, :3].std(axis=0).mean() == pytest.approx(twin.noise_r, rel=0.1)
    assert many[:, 3, :3].std(axis=0).mean() == pytest.approx(twin.noise_t, rel=0.15)
    np.testing.assert_array_equal(sweeps(0, 2), many[:2])
    assert (sweeps(1, 2) != many[:2]).all()


def test_cables_drift_with_the_instruments_time(twin):
    drifting = Twin(twin.truth, drift_deg_per_hour=3600.0)
    with bench(drifting, replace(CW, if_bandwidth_hz=1.0), stage=None) as rig:
        first, second = sweep(rig), sweep(rig)
    cables = drifting.cables(np.array([4.0]))[0, :3]
    np.testing.assert_allclose(second[0, :3, :3] / first[0, :3, :3], np.outer(cables, cables))


def test_in_real_time_sweeps_and_moves_take_their_time(quiet):
    with bench(quiet, real_time=True) as rig:
        began, busy_s, (x, y) = time.monotonic(), rig.sim.busy_s, rig.stage.position()
        sweep(rig)
        rig.stage.start_move(x - 0.01, y)
        while not rig.stage.arrived():
            pass
        assert rig.sim.busy_s - busy_s == pytest.approx(4 / 500 + 0.01 / 0.05 + 0.05 / 0.5, rel=0.02)
        assert time.monotonic() - began >= rig.sim.busy_s - busy_s


def test_unknown_names_are_refused(twin):
    with pytest.raises(InputError, match="Choose from: grbl, newport, zaber"):
        SimulatedBench(twin, stage="thorlabs")
    with SimulatedBench(twin) as sim, pytest.raises(InputError, match="no fault 'fire'"):
        sim.analyser.inject("fire")
