"""`beamform`, for one beam and for many."""

import csv
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

from dmacal.core.base.errors import InputError
from dmacal.core.formats.tables.columns import read_configs
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import beam_figure
from dmacal.jobs.beams import codebook
from dmacal.jobs.beams.beamform import beamform
from dmacal.jobs.beams.codebook import make_codebook


def without_field(model, positions):
    network = model.at()
    s_g = network.s[network.s.shape[1] :].copy()
    s_g[positions] = 0
    return replace(model, networks=(network.with_radiation(s_g),))


def without_t(model):
    return replace(model, networks=(model.at().with_radiation(model.at().s[:0]),), positions_m=None)


def test_the_json_holds_a_beam_that_does_what_it_says(dmacal, saved, twin, records):
    answer = dmacal("beamform", saved(), "--users", "6,1", "--null", 3, "--fix", "1=1,14=0", "--json").json
    x = np.array(answer["x"]) @ [1, 1j]
    r, t = twin.truth.at().respond(np.array([answer["config"]]))
    assert np.linalg.norm(x) == pytest.approx(1)
    np.testing.assert_allclose(abs(t[0, [5, 0]] @ x) ** 2, answer["intensity"])
    assert abs(t[0, 2] @ x) < 1e-15
    assert answer["reflection_db"] == pytest.approx(20 * np.log10(np.linalg.norm(r[0] @ x)))
    assert (answer["config"][0], answer["config"][13]) == (1, 0)
    assert records[0].metrics["weakest_intensity"] == min(answer["intensity"])


def test_metres_and_repeated_options_name_the_same_positions(dmacal, saved):
    words = ("beamform", saved(), "--no-track")
    by_number = dmacal(*words, "--users", 1, "--users", 6, "--null", 3)
    assert "Position 6: predicted intensity" in by_number.out
    assert dmacal(*words, "--at", "-0.02,-0.01", "--at", "0.02,0.01,0.35", "--null-at", "0.02,-0.01") == by_number


def test_a_reflection_weight_trades_intensity_for_reflection(twin):
    plain, quiet = (beamform(twin.truth, users=[2], reflection_weight=weight, track=False) for weight in (0, 1000))
    assert quiet.reflection_db < plain.reflection_db - 10
    assert 0 < quiet.intensity[0] < plain.intensity[0]


def test_one_search_loads_neither_ray_nor_mlflow(saved):
    script = "import sys; from dmacal.jobs.cli.main import main; assert not main(sys.argv[1:]); print(*sys.modules)"
    words = ["beamform", saved(), "--users", "1", "--no-track"]
    loaded = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, check=True).stdout
    assert not {"ray", "mlflow", "matplotlib"} & set(loaded.split())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "Name a position"),
        ("--users 0", "from 1 to 6"),
        ("--users 7", "from 1 to 6"),
        ("--users one", "whole numbers"),
        ("--users 0.02,0.01", "use --at 0.02,0.01"),
        ("--users 2,2", "Position 2 is given more than once"),
        ("--users 1 --at -0.02,-0.01", "Position 1 is given more than once"),
        ("--users 1,2 --null 2", "Position 2 is both a user and a null"),
        ("--users 1 --null 2,3,4", "with 3 feeds the most is 2"),
        ("--at 0.017,0.01", "nearest is position 6 at (0.02, 0.01, 0.35) m, 3 mm away"),
        ("--at 0.02,0.01,0.3", "nearest is position 6"),
        ("--at 0.02", "needs x and y"),
        ("--at nan,0", "needs x and y"),
        ("--at 2cm,1cm", "give metres"),
        ("--users 1 --fix 15=0", "from 1 to 14"),
        ("--users 1 --fix 3=2", "state of element 3"),
        ("--users 1 --fix 3", "ELEMENT=STATE"),
        ("--users 1 --fix 3=0 --fix 3=1", "two states"),
        ("--users 1 --restarts 0", "restarts"),
        ("--users 1 --search annealing", "tabu or descent"),
        ("--users 1 --reflection-weight nan", "reflection weight"),
        ("--users 1 --frequency-hz 5e9", "1.9e+10"),
        ("--users 1 --all", "Choose one"),
        ("--all --restarts 0", "Error: The number of restarts"),
        ("--pairs absent.csv", "absent.csv does not exist"),
        ("--objective nothing", "package.module:function"),
        ("--objective absent_module:f", "No module named"),
        ("--objective math:pi", "has no function pi"),
        ("--objective math:sqrt", "sqrt raised TypeError"),
        ("--objective numpy:vdot --users 1,2,3", "Return one real number"),
        ("--objective numpy:vdot --null 1", "replaces nulls"),
    ],
)
def test_a_bad_request_gets_one_message(dmacal, saved, options, words):
    outcome = dmacal("beamform", saved(), *options.split(), "--no-track")
    assert outcome.status == 2
    assert words in outcome.err


@pytest.mark.parametrize("users", [(0.02, 0.01), "12", [True], [None], [np.nan], [[1, [2]]]])
def test_what_is_not_a_position_is_refused(twin, users):
    with pytest.raises(InputError):
        beamform(twin.truth, users=users, track=False)


def test_models_that_lack_something(twin):
    with pytest.raises(InputError, match="no radiated field"):
        beamform(without_t(twin.truth), users=[1], track=False)
    with pytest.raises(InputError, match="no coordinates"):
        beamform(replace(twin.truth, positions_m=None), users=[(0, 0.01)], track=False)
    with pytest.raises(InputError, match="no field at position 2"):
        beamform(without_field(twin.truth, [1]), users=[1], nulls=[2], track=False)


def test_a_user_whom_a_null_silences_is_refused(twin):
    network = twin.truth.at()
    twins = replace(twin.truth, networks=(network.with_radiation(network.s[[17, 17]]),), positions_m=None)
    with pytest.raises(InputError, match="Position 1 gets nothing"):
        beamform(twins, users=[1], nulls=[2], track=False)


def test_a_failed_model_is_used_with_a_warning(dmacal, saved):
    outcome = dmacal("beamform", saved(info={"verdict": "failed", "reasons": ["Too few."]}), "--users", 1, "--no-track")
    assert outcome.status == 0
    assert "verdict is failed" in outcome.err
    assert "Too few." in outcome.err


def test_a_broadband_model_needs_its_frequency():
    model = make_twin(feeds=2, elements=6, states=4, grid=(2, 1), frequency_hz=(18e9, 19e9)).truth
    with pytest.raises(InputError, match="--frequency-hz"):
        beamform(model, users=1, track=False)
    beam = beamform(model, users=1, frequency_hz=19e9, track=False)
    assert abs(model.predict(beam.config)[1][0, 1, 0] @ beam.x) ** 2 == pytest.approx(beam.intensity[0])


def test_an_own_objective_may_choose_the_signal_or_need_no_field(twin):
    def first_feed(r, t):
        return abs(t[3, 0]) ** 2, [2, 0, 0]

    beam = beamform(twin.truth, objective=first_feed, restarts=2, track=False)
    assert beam.x.tolist() == [1, 0, 0]
    matched = beamform(without_t(twin.truth), objective=lambda r, t: -abs(r[0, 0]), restarts=2, track=False)
    assert matched.score == pytest.approx(-abs(twin.truth.predict(matched.config)[0][0, 0, 0, 0]))
    assert (len(matched.x), matched.reflection_db) == (0, None)
    with pytest.raises(InputError, match="feed signal of 3"):
        beamform(twin.truth, objective=lambda r, t: (1.0, [1, 0]), restarts=1, track=False)


def test_a_codebook_is_the_single_beams_however_it_is_batched(ray, twin, monkeypatch):
    singles = [beamform(twin.truth, users=[user], nulls=[3], restarts=2, track=False) for user in (1, 2, 4, 5, 6)]
    for size in (2, 8):
        monkeypatch.setattr(codebook, "_BATCH", size)
        book = make_codebook(twin.truth, nulls=[3], restarts=2, track=False)
        assert book.users == [beam.users for beam in singles]
        np.testing.assert_array_equal(book.config, [beam.config for beam in singles])
        np.testing.assert_array_equal(book.x, [beam.x for beam in singles])


def test_an_objective_in_a_file_reaches_the_workers(ray, dmacal, saved, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text("import numpy as np\ndef power(r, t):\n    return np.vdot(t, t).real\n")
    (tmp_path / "broken.py").write_text("def power(r, t):\n    return t[9]\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(codebook, "_BATCH", 3)
    words = ("beamform", saved(), "--all", "--restarts", 2, "--search", "descent", "--no-track", "--json")
    assert dmacal(*words, "--objective", "mine:power").json["config"] == dmacal(*words).json["config"]
    assert "power raised IndexError" in dmacal(*words, "--objective", "broken.py:power").json["error"]


def test_pairs_give_one_row_each_in_both_files(dmacal, saved, tmp_path, records):
    (tmp_path / "pairs.csv").write_text("user_1,user_2\n6,1\n2,3\n6,1\n")
    words = ("beamform", saved(info={"resolved": "models:/m/3"}), "--pairs", tmp_path / "pairs.csv", "--json", "--out")
    answer = dmacal(*words, tmp_path / "book").json
    table = pq.read_table(answer["parquet"])
    assert answer["users"] == [[6, 1], [2, 3], [6, 1]]
    assert all(table[name].to_pylist() == answer[name] for name in ("users", "config", "x", "intensity"))
    with (tmp_path / "book.csv").open() as file:
        row = list(csv.DictReader(file))[1]
    assert (row["user_2"], float(row["x3_im"])) == ("3", answer["x"][1][2][1])
    assert read_configs(answer["csv"], elements=14).tolist() == answer["config"]
    assert [path.name for path in records[0].artifacts] == ["book.parquet", "book.csv"]
    assert records[0].params["resolved"] == json.loads(table.schema.metadata[b"dmacal"])["resolved"] == "models:/m/3"

    assert "exists already" in dmacal(*words, tmp_path / "book").err
    assert "pairs.csv is an input of this command" in dmacal(*words, tmp_path / "pairs", "--force").err
    (tmp_path / "pairs.csv").write_text("user_1,user_2\n6,1\n2,7\n")
    assert "pairs.csv, line 3: A user's position number is 7" in dmacal(*words, tmp_path / "other").err


def test_a_codebook_passes_over_positions_that_were_never_scanned(dmacal, saved, twin):
    outcome = dmacal("beamform", saved(model=without_field(twin.truth, [0, 4])), "--all", "--no-track")
    assert "no field at position 1, 5" in outcome.err
    assert [line.split()[0] for line in outcome.out.splitlines()[1:6]] == ["2", "3", "4", "6", "4"]


def test_a_reflection_above_the_fed_power_gets_a_note(twin):
    network = twin.truth.at()
    amplified = replace(network, s=network.s * np.r_[[10] * 3, np.ones(20)][:, None])
    usual, loud = (beamform(replace(twin.truth, networks=(one,)), users=1, track=False) for one in (network, amplified))
    assert (usual.notes, loud.reflection_db > 0) == ((), True)
    assert "exceeds the fed power" in loud.notes[0]


def test_a_line_of_elements_is_drawn_as_a_line(twin):
    model = replace(twin.truth, elements_m=np.outer(np.arange(14), [0.008, 0, 0]))
    panel = beam_figure(model, beamform(model, users=1, track=False)).axes[0]
    np.testing.assert_allclose(panel.collections[0].get_offsets(), np.outer(np.arange(14), [8, 0]))
