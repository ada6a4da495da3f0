"""The one least-squares problem, in each of its forms, against finite differences and a direct solve."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmacal.core.base.arrays import complex_noise
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.estimate.blocks.coupling import Coupling
from dmacal.core.estimate.blocks.gains import FreePhases
from dmacal.core.estimate.blocks.loads import LoadTable
from dmacal.core.estimate.blocks.ports import Ports
from dmacal.core.estimate.solver.descent import descend
from dmacal.core.estimate.solver.problem import Observations, linearise, with_waves

KINDS = {  # receivers beyond the sources' count, reciprocal ports, the coupling
    "reciprocal": (0, True, "symmetric"),
    "with probes": (2, True, "symmetric"),
    "ports": (1, False, "symmetric"),
    "general": (1, False, "free"),
}
sizes = given(st.integers(0, 1000), st.integers(1, 3), st.integers(2, 7), st.integers(2, 4), st.booleans())
kinds = pytest.mark.parametrize("kind", KINDS)


def draw(rng, blocks):
    loads = complex_noise(rng, (blocks.loads.rows, blocks.elements))
    return 0.15 * blocks.constrained(complex_noise(rng, (blocks.size,) * 2), loads)


def problem_of(seed, kind, feeds, elements, states, sag, phase=True, count=9):
    rng, (more, reciprocal, coupling) = np.random.default_rng(seed), KINDS[kind]
    shape, gains = (count, feeds + more, feeds), None if phase else FreePhases(np.ones((feeds + more, 1), dtype=bool))
    ports, loads = Ports(feeds, feeds + more, reciprocal), LoadTable(states, 0.5 if sag else None)
    blocks, target = Blocks(elements, ports, Coupling(coupling), loads, gains), complex_noise(rng, shape)
    weight, configs = rng.random(shape) * (rng.random(shape) > 0.2), rng.integers(states, size=(count, elements))
    unknowns, rows = draw(rng, blocks), Observations(blocks, configs, target if phase else abs(target) + 0j, weight)
    return unknowns, linearise(unknowns, rows), draw(rng, blocks)


@kinds
def test_the_response_is_that_of_a_direct_solve(kind):
    unknowns, problem, _ = problem_of(0, kind, 2, 5, 2, sag=False)
    rows, ports, theta = problem.rows, problem.rows.blocks.ports, problem.rows.blocks.split(unknowns)[0]
    for config, target, weight, residual in zip(rows.configs, rows.target, rows.weight, problem.residual, strict=True):
        on = ports.outer + np.flatnonzero(config)
        inner = np.linalg.inv(np.eye(len(on)) - theta[np.ix_(on, on)])
        response = (theta + theta[:, on] @ inner @ theta[on])[ports.receivers, ports.sources]
        np.testing.assert_allclose(residual, (target - response) * weight, atol=1e-12)


@kinds
@sizes
def test_the_jacobian_agrees_with_finite_differences(kind, seed, feeds, elements, states, sag):
    unknowns, problem, step = problem_of(seed, kind, feeds, elements, states, sag)
    behind, ahead = (
        linearise(problem.rows.blocks.advanced(unknowns, h * step), problem.rows).residual for h in (-1e-5, 1e-5)
    )
    np.testing.assert_allclose(problem.apply(step), (behind - ahead) / 2e-5, atol=1e-7)


@pytest.mark.parametrize("phase", [True, False])
@kinds
@sizes
def test_the_gradient_is_that_of_the_squared_error(kind, phase, seed, feeds, elements, states, sag):
    unknowns, problem, step = problem_of(seed, kind, feeds, elements, states, sag, phase)
    behind, ahead = (
        linearise(problem.rows.blocks.advanced(unknowns, h * step), problem.rows).errors for h in (-1e-6, 1e-6)
    )
    slope = (behind - ahead).sum() / 4e-6
    assert np.vdot(problem.gradient(), step).real == pytest.approx(slope, abs=1e-6)
    assert np.vdot(problem.residual, problem.apply(step)).real == pytest.approx(slope, abs=1e-6)


@kinds
@sizes
def test_old_waves_err_only_to_second_order_and_regauging_changes_nothing(kind, seed, feeds, elements, states, sag):
    unknowns, problem, step = problem_of(seed, kind, feeds, elements, states, sag)
    moved, rows = unknowns + 1e-4 * step, problem.rows
    exact = linearise(moved, rows).residual
    np.testing.assert_allclose(with_waves(moved, rows, problem.u, problem.w).residual, exact, atol=3e-7)
    np.testing.assert_allclose(linearise(rows.blocks.regauged(moved), rows).residual, exact, atol=1e-12)


@pytest.mark.parametrize("frozen", ["coupling", "loads", "sources", "receivers", "coupling loads sources"])
def test_a_frozen_block_stays_as_it_is_while_the_others_are_recovered(frozen):
    truth, problem, change = problem_of(1, "general", 2, 5, 3, sag=False, count=120)
    rows, blocks = replace(problem.rows, weight=np.ones((120, 1, 1))), problem.rows.blocks
    truth = blocks.regauged(3 * truth)
    blocks = replace(
        blocks,
        coupling=replace(blocks.coupling, frozen="coupling" in frozen),
        loads=replace(blocks.loads, frozen="loads" in frozen),
        ports=replace(blocks.ports, frozen_sources="sources" in frozen, frozen_receivers="receivers" in frozen),
    )
    rows = replace(rows, blocks=blocks, target=rows.target - linearise(truth, rows).residual)
    start, rng = truth + 0.3 * change * blocks.free, np.random.default_rng(0)
    found = descend(start, rows[:100], rows[100:], 0.0, rng, lambda *_: None)
    np.testing.assert_allclose(found.unknowns[~blocks.free], truth[~blocks.free], atol=1e-12)
    assert found.validation_error < 1e-6 * linearise(start, rows).errors.mean()
    assert blocks.unknowns < problem.rows.blocks.unknowns
