"""Every kind of measurement and model goes in and out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import skrf

from dmacal.core.base.arrays import complex_noise
from dmacal.core.base.errors import InputError
from dmacal.core.formats.arrays.exchange import from_arrays
from dmacal.jobs.files.export import export
from dmacal.jobs.files.import_data import import_data
from dmacal.jobs.files.loading import load_data

CONFIGS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
R, T = complex_noise(np.random.default_rng(0), (2, 4, 3, 3))
GAPS = np.where(np.arange(36).reshape(4, 3, 3) % 5, 1, np.nan)
PLACED = {"positions_m": np.eye(3), "polarisation": list("xyx"), "elements_m": np.eye(3)[:2], "aperture_m": [1, 2]}
KINDS = {
    "no R": {"T": T},
    "one link": {"T": T[:, :1, :1]},
    "broadband link": {"T": T[:, :, :1, None], "frequency_hz": [1e9, 2e9, 3e9]},
    "part of R": {"R": R * GAPS},
    "part of T": {"T": T * GAPS},
    "one triangle": {"R": np.where(np.tri(3), R, np.nan)},
    "gaps in both": {"R": R * GAPS, "T": T * GAPS, **PLACED},
    "power scan": {"R": R, "T_db": T.real * GAPS, **PLACED},
    "power only": {"T_db": T.real[:, :1, :1], "polarisation": ["y"]},
}


def made(kind):
    return from_arrays({name: np.array(values) for name, values in ({"configs": CONFIGS} | KINDS[kind]).items()}, kind)


@pytest.mark.parametrize("suffix", ["npz", "mat", "parquet"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_data_imports_again_unchanged(tmp_path, kind, suffix):
    data = made(kind)
    again = load_data(import_data(export(data, out=tmp_path / f"a.{suffix}").out, out=tmp_path / "d").out)
    assert (again.digest(), again.phase, again.aperture_m) == (data.digest(), data.phase, data.aperture_m)
    for name in ("positions_m", "polarisation", "elements_m", "frequency_hz"):
        np.testing.assert_array_equal(getattr(again, name), getattr(data, name))


@pytest.mark.parametrize("kind", ["no R", "one link", "broadband link", "part of R", "part of T"])
def test_touchstone_files_hold_t_where_there_is_no_r(tmp_path, kind):
    data = made(kind)
    folder = export(data, out=tmp_path / "files").out
    if kind == "no R":
        network = skrf.Network()
        network.read_touchstone(folder / "cfg2.s6p")
        assert network.s[0, 5, 1] == T[1, 2, 1]
    assert import_data(folder, out=tmp_path / "d").data.digest() == data.digest()


def test_power_has_no_touchstone_file(tmp_path):
    with pytest.raises(InputError, match="only power"):
        export(made("power only"), out=tmp_path / "files")
    assert not list(tmp_path.iterdir())


def test_the_second_parquet_format_still_opens(tmp_path):
    data = import_data(Path(__file__).parents[2] / "samples/sweeps-v2.parquet", out=tmp_path / "d").data
    assert (data.phase, data.has_r, data.polarisation.tolist(), data.aperture_m) == (False, False, ["x", "y"], (0.2,))
    np.testing.assert_allclose(data.t, [[[0.1, np.nan]], [[1, 10]]])


def test_gaps_and_unknown_arrays_are_mentioned_and_never_read(tmp_path, capfd):
    np.savez(tmp_path / "a.npz", configs=CONFIGS, R=R * GAPS, polarization=["x"], settings=np.array([{}]))
    load_data(tmp_path / "a.npz")
    said = capfd.readouterr().err
    assert "8 of the 36 entries of R" in said
    assert "not used: polarization (not polarisation), settings" in said


def test_a_log_is_data_and_imports(dmacal, tmp_path):
    log = tmp_path / "log.txt"
    log.write_text("word az P\n00 0 0\n10 5 20\n01 0 40\n")
    words = "import", log, "--out", tmp_path / "d", "--json", "--name", "config=word", "--name", "power_dbm=P"
    assert "--name config=word --name power_dbm=P --name place=az" in dmacal(*words).err
    assert dmacal(*words, "--name", "place=az").json.items() >= {"positions": 2, "measured": ["T_db"]}.items()
    log.write_text("config position dBm\n00 1 0\n10 2 20\n01 1 40\n")
    assert load_data(log).digest() == load_data(tmp_path / "d").digest()
    assert dmacal("export", log, "--out", tmp_path / "a.npz").status == 0
    assert np.load(tmp_path / "a.npz")["T_db"][1, 1, 0] == pytest.approx(20)


@pytest.mark.parametrize(
    ("suffix", "text", "options"),
    [
        ("s2p", "# GHz S RI R 50\n1 0 0 {} .5 0 0 0 0", {}),
        ("s2p", "# GHz S RI R 50\n1 .1 0 {} .5 .3 0 .4 0", {"transmission_only": True}),
        ("s1p", "!S1P File: Measurement: S21:\n# GHz S RI R 50\n1 {} .5", {}),
        ("s1p", "# GHz S RI R 50\n1 {} .5", {"transmission_only": True}),
        ("csv", "freq[Hz];re:Trc1_S21;im:Trc1_S21;\n1e9;{};.5;", {}),
    ],
)
def test_files_that_hold_only_s21(tmp_path, suffix, text, options):
    for number in (1, 2):
        (tmp_path / f"{number}.{suffix}").write_text(text.format(number))
    (tmp_path / "configs.csv").write_text(f"file,config,x_mm,polarisation\n1.{suffix},01,5,y\n2.{suffix},11,5,x")
    data = import_data(tmp_path, out=tmp_path / "d", **options).data
    assert (data.has_r, data.t.ravel().tolist()) == (False, [1 + 0.5j, 2 + 0.5j])
    assert data.polarisation[data.t_position].tolist() == ["y", "x"]


@pytest.mark.parametrize(
    ("kind", "caveat"),
    [
        ("one way", "proxy"),
        ("sag", "Fixed loads"),
        ("tied", "Element 2, 4, 6, 8 never switched alone"),
        ("no R", "R was not measured"),
        ("part of R", "mean nothing: R(1,3), R(3,1)."),
        ("part of T", "T(1,2), T(4,1)"),
        ("power only", "only the magnitude"),
    ],
)
def test_an_exported_model_predicts_alike_and_says_what_it_lacks(tmp_path, kinds, kind, caveat):
    model, config = replace(kinds[kind], info={}), np.array([1, 1, 0, 0, 1, 1, 1, 1])
    assert caveat in " ".join(export(model, out=tmp_path / "m.ts").notes)
    network = skrf.Network()
    network.read_touchstone(tmp_path / "m.ts")
    lines = [line.split() for line in (tmp_path / "m.ts").read_text().splitlines()]
    loads, sag = (np.array([w[4:] for w in lines if w[1:2] == [key]], float).view(complex) for key in ("Load", "Sag"))
    change = loads[range(8), config] - loads[:, 0]
    phi = np.diag(loads[:, 0] + change / (1 + change * (sag[:, 0] * config.mean() if sag.size else 0)))
    s, outer = network.s[0], np.r_[:3, 11:15]
    found = s[outer, :3] + s[outer, 3:11] @ np.linalg.solve(np.eye(8) - phi @ s[3:11, 3:11], phi @ s[3:11, :3])
    expected = np.concatenate(model.predict([config]), axis=2)[0, 0]
    np.testing.assert_allclose(found[~np.isnan(expected)], expected[~np.isnan(expected)], atol=1e-12)
    arrays = scipy.io.loadmat(export(model, out=tmp_path / "m.mat").out)
    assert caveat.lower() in arrays["note"][0].lower()
    assert kind != "tied" or arrays["tie_leader"].ravel().tolist() == [1, 1, 3, 3, 5, 5, 7, 7]


def test_a_two_port_analyser_moved_from_pair_to_pair(tmp_path):
    for number in (1, 2):
        (tmp_path / f"{number}.s2p").write_text(f"# GHz S RI R 50\n1 {number} 1 {number} 2 {number} 3 {number} 4")
    (tmp_path / "configs.csv").write_text("file,config,ports\n1.s2p,01,3 1\n2.s2p,11,2 4")
    data = import_data(tmp_path, out=tmp_path / "d", probes=[4]).data
    assert np.nan_to_num(data.r[0, 0]).imag.tolist() == [[4, 0, 2], [0, 0, 0], [3, 0, 1]]
    assert (np.count_nonzero(~np.isnan(data.r)), data.r[1, 0, 1, 1]) == (5, 2 + 1j)
    np.testing.assert_array_equal(data.t, [[[np.nan, 2 + 2j, np.nan]]])
