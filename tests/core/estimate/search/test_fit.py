"""Hide a true antenna, measure it, and expect its predictions back."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.stats import unitary_group

from dmacal.core.assess.metrics import accuracy
from dmacal.core.base.arrays import complex_noise
from dmacal.core.estimate.pipeline import Settings, radiation_of
from dmacal.core.estimate.radiation.linear import fit_receivers
from dmacal.core.estimate.radiation.scans import outlying_scans, waves_of
from dmacal.core.estimate.search import fit as lm
from dmacal.core.estimate.validation import validation_sweeps
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.flaws import transmission_only
from dmacal.core.simulate.surface import surface_antenna
from dmacal.core.simulate.twin import make_twin, with_noise


def measured(twin, name="fast", **options):
    truth = twin.truth
    size = {"feeds": truth.feeds, "elements": truth.elements, "positions": truth.positions, "states": truth.states}
    return twin.measure(make_plan(name, **size, **options)).for_training()


def twin_of(network):
    return with_noise(Model((network,), np.array([1e9])))


def scored(network, twin):
    return accuracy(Model((network,), twin.truth.frequency_hz), twin.unseen(60))


@pytest.mark.parametrize(
    ("antenna", "plan", "least_db"),
    [
        ({"feeds": 4, "elements": 30}, {}, 53),
        ({"feeds": 6, "elements": 60}, {}, 53),  # large enough for steps on batches
        ({"feeds": 4, "elements": 32}, {"random": 75}, 47),  # barely more equations than unknowns
        ({"feeds": 3, "elements": 16, "states": 4}, {}, 52),
        ({"feeds": 3, "elements": 16, "states": 8}, {"random": 250}, 52),
        ({"feeds": 7, "elements": 56, "states": 4}, {}, 52),
        ({"feeds": 1, "elements": 24}, {"random": 520}, 42),
        ({"feeds": 1, "elements": 24, "seed": 1}, {"random": 520}, 42),  # first settles on a wrong root
        ({"feeds": 3, "elements": 14, "snr_r_db": np.inf}, {}, 90),
    ],
)
def test_r_is_recovered(antenna, plan, least_db):
    twin = make_twin(**antenna, grid=(0, 0))
    first = lm.fit_phase1(measured(twin, **plan))
    assert scored(first.network, twin).zeta_r_db > least_db
    assert first.rejected == ()


@pytest.mark.parametrize("restart", range(5))
def test_every_restart_recovers_a_nearly_lossless_random_network(restart):
    u = unitary_group.rvs(20, random_state=restart)
    twin = twin_of(Multiport(0.9 * u @ u.T, np.tile([-0.9, 0.9 + 0j], (16, 1))))
    assert scored(lm.fit_phase1(measured(twin, random=200), restart=restart).network, twin).zeta_r_db > 52


def test_dead_elements_and_stale_sweeps_do_no_harm():
    truth = make_twin(feeds=4, elements=24, grid=(0, 0)).truth.at()
    truth.loads[[3, 17], 1] = truth.loads[[3, 17], 0]
    twin = twin_of(replace(truth))  # a copy, without what the network had cached
    data = measured(twin, random=300)
    stale = np.array([8, 40, 77, 150, 151, 290])  # the first is a toggle
    data.r[stale] = data.r[stale - 1]
    first = lm.fit_phase1(data)
    assert first.rejected == tuple(stale)
    assert scored(first.network, twin).zeta_r_db > 53


def test_a_stale_sweep_among_repeats_is_rejected_alone(twin, paper_data):
    data = paper_data.for_training()
    row = np.flatnonzero(data.roles == "toggle")[20]
    data.r[row] = data.r[row - 1]
    assert lm.fit_phase1(data).rejected == (data.sweeps[row],)


def test_the_validated_network_has_not_learnt_from_the_held_rows(twin):
    data = measured(twin, random=0, scans=4)  # so few rows that the fit passes nearly through each
    held, first = validation_sweeps(data, 0), lm.fit_phase1(data)
    before, after = (
        abs(network.reflect(data.configs) - data.r[:, 0])[held].mean() for network in (first.validated, first.network)
    )
    assert before > 3 * after


def test_a_neighbouring_frequency_saves_steps():
    twin = make_twin(feeds=4, elements=24, grid=(0, 0), frequency_hz=[19e9, 19.002e9])
    data = measured(twin)
    neighbour = lm.fit_phase1(data.select_frequency(0)).validated
    cold, warm = (lm.fit_phase1(data.select_frequency(1), neighbour=start) for start in (None, neighbour))
    assert len(warm.history) <= len(cold.history) / 2
    assert warm.validation_loss < 1.3 * cold.validation_loss


def test_phase_2_is_exact_without_noise_even_if_an_element_is_never_on():
    twin = make_twin(feeds=3, elements=14, grid=(4, 3), snr_r_db=np.inf, snr_t_db=np.inf)
    plan = make_plan("refresh", feeds=3, elements=14, positions=12, scans=12)
    plan.configs[:, 5] = 0
    data = twin.measure(plan)
    network = fit_receivers(data.for_training(), twin.truth.at())
    assert accuracy(Model((network,), data.frequency_hz), data.for_testing()).zeta_t_db > 100


def test_pooling_positions_beats_fitting_each_alone_on_a_short_scan():
    twin = make_twin(feeds=3, elements=24, grid=(9, 9))
    data, truth = measured(twin, "refresh", scans=10), twin.truth.at().referenced
    alone = []
    for position in range(81):
        here = data.t_position == position
        design = truth.incident(data.configs[data.t_row[here]]).transpose(0, 2, 1).reshape(-1, 27)
        alone.append(np.linalg.lstsq(design, data.t[here].ravel())[0])
    plain = scored(truth.with_radiation(np.array(alone)), twin).zeta_t_db
    assert scored(fit_receivers(data, truth), twin).zeta_t_db > plain + 2


@pytest.mark.parametrize(("name", "scans"), [("fast", 12), ("paper", 20)])
def test_stale_rows_of_t_are_found(twin, name, scans):
    data = measured(twin, name, scans=scans)
    stale = np.flatnonzero(data.roles[data.t_row] == "random")[[3, 30]]
    data.t[stale] = data.t[stale - 1]
    odd, unexplained = outlying_scans(data, waves_of(data, twin.truth.at()))
    assert np.flatnonzero(odd).tolist() == stale.tolist()
    assert unexplained.variance == pytest.approx(twin.noise_t**2, rel=0.35)


def test_t_fixes_the_coupling_of_elements_that_the_feeds_barely_see():
    rng = np.random.default_rng(0)
    # Two resonators, faintly joined: 2 feeds and 4 elements in one, 4 elements and 2 probes in the other.
    h = block_diag(*rng.standard_normal((2, 6, 6))) + 0.02 * rng.standard_normal((12, 12))
    s = 0.9 * expm(0.5j * (h + h.T))
    twin = twin_of(Multiport(s[:, :10], np.tile([-0.9, 0.9 + 0j], (8, 1))))
    data = measured(twin, "paper", random=100, scans=100)
    first = lm.fit_phase1(data)
    linear = scored(fit_receivers(data, first.network), twin).zeta_t_db
    assert scored(radiation_of(data, first, Settings()).network, twin).zeta_t_db > max(linear + 10, 40)


def test_read_only_data_and_any_scale_are_fine(twin):
    data = measured(twin)
    tiny = replace(data, r=1e-6 * data.r + 0.9 * complex_noise(np.random.default_rng(0), (1, 1, 1, 1)))
    tiny.r.flags.writeable = tiny.configs.flags.writeable = False
    error = lm.fit_phase1(tiny).network.reflect(tiny.configs) - tiny.r[:, 0]
    assert error.std() < 1.2e-6 * twin.noise_r


def test_one_link_through_a_dense_surface_is_not_held_on_a_plateau_by_its_prior():
    twin = with_noise(surface_antenna(rows=4, columns=6, spacing=0.3, seed=1))
    data = transmission_only(measured(twin, random=0, scans=1000))
    assert scored(lm.fit_phase1(data).network, twin).zeta_t_db > 44
