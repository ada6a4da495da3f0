import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import read_npz
from dmacal.core.formats.model_file import read_model, save_model
from dmacal.jobs import export, predict

ROOT = Path(__file__).parents[3]
SAMPLE = ROOT / "tests/samples/model-v2.npz"


def test_model_format_2_opens_whole(tmp_path):
    model = read_model(SAMPLE)
    assert [len(network.sheet.sites_m) for network in model.networks] == [9, 12]
    assert (model.ties.leader.tolist(), model.known[0, 0], model.at(2e9).sag[0]) == ([0, 0, 2, 3, 4], False, 0.05)
    field = predict(model, [1, 1, 0, 1, 0], points=[0.05, 0, 1], track=False).T[0, :, 0, 0]
    np.testing.assert_allclose(field, [0.004893626 - 0.001074972j, 0.00123852 - 0.004464141j], rtol=1e-5)
    save_model(model, tmp_path / "again.npz")
    np.testing.assert_equal(read_npz(tmp_path / "again.npz") | {"header": 0}, read_npz(SAMPLE) | {"header": 0})
    assert read_model(tmp_path / "again.npz").info == model.info


def test_one_frequency_is_exported_with_its_own_sources(tmp_path):
    export(SAMPLE, out=tmp_path / "one.mat", frequency_hz=2e9)
    strengths = loadmat(tmp_path / "one.mat")["source_strengths"]
    np.testing.assert_array_equal(strengths, read_npz(SAMPLE)["source_strengths"][0, :, :9])


def test_the_manuals_numpy_gives_the_closed_form(dipoles, sheet_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model(sheet_model, "dipoles.npz")
    names = {"np": np}
    exec(re.search(r"### Sources.*?```python(.*?)```", (ROOT / "docs/formats.md").read_text(), re.DOTALL)[1], names)
    truth = dipoles.network.with_radiation(dipoles.rows([[0.5, 0, 4]] * 3, np.eye(3)))
    expected = truth.respond(np.ones((1, 16), dtype=int))[1][0, :, 0]
    np.testing.assert_allclose(names["field"], expected, atol=0.01 * abs(expected).max())


@pytest.mark.parametrize(
    "change",
    [
        {"source_kinds": np.array(["Jz", "Mz"])},
        {"source_count": np.array([9, 13])},
        {"source_count": np.array([-1, 12])},
        {"aperture_m": np.zeros((2, 2))},
        {"scanned_m": np.zeros((4, 3))},
        {"frequency_hz": np.array([np.nan, 1e9])},
    ],
)
def test_damaged_sources_are_named(tmp_path, change):
    np.savez(tmp_path / "model.npz", **read_npz(SAMPLE) | change)
    with pytest.raises(InputError, match="damaged"):
        read_model(tmp_path / "model.npz")
