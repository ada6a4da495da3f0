"""`sequence`, `image` and `locate`, against dense algebra and fields that were computed without the model."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmacal.core.base.arrays import complex_noise
from dmacal.core.base.errors import InputError
from dmacal.core.field.propagation import unit_vectors
from dmacal.core.formats.arrays.exchange import from_arrays, write_exchange
from dmacal.core.formats.model_file import save_model
from dmacal.core.model.model import Model
from dmacal.core.model.sheet import Sheet
from dmacal.core.plans.grid import probe_grid
from dmacal.core.sense.design import Information
from dmacal.core.simulate.cavity import cavity_antenna
from dmacal.jobs import image, locate, sequence


def heard(configs, model, **blocks):
    return from_arrays({"configs": configs, "frequency_hz": model.frequency_hz} | blocks, "the recording")


def noisy(values, snr_db, rng):
    return values + complex_noise(rng, values.shape) * np.sqrt(np.mean(abs(values) ** 2) / 10 ** (snr_db / 10))


def variance(matrix, noise):
    return np.linalg.inv(np.eye(matrix.shape[1]) + matrix.conj().T @ matrix / noise).trace().real


def echo_matrix(t):
    return np.einsum("...pi,...pj->...ijp", t, t).reshape(-1, t.shape[-2])


@pytest.fixture(scope="module")
def wide():
    shape = {"feeds": 2, "elements": 24, "states": 2, "frequency_hz": (18e9, 19e9)}
    return cavity_antenna(**shape, positions_m=probe_grid(3, 2, 0.08), seed=0)


@given(st.integers(0, 1000), st.integers(1, 2), st.integers(1, 3), st.integers(1, 5))
def test_the_information_of_an_echo_is_the_fall_in_the_posterior_variance(seed, frequencies, feeds, points):
    rng = np.random.default_rng(seed)
    earlier, t = complex_noise(rng, (3, points)), complex_noise(rng, (frequencies, points, feeds))
    variances, vectors = np.linalg.eigh(np.linalg.inv(np.eye(points) + earlier.conj().T @ earlier))
    score = Information(vectors * np.sqrt(variances), variances, echo=True).settle(t.reshape(-1, feeds))[0]
    assert score == pytest.approx(variance(earlier, 1) - variance(np.vstack([earlier, echo_matrix(t)]), 1))


def test_a_sequence_beats_random_ones_and_its_file_is_the_sensing_matrix(dmacal, wide, tmp_path):
    save_model(wide, tmp_path / "model.npz")
    np.savez(tmp_path / "points.npz", positions_m=wide.positions_m[::-1])
    words = ["--count", 4, "--points", tmp_path / "points.npz", "--feeds", 2, "--fix", "3=1", "--snr-db", 15]
    answer = dmacal(
        "sequence", tmp_path / "model.npz", *words, "--out", tmp_path / "s.npz", "--json", "--no-track"
    ).json
    with np.load(tmp_path / "s.npz") as file:
        configs, t = file["configs"], file["T"]
    assert (configs.tolist(), configs[:, 2].all()) == (answer["configs"], True)
    np.testing.assert_allclose(t, wide.predict(configs)[1][:, :, ::-1])
    random = wide.predict(np.random.default_rng(1).integers(2, size=(400, 24)) | (np.arange(24) == 2))[1][..., 1]
    noise = 10 ** (answer["noise_db"] / 10)
    assert noise == pytest.approx((abs(random) ** 2).sum(axis=2).mean() / 10**1.5, rel=0.15)
    error, usual = variance(t[..., 1].reshape(-1, 6), noise), [variance(a, noise) for a in random.reshape(-1, 8, 6)]
    assert answer["expected_error_db"] == pytest.approx(10 * np.log10(error / 6))
    assert answer["random_error_db"] == pytest.approx(10 * np.log10(np.mean(usual) / 6), abs=1)
    assert error < min(min(usual), np.mean(usual) / 2)


@pytest.mark.parametrize("kind", ["sag", "tied", "part of T", "no R"])
def test_a_sequence_keeps_to_what_the_model_knows(kinds, kind):
    result = sequence(kinds[kind], count=2, track=False)
    kinds[kind].valid_configs(result.configs)
    assert result.expected_error_db < result.random_error_db
    assert (result.feeds, result.points) == (((1, 3), 3) if kind == "part of T" else ((1, 2, 3), 4))


@pytest.mark.parametrize("spread_db", [0, 40])
def test_an_image_is_nearly_as_good_as_with_the_noise_known_and_states_its_error(wide, spread_db):
    """With a spread, each recording has a level and a noise of its own. The last has no readings."""
    rng = np.random.default_rng(0)
    configs, scenes = rng.integers(2, size=(5, 24)), complex_noise(rng, (60, 6))
    t, levels = wide.predict(configs)[1], 10 ** (np.linspace(0, spread_db, 60) / 20)
    clean = np.einsum("qkpf,rp->qkrf", t, scenes)
    y, noise = noisy(clean, 15, rng), np.mean(abs(clean) ** 2) / 10**1.5
    y[0, 1, :, 0] = np.nan
    data = np.concatenate([y * levels[:, None], np.nan * y[:, :, :1]], axis=2)
    result = image(wide, heard(configs, wide, T=data), track=False)
    error = np.mean(abs(result.scene[:60] / levels[:, None] - scenes) ** 2)
    least = variance(np.delete(t.transpose(0, 1, 3, 2).reshape(-1, 6), 2, axis=0), noise) / 6
    assert error < 1.3 * least
    assert np.mean((result.scene_error[:60] / levels[:, None]) ** 2) == pytest.approx(error, rel=0.3)
    assert np.median(result.snr_db[:60]) == pytest.approx(15, abs=2)
    assert np.isnan(result.scene[60]).all()


def test_an_echo_is_imaged_through_ports_of_unequal_gain(dmacal, wide, tmp_path):
    rng, receive = np.random.default_rng(0), np.array([1, 1.3j])
    scene, configs = 1e3 * complex_noise(rng, (6,)), sequence(wide, count=4, echo=True, track=False).configs
    r, t = wide.predict(configs)
    echo = noisy(np.einsum("p,qkpi,qkpj->qkij", scene, t, t), 40, rng)
    write_exchange(heard(configs, wide, R=receive[:, None] * (r + echo)), tmp_path / "echo.npz")
    gains = np.r_[receive, np.ones(30)][:, None]
    save_model(
        replace(wide, networks=tuple(replace(one, s=gains * one.s) for one in wide.networks)), tmp_path / "m.npz"
    )
    files = ["--out", tmp_path / "scene.npz", "--figure", tmp_path / "scene.png"]
    outcome = dmacal("image", tmp_path / "m.npz", tmp_path / "echo.npz", "--echo", *files, "--no-track")
    with np.load(tmp_path / "scene.npz") as file:
        np.testing.assert_allclose(file["scene"], scene[None], atol=50)
        assert (abs(file["scene"] - scene) < 4 * file["scene_error"]).all()
    assert ("Saved as" in outcome.out, (tmp_path / "scene.png").exists()) == (True, True)


def test_a_recording_of_noise_is_not_passed_off_as_a_scene(wide):
    rng = np.random.default_rng(0)
    result = image(wide, heard(rng.integers(2, size=(20, 24)), wide, T=complex_noise(rng, (20, 2, 1, 2))), track=False)
    assert "explain less than they leave" in result.warnings[0]


def from_dipoles(dipoles, model, points_m, rng, *, snr_db=25, mix=None):
    configs = rng.integers(2, size=(8, 16))
    t = dipoles.model(np.array(points_m), "x").predict(configs)[1][:, 0]
    return heard(configs, model, T=noisy(t if mix is None else (mix @ t), snr_db, rng))


def test_transmitters_are_placed_within_their_error_bars(dipoles, sheet_model):
    rng = np.random.default_rng(0)
    points_m = np.c_[rng.uniform(-1, 1, (25, 2)), np.full(25, 2.5)]
    result = locate(sheet_model, from_dipoles(dipoles, sheet_model, points_m, rng), plane_m=2.5, track=False)
    off = np.linalg.norm(result.points_m - points_m, axis=1)
    assert off.max() < 0.1  # a tenth of a wavelength, and of a beam
    assert 0.7 < np.sqrt(np.mean((off / result.error_m) ** 2)) < 1.5
    assert (result.valid.all(), result.ambiguous.any(), result.directions_deg) == (True, False, None)


def test_two_distant_transmitters_are_found_by_direction(dmacal, dipoles, sheet_model, tmp_path):
    true = np.array([[25.0, 60.0], [15.0, 200.0]])
    data = from_dipoles(
        dipoles, sheet_model, 1e4 * unit_vectors(*true.T), np.random.default_rng(0), mix=np.array([[1, 0.5j]])
    )
    write_exchange(data, tmp_path / "heard.npz")
    save_model(sheet_model, tmp_path / "model.npz")
    words = ("locate", tmp_path / "model.npz", tmp_path / "heard.npz", "--sources", 2, "--no-track")
    answer = dmacal(*words, "--json").json
    found, errors = np.array(answer["directions_deg"][0]), np.array(answer["error_deg"][0])
    off = np.rad2deg(np.linalg.norm(unit_vectors(*found.T) - unit_vectors(*true.T), axis=1))
    assert (off < 3 * errors).all()
    assert errors.max() < 1
    assert len(dmacal(*words, "--figure", tmp_path / "map.png").out.splitlines()) == 5


@pytest.mark.parametrize("locked", [True, False])
def test_a_band_adds_range_if_its_phases_belong_together(dipoles, locked):
    """The elements are point sources, whose field is written out here."""
    rng, square, frequency_hz = np.random.default_rng(0), dipoles.network, np.linspace(0.8, 1.2, 7) * 299_792_458
    strengths = np.eye(32, 19, 3, dtype=complex)
    parts = (dipoles.elements_m, ("monopole", "dipole"), strengths, probe_grid(3, 3, 3, 1.5), dipoles.elements_m)
    model = Model(tuple(replace(square, sheet=Sheet(hz, (2.3, 2.3), *parts)) for hz in frequency_hz), frequency_hz)
    place, configs = np.array([1.0, -0.5, 8.0]), rng.integers(2, size=(4, 16))
    kr = np.outer(2 * np.pi * frequency_hz / 299_792_458, np.linalg.norm(place - dipoles.elements_m, axis=1))
    t = np.einsum("ke,qef->qkf", np.exp(-1j * kr) / kr, square.incident(configs)[:, 3:])
    t = t * np.exp(2j * np.pi * rng.random((7, 1)) * (not locked))
    result = locate(model, heard(configs, model, T=noisy(t[:, :, None], 25, rng)), depth_m=(4, 20), track=False)
    assert (abs(result.points_m[0] - place) < 4 * result.axis_errors_m[0]).all()
    assert (result.axis_errors_m[0, 2] < 0.02, "from the delay" in result.notes[0]) == (locked, locked)


def test_noise_alone_is_called_ambiguous(sheet_model):
    rng = np.random.default_rng(0)
    data = heard(rng.integers(2, size=(4, 16)), sheet_model, T=complex_noise(rng, (4, 5, 3)))
    assert locate(sheet_model, data, track=False).ambiguous.sum() >= 4


@pytest.mark.parametrize(
    ("job", "options", "words"),
    [
        (locate, {"plane_m": -1}, "above 0"),
        (locate, {"plane_m": 1, "depth_m": (1, 2)}, "Choose one"),
        (locate, {"depth_m": (2, 1)}, "nearest and the farthest"),
        (locate, {"sources": 3}, "has 6 different readings.*takes at least 7"),
        (locate, {"figure": "map.txt"}, "end it in .png"),
        (image, {"echo": True}, "has no R"),
        (image, {"snr_db": np.nan}, "give decibels"),
        (image, {"band": "1,2"}, "no frequency from"),
    ],
)
def test_what_cannot_be_done_is_refused(sheet_model, job, options, words):
    data = heard(np.eye(2, 16)[[0, 1, 1]], sheet_model, T=np.ones((3, 1, 3), complex))
    with pytest.raises(InputError, match=words):
        job(sheet_model, data, track=False, **options)


def test_powers_and_a_model_without_a_sheet_are_refused(twin, kinds):
    with pytest.raises(InputError, match="only powers"):
        image(twin.truth, twin.unseen().without_phase(), track=False)
    with pytest.raises(InputError, match="needs the phase"):
        sequence(kinds["power only"], count=2, track=False)
    with pytest.raises(InputError, match="--aperture"):
        locate(twin.truth, twin.unseen(), track=False)
    with pytest.raises(InputError, match="--aperture"):
        sequence(twin.truth, count=2, points=[[0.001, 0, 0.35]], track=False)
