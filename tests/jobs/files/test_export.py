from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.io
import skrf

from dmacal.core.base.arrays import complex_noise
from dmacal.core.base.errors import InputError
from dmacal.core.formats.arrays.exchange import from_arrays, write_exchange
from dmacal.core.formats.folder.store import read_folder, write_folder
from dmacal.core.formats.model_file import read_model, save_model
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.jobs.files.export import export
from dmacal.jobs.files.import_data import import_data

FORMATS = ("npz", "mat", "parquet")


def made_up(rows=6, frequencies=1, positions=3, feeds=2, states=2):
    """Not reciprocal, and with one configuration measured twice at each position."""
    rng = np.random.default_rng(0)
    arrays = {
        "configs": np.arange(rows * 5).reshape(rows, 5) % states,
        "R": complex_noise(rng, (rows, frequencies, feeds, feeds)),
        "T": complex_noise(rng, (3, frequencies, positions, feeds)),
        "T_index": np.array([rows - 1, 0, rows - 1]),
        "frequency_hz": 1e9 * np.arange(1, frequencies + 1),
        "positions_m": rng.random((positions, 3)),
        "time_s": 1.7e9 + rng.random(rows),
        "role": np.array(["test", "monitor", "random"] * 2)[:rows],
    }
    return from_arrays(arrays, "made up")


def assert_same(found, data):
    assert (found.digest(), found.positions, found.simulated) == (data.digest(), data.positions, data.simulated)
    for name in ("roles", "time_s", "positions_m", "frequency_hz"):
        np.testing.assert_array_equal(getattr(found, name), getattr(data, name))


def network_in(path):
    network = skrf.Network()
    network.read_touchstone(path)
    return network


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    "sizes",
    [
        {"feeds": 1},
        {"positions": 1},
        {"frequencies": 2, "positions": 2, "states": 4},
        {"frequencies": 3, "positions": 1, "feeds": 1},
        {"rows": 1, "positions": 1, "feeds": 1},
    ],
)
def test_an_export_imports_again_unchanged(tmp_path, suffix, sizes):
    data = made_up(**sizes)
    import_data(export(data, out=tmp_path / f"a.{suffix}").out, out=tmp_path / "again")
    assert_same(read_folder(tmp_path / "again"), data)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_folder_goes_out_and_in_by_command(dmacal, tmp_path, fast_data, suffix):
    write_folder(fast_data, tmp_path / "lab")
    words = "export", tmp_path / "lab", "--out", tmp_path / f"a.{suffix}"
    assert [dmacal(*words).status, dmacal(*words).status, dmacal(*words, "--force").status] == [0, 2, 0]
    assert dmacal("import", tmp_path / f"a.{suffix}", "--out", tmp_path / "again").status == 0
    assert_same(read_folder(tmp_path / "again"), fast_data)


@pytest.mark.parametrize("suffix", FORMATS)
def test_bare_data_stays_bare_and_a_truncated_file_is_named(tmp_path, suffix):
    data = from_arrays({"configs": made_up().configs, "R": made_up().r}, "bare")
    file = export(data, out=tmp_path / f"a.{suffix}").out
    assert_same(import_data(file, out=tmp_path / "again").data, data)
    file.write_bytes(file.read_bytes()[:-60])
    with pytest.raises(InputError, match=rf"a\.{suffix} is truncated"):
        import_data(file, out=tmp_path / "cut")


def test_other_programs_find_what_the_docs_promise(tmp_path):
    data = made_up()
    arrays = scipy.io.loadmat(export(data, out=tmp_path / "a.mat").out)
    assert arrays["T_index"].ravel().tolist() == [1, 6, 6]
    assert arrays["R"][3, 1, 0] == data.r[3, 0, 1, 0]
    row = pq.read_table(export(data, out=tmp_path / "a.parquet").out).to_pylist()[0]
    assert row["r_imag"][2] == data.r[0, 0, 1, 0].imag
    assert row["position"] == [1, 2, 3]


def test_the_first_parquet_format_still_opens(tmp_path):
    data = import_data(Path(__file__).parents[2] / "samples/sweeps-v1.parquet", out=tmp_path / "d").data
    assert data.configs.tolist() == [[0, 0], [0, 1]]
    assert data.r[1, 0].tolist() == [[0.5j, 0.625j], [0.75j, 0.875j]]
    assert (data.t.tolist(), data.t_row.tolist(), data.t_position.tolist()) == ([[[0.5, 0.25j]]], [1], [1])


@pytest.fixture
def model():
    rng = np.random.default_rng(1)
    networks = [Multiport(0.2 * complex_noise(rng, (7, 5)), 0.5 * complex_noise(rng, (3, 2))) for _ in range(2)]
    return Model(tuple(networks), np.array([1e9, 2e9]), info={"verdict": "good"})


@pytest.mark.parametrize(("name", "written"), [("m.snp", "m.s7p"), ("m.s5p", "m.s5p"), ("m.ts", "m.ts")])
def test_a_models_touchstone_file_and_its_loads_give_its_predictions(dmacal, tmp_path, model, name, written):
    save_model(model, tmp_path / "model.npz")
    assert dmacal("export", tmp_path / "model.npz", "--out", tmp_path / name, "--json").json["out"].endswith(written)
    text, network, config = (tmp_path / written).read_text(), network_in(tmp_path / written), [1, 0, 1]
    assert text.startswith("! PROXY")
    assert network.port_names[1:3] == ["feed 2", "element 1"]
    table = np.array([line.split()[2:] for line in text.splitlines() if line.startswith("! Load ")], dtype=float)
    for port in (5, 4, 3):
        loads = table[table[:, 1] == port, 2:].copy().view(complex)[:, config[port - 3]]
        network = skrf.network.connect(network, port - 1, skrf.Network(frequency=network.frequency, s=loads, z0=50), 0)
    expected = np.concatenate(model.predict([config]), axis=2)[0]
    assert np.allclose(network.s[:, :, :2], expected[:, : network.nports])


def test_a_model_as_mat_and_as_npz(tmp_path, model):
    arrays = scipy.io.loadmat(export(model, out=tmp_path / "m.mat", frequency_hz=2e9).out)
    loads = np.diag(arrays["loads"][[0, 1, 2], [1, 0, 1]])
    r = arrays["S_FF"] + arrays["S_FM"] @ np.linalg.solve(np.eye(3) - loads @ arrays["S_MM"], loads @ arrays["S_MF"])
    assert np.allclose(r, model.predict([[1, 0, 1]])[0][0, 1])
    assert "PROXY" in arrays["note"][0]
    assert np.array_equal(read_model(export(model, out=tmp_path / "m.npz").out).networks[1].s, model.networks[1].s)


@pytest.mark.parametrize(("name", "cause"), [("m.s2p", r"\.s7p"), ("m.parquet", "cannot be"), ("m.xlsx", "extension")])
def test_a_wrong_extension_gets_the_right_one(tmp_path, model, name, cause):
    with pytest.raises(InputError, match=cause):
        export(model, out=tmp_path / name)


@pytest.mark.parametrize(("feeds", "states"), [(1, 2), (2, 4), (5, 2)])
def test_a_predicted_r_as_touchstone_files(dmacal, tmp_path, feeds, states):
    data = replace(made_up(feeds=feeds, frequencies=2, states=states), simulated=True)
    write_exchange(data, tmp_path / "p.npz")
    assert "R only" in dmacal("export", tmp_path / "p.npz", "--out", tmp_path / "files").err
    assert np.array_equal(network_in(tmp_path / f"files/cfg4.s{feeds}p").s, data.r[3])
    again = import_data(tmp_path / "files", out=tmp_path / "again").data
    assert np.array_equal(again.r, data.r)
    assert np.array_equal(again.configs, data.configs)
    assert again.simulated


def test_a_prediction_keeps_its_t_in_touchstone_files(tmp_path):
    s = complex_noise(np.random.default_rng(2), (6, 42, 2))
    data = from_arrays({"configs": np.eye(6, dtype=int), "R": s[:, :2], "T": s[:, 2:]}, "predicted")
    folder = export(data, out=tmp_path / "files").out
    assert np.array_equal(network_in(folder / "cfg4.s42p").s[0, :, :2], s[3])
    assert import_data(folder, out=tmp_path / "again").data.digest() == data.digest()
    assert np.array_equal(network_in(export(data, out=tmp_path / "r.s2p").out / "cfg4.s2p").s[0], s[3, :2])


def test_one_sweep_is_one_file_and_an_unknown_frequency_is_said_to_be(tmp_path):
    data = replace(made_up(rows=1), frequency_hz=np.array([np.nan]))
    assert any("not recorded" in note for note in export(data, out=tmp_path / "a.s2p").notes)
    network = network_in(export(data, out=tmp_path / "b.ts", frequency_hz=19e9).out)
    assert np.array_equal(network.s, data.r[0])
    assert network.f.tolist() == [19e9]


def test_force_replaces_an_earlier_export_but_never_measured_files(tmp_path):
    folder = export(made_up(), out=tmp_path / "files.s2p").out
    with pytest.raises(InputError, match="--force"):
        export(made_up(rows=2), out=folder)
    export(made_up(rows=2), out=folder, force=True)
    assert sorted(file.name for file in folder.iterdir()) == ["cfg1.s2p", "cfg2.s2p", "configs.csv"]
    (folder / "cfg1.s2p").write_text("! measured\n")
    with pytest.raises(InputError, match="not an earlier export"):
        export(made_up(), out=folder, force=True)
    assert (folder / "cfg1.s2p").read_text() == "! measured\n"
