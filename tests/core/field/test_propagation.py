import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmacal.core.base.arrays import complex_noise
from dmacal.core.field.cone import Cone
from dmacal.core.field.prior import Basis, Prior, Smoother
from dmacal.core.field.propagation import far_field, ludwig_axes, near_field, unit_vectors
from dmacal.core.plans.grid import probe_grid

K, SITE = 7.0, np.array([[0.1, -0.2, 0.0]])


def vector(kind, point):
    return near_field(SITE, [kind], K, np.tile(point, (3, 1)), np.eye(3))[:, 0]


@given(st.tuples(st.floats(-1, 1), st.floats(-1, 1), st.floats(0.2, 2)), st.sampled_from("xy"))
def test_each_kind_of_dipole_is_the_curl_of_the_other(point, axis):
    def curl(kind):
        d = np.array([vector(kind, point + h) - vector(kind, point - h) for h in 1e-6 * np.eye(3)]) / 2e-6
        return np.array([d[1, 2] - d[2, 1], d[2, 0] - d[0, 2], d[0, 1] - d[1, 0]])

    np.testing.assert_allclose(curl(f"J{axis}"), 1j * K * vector(f"M{axis}", point), atol=1e-6)
    np.testing.assert_allclose(curl(f"M{axis}"), -1j * K * vector(f"J{axis}", point), atol=1e-6)


@pytest.mark.parametrize("kind", ["monopole", "dipole", "Jx", "Jy", "Mx", "My"])
def test_the_far_field_is_the_limit_of_the_near_one(kind):
    directions, r = unit_vectors(np.array([0, 25, 70]), np.array([0, 130, 300])), 1e6
    axes = ludwig_axes(directions, "y")
    near = near_field(SITE, [kind], K, r * directions, axes) * r * np.exp(1j * K * r)
    np.testing.assert_allclose(far_field(SITE, [kind], K, directions, axes), near, atol=1e-6)


def test_the_valid_cone_is_the_scan_as_seen_from_the_rim():
    cone = Cone.seen_from((1.0, 2.0), probe_grid(5, 5, 1.0, 1.0))  # reaches 1.5 m beyond the rim in x, and 1 m in y
    assert cone.half_angle_deg == pytest.approx(45)
    inside = cone.holds_toward(unit_vectors(np.array([56, 57, 44, 46]), np.array([0, 180, 90, 270])))
    assert inside.tolist() == [True, False, True, False]
    points = np.array([[2, 2, 1], [2.1, 0, 1], [3.4, 0, 2], [3.6, 0, 2], [0, 0, 0.5], [0, 0, 0.2]])
    assert cone.holds_at(points).tolist() == [True, False, True, False, True, False]


def test_the_structured_prior_equals_a_dense_solve():
    rng = np.random.default_rng(0)
    propagation = complex_noise(rng, (150, 70)) @ complex_noise(rng, (70, 90)) / 80
    spots = np.array([rng.permutation(90)[:5] for _ in range(3)])
    prior = Prior(rng.random(90), rng.random(3), 0.01 * rng.random(3), spots, 100 * rng.random((3, 5)))
    noise, fields = 0.1 * rng.random(3), complex_noise(rng, (150, 3))
    smoother = Smoother(*Basis.of(propagation).diagonal(prior.profile), prior, noise)
    solved = smoother.solve(fields)
    for port in range(3):
        variance = prior.background_variance[port] * prior.profile
        variance[spots[port]] += prior.spot_variance[port]
        dense = (propagation * variance) @ propagation.conj().T + (noise + prior.white_variance)[port] * np.eye(150)
        expected = np.linalg.solve(dense, fields[:, port])
        np.testing.assert_allclose(solved[:, port], expected, atol=1e-8)
        sources = variance * (propagation.conj().T @ expected)
        np.testing.assert_allclose(smoother.strengths(fields, solved)[:, port], sources, atol=1e-8)
