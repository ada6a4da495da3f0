"""Beams and predictions from models that know only part of the antenna, against trying every configuration."""

import itertools
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

from dmacal.core.base.errors import InputError
from dmacal.core.model.network import Multiport
from dmacal.jobs import beam_figure, beamform, make_codebook, predict, terminate


def every_config(model):
    free = np.array(list(itertools.product((0, 1), repeat=len(model.ties.free) if model.ties else model.elements)))
    return model.ties.expand(free) if model.ties else free


def test_a_beam_is_the_best_that_the_model_knows_and_lies_under_its_bound(kinds):
    for name, model in kinds.items():
        if not model.positions:
            continue
        squares = abs(model.predict(every_config(model))[1][:, 0, 0]) ** 2
        best = np.nanmax(squares) if name == "power only" else np.nansum(squares, axis=1).max()
        beam = beamform(model, users=[1], bound=True, track=False)
        t = np.nan_to_num(model.predict(beam.config)[1][0, 0, 0])
        assert beam.intensity[0] == pytest.approx(abs(t @ beam.x) ** 2, rel=1e-9), name
        assert beam.intensity[0] == pytest.approx(best, rel=1e-9), name
        assert best <= beam.bound < 2 * best, name
        assert (beam.reflection_db is None) == (name in ("no R", "part of R", "power only", "one link")), name


def test_powers_alone_give_a_beam_of_one_feed_and_no_nulls(dmacal, saved, kinds):
    words = ("beamform", saved(model=kinds["power only"]), "--users", 2, "--no-track")
    assert "phases between the feeds are unknown" in dmacal(*words).out
    assert sorted(np.hypot(*np.transpose(dmacal(*words, "--json").json["x"]))) == pytest.approx([0, 0, 1])
    assert "no feed signal can be set to give a null" in dmacal(*words, "--null", 1).err
    assert np.count_nonzero(beamform(kinds["power scan"], users=[2], nulls=[1], track=False).x) == 3


def test_what_was_not_measured_cannot_be_asked_for(kinds):
    with pytest.raises(InputError, match="R was not measured"):
        beamform(kinds["no R"], users=[1], reflection_weight=10, track=False)
    with pytest.raises(InputError, match="no field at position 4"):
        beamform(kinds["part of T"], users=[4], track=False)
    with pytest.raises(InputError, match="entries of R that were not measured"):
        terminate(kinds["no R"], short=[2], track=False)
    assert terminate(kinds["no R"], matched=[2], track=False).terminated.known.sum() == 4 * 2
    seen = []
    beamform(kinds["part of R"], objective=lambda r, t: seen.append(r) or 0.0, restarts=1, track=False)
    assert np.array_equal(np.isnan(seen[0]), ~kinds["part of R"].known[:3])


def test_a_model_of_one_position_needs_no_user(dmacal, saved, kinds):
    outcome = dmacal("beamform", saved(model=kinds["one link"]), "--no-track")
    assert "Position 1: predicted intensity" in outcome.out
    assert "on the scale of the measured powers" in outcome.out


def test_fixing_a_tied_element_fixes_its_group(kinds):
    model = kinds["tied"]
    for state in (0, 1):
        assert beamform(model, users=[1], fixed={2: state}, track=False).config[:2].tolist() == [state, state]
    with pytest.raises(InputError, match="split their group"):
        beamform(model, users=[1], fixed={1: 0, 2: 1}, track=False)
    with pytest.raises(InputError, match="always switched together with element 1"):
        predict(model, [[1] + [0] * 7], track=False)


def test_the_bound_respects_fixed_elements(kinds):
    model, fixed = kinds["one way"], dict.fromkeys(range(1, 9), 1)
    held = beamform(model, users=[1], fixed=fixed, bound=True, track=False)
    assert held.intensity[0] <= held.bound < 1.001 * held.intensity[0]


def test_the_bound_is_printed_and_saved_or_its_absence_explained(dmacal, saved, kinds, tmp_path):
    assert "dB below that" in dmacal("beamform", saved(), "--users", 1, "--bound", "--no-track").out
    book = make_codebook(kinds["sag"], bound=True, restarts=2, out=tmp_path / "book", track=False)
    assert pq.read_table(book.parquet)["bound"].to_pylist() == book.bound
    assert len(repr(book)) < 80
    network = kinds["one way"].at().referenced
    active = replace(kinds["one way"], networks=(Multiport(network.s, 1000 * network.loads),))
    answer = dmacal("beamform", saved(model=active), "--users", 1, "--bound", "--no-track", "--json").json
    assert answer["bound"] is None
    assert "There is no bound" in answer["notes"][0]


@pytest.mark.parametrize(
    ("kind", "arrays"),
    [("no R", {"T"}), ("power scan", {"R", "T_db"}), ("power only", {"T_db"}), ("no T", {"R"})],
)
def test_predict_writes_only_what_the_model_knows(kinds, kind, arrays, tmp_path):
    config = [1, 0] * 4
    result = predict(kinds[kind], [config], out=tmp_path / "field.npz", track=False)
    with np.load(result.out) as file:
        assert {"R", "T", "T_db"} & set(file) == arrays
        for name in arrays:
            np.testing.assert_allclose(file[name], getattr(result, name))
    if "T_db" in arrays:
        np.testing.assert_allclose(result.T_db, 20 * np.log10(abs(kinds[kind].at().respond(np.array([config]))[1])))


def test_predict_gives_nan_where_nothing_was_scanned(kinds, tmp_path):
    predict(kinds["part of T"], [[1, 0] * 4], out=tmp_path / "field.npz", track=False)
    with np.load(tmp_path / "field.npz") as file:
        assert np.array_equal(np.isnan(file["T"][0]), ~kinds["part of T"].known[3:])


def test_the_figure_maps_what_the_model_predicts(dmacal, saved, kinds, tmp_path):
    model = kinds["part of T"]
    beam = beamform(model, users=[1], track=False)
    figure = beam_figure(model, beam)
    t = model.predict(beam.config)[1][0, 0][:, beam.x != 0]
    drawn = np.ma.filled(figure.axes[1].images[0].get_array(), np.nan).ravel()
    np.testing.assert_allclose(drawn, 20 * np.log10(abs(t @ beam.x[beam.x != 0])))
    words = ("beamform", saved(model=kinds["one link"]), "--no-track", "--figure")
    assert "map.png" in dmacal(*words, tmp_path / "map.png").out
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "exists already" in dmacal(*words, tmp_path / "map.png").err
    assert "end it in .png" in dmacal(*words, tmp_path / "map.npz").err


def test_the_figure_of_one_position_sets_the_beam_against_random_configurations(kinds):
    beam = beamform(kinds["one link"], bound=True, track=False)
    panel = beam_figure(kinds["one link"], beam).axes[1]
    drawn = [line.get_xdata()[0] for line in panel.lines]
    np.testing.assert_allclose(drawn, 10 * np.log10([beam.intensity[0], beam.bound]))
    assert max(bar.get_x() for bar in panel.patches) < drawn[0]
