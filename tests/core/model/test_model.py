"""A model is consistent when it is made, and readable when it is saved."""

from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.base.errors import DmacalError
from dmacal.core.formats.model_file import save_model
from dmacal.core.model.ties import Ties


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda one: {"networks": (one, one)}, "2 networks for 1 frequencies"),
        (lambda one: {"networks": (one, one.with_radiation(one.s[:1])), "frequency_hz": np.ones(2)}, "differ in size"),
        (lambda one: {"networks": (one.with_radiation(one.s[:1]),)}, "positions_m"),
        (lambda _: {"known": np.ones((3, 3), dtype=bool)}, "known has shape"),
        (lambda _: {"polarisation": np.array([*"xyzxyz"])}, "polarisation"),
        (lambda _: {"angles_deg": np.zeros((6, 2))}, "both"),
        (lambda _: {"range_m": 2.0}, "range_m"),
        (lambda _: {"ties": Ties(np.zeros(2, dtype=int), np.zeros((2, 2), dtype=int))}, "tie_leader"),
    ],
)
def test_parts_that_disagree_make_no_model(twin, change, fault):
    with pytest.raises(ValueError, match=fault):
        replace(twin.truth, **change(twin.truth.at()))


def test_one_network_of_a_band_is_not_taken_for_the_first_frequency(twin):
    assert np.isnan(replace(twin.truth, frequency_hz=np.array([1e9, 2e9])).frequency_hz).tolist() == [True]


def test_a_model_that_would_not_open_leaves_the_old_file(sheet_model, tmp_path):
    network, path = sheet_model.at(), tmp_path / "model.npz"
    save_model(sheet_model, path)
    before = path.read_bytes()
    in_plane = replace(network.sheet, scanned_m=network.sheet.scanned_m * [1, 1, 0])
    for broken in (replace(network, sheet=in_plane), replace(network, s=network.s * np.nan)):
        with pytest.raises(DmacalError, match="could not be opened again"):
            save_model(replace(sheet_model, networks=(broken,)), path, force=True)
    assert path.read_bytes() == before
