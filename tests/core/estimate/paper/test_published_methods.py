"""`adam` and `uncoupled`, against the paper's equations written out plainly and against a hidden truth."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import khatri_rao

from dmacal.core.assess.metrics import accuracy
from dmacal.core.base.arrays import complex_noise
from dmacal.core.base.errors import InputError
from dmacal.core.data.toggles import toggle_changes
from dmacal.core.estimate.paper import adam, uncoupled
from dmacal.core.estimate.paper.adam_descent import MOST_STEPS, Proxy
from dmacal.core.estimate.paper.consensus import consensus_vectors, relative_l1, split_random
from dmacal.core.estimate.paper.scanned_toggles import fit_from_toggles
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.twin import Twin


def scores(network, twin):
    return accuracy(Model((network,), twin.truth.frequency_hz), twin.unseen())


@pytest.fixture(scope="module")
def data(paper_data):
    return paper_data.for_training()


@pytest.fixture(scope="module")
def fitted(data):
    return adam.fit_phase1(data)


@pytest.mark.system
def test_adam_recovers_a_hidden_antenna_far_better_than_the_benchmark(twin, data, fitted):
    coupled = scores(fit_from_toggles(data, fitted.network), twin)
    benchmark = scores(fit_from_toggles(data, uncoupled.fit_phase1(data).network), twin)
    assert coupled.zeta_r_db > 48
    assert coupled.zeta_t_db > 40
    assert 0 < benchmark.zeta_r_db < 20
    assert 0 < benchmark.zeta_t_db < 20


def test_adam_keeps_the_papers_form_and_its_best_validation(data, fitted):
    network, (_, validation) = fitted.network, split_random(data, 0)
    r0, delta = toggle_changes(data)
    assert np.array_equal(network.block("FF"), r0)
    assert np.array_equal(network.loads, np.tile([0, network.loads[0, 1]], (14, 1)))
    directions = network.block("MF") / np.linalg.norm(network.block("MF"), axis=1, keepdims=True)
    assert np.allclose(abs((directions.conj() * consensus_vectors(delta)).sum(axis=1)), 1, atol=1e-6)
    assert fitted.validation_loss == min(entry["validation_loss"] for entry in fitted.history)
    assert fitted.validation_loss == pytest.approx(relative_l1(network.reflect(validation.configs), validation.r), 0.01)
    assert fitted.history[-1]["step"] < MOST_STEPS


def test_the_shortcut_gradient_is_that_of_the_full_solve():
    rng = np.random.default_rng(0)
    delta = complex_noise(rng, (6, 1, 2, 2))
    proxy = Proxy(np.zeros((2, 2)), consensus_vectors(delta), delta, rng)
    with torch.no_grad():
        proxy.half += proxy.tensor(0.2 * complex_noise(rng, (6, 6)))
    configs = np.array([[1, 1, 0, 0, 0, 0], [0, 1, 1, 1, 0, 1], [1, 1, 1, 1, 1, 1]])
    phi, s_mf = torch.diag_embed(proxy.beta * torch.tensor(configs)), proxy.a[:, None] * proxy.p
    plain = s_mf.T @ torch.linalg.inv(torch.eye(6) - phi @ (proxy.half + proxy.half.T) / 2) @ phi @ s_mf
    target, unknowns = proxy.tensor(complex_noise(rng, (3, 2, 2))), (proxy.beta, proxy.a, proxy.half)
    ours, theirs = (torch.autograd.grad((r - target).abs().sum(), unknowns) for r in (proxy.change(configs), plain))
    torch.testing.assert_close(proxy.change(configs), plain)
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-4)


def test_restarts_differ_repeat_and_stop_when_told(data):
    first, again, other = (adam.fit_phase1(data, restart=restart, watch=lambda _: True) for restart in (0, 0, 1))
    assert len(first.history) == 1
    assert np.array_equal(first.network.s, again.network.s)
    assert not np.allclose(first.network.s, other.network.s)


def test_no_validation_configuration_is_trained_on(data):
    training, validation = split_random(data, seed=3)
    assert len(validation.configs) == 10
    assert not set(map(bytes, validation.configs)) & set(map(bytes, training.configs))


def test_adam_refuses_more_states_and_a_missing_torch(data, monkeypatch):
    with pytest.raises(InputError, match="4 states"):
        adam.fit_phase1(replace(data, configs=data.configs * 3))
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(InputError, match=r"dmacal\[torch\]"):
        adam.fit_phase1(data)


@pytest.mark.parametrize("scans", [2, 20])  # with 2, some element was never on
def test_phase2_is_the_pseudoinverse_of_the_khatri_rao_stack(twin, scans):
    data = twin.measure(make_plan("paper", feeds=3, elements=14, positions=6, random=0, scans=scans, tests=0))
    network = twin.truth.at().referenced
    t, configs = data.t[:, 0].reshape(6, -1, 3).transpose(1, 0, 2), data.configs[data.t_row[: 15 + scans]]
    u = np.stack([np.linalg.svd(toggled - t[0])[0][:, 0] for toggled in t[1:15]], axis=1)
    phis = [np.diag(network.loads[:, 1] * config) for config in configs[15:]]
    z = [np.linalg.inv(np.eye(14) - phi @ network.block("MM")) @ phi @ network.block("MF") for phi in phis]
    a = np.vstack([khatri_rao(waves.T, u) for waves in z])
    h = np.linalg.pinv(a, rcond=1e-10) @ np.concatenate([(measured - t[0]).ravel("F") for measured in t[15:]])
    result = fit_from_toggles(data, network)
    assert np.allclose(result.block("GF"), t[0])
    assert np.allclose(result.block("GM"), u * h, atol=1e-10)


def test_phase2_without_scanned_toggles_falls_back(twin, fast_data):
    assert scores(fit_from_toggles(fast_data.for_training(), twin.truth.at()), twin).zeta_t_db > 35


def test_the_benchmark_is_the_least_squares_of_appendix_b(data):
    r0, delta = toggle_changes(data)
    p, (training, _), upper = consensus_vectors(delta), split_random(data, 0), np.triu_indices(3)
    c = np.stack([np.outer(vector, vector)[upper] for vector in p], axis=1)
    d = np.concatenate([(r - r0)[upper] for r in training.r])
    omega = np.linalg.pinv(np.vstack([c * config for config in training.configs])) @ d
    expected = r0 + np.einsum("qi,i,ij,ik->qjk", training.configs, omega, p, p)
    assert np.allclose(uncoupled.fit_phase1(data).network.reflect(training.configs), expected)


@pytest.mark.parametrize(("feeds", "states"), [(3, 2), (3, 4), (1, 2)])
def test_the_benchmark_is_exact_where_nothing_couples(feeds, states):
    rng = np.random.default_rng(0)
    s_ff, s_fm, s_g, loads = (
        complex_noise(rng, shape) for shape in [(feeds,) * 2, (feeds, 9), (4, feeds + 9), (9, states)]
    )
    truth = Multiport.reciprocal(s_ff=s_ff + s_ff.T, s_fm=s_fm, s_mm=np.zeros((9, 9)), loads=loads, s_g=s_g)
    twin = Twin(Model((truth,), np.array([19e9])))
    data = twin.measure(
        make_plan("paper", feeds=feeds, elements=9, positions=4, states=states, random=80)
    ).for_training()
    result = scores(fit_from_toggles(data, uncoupled.fit_phase1(data).network), twin)
    assert max(result.rms_error_r, result.rms_error_t) < 1e-9


def test_data_without_random_configurations_is_refused(data):
    with pytest.raises(InputError, match="0 random configurations"):
        uncoupled.fit_phase1(data.select(data.configs.sum(axis=1) < 2))
