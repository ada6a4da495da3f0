"""Tables of pairs, tables of beams, and the experiment's record."""

import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from dmacal.core.base.errors import InputError
from dmacal.core.beamform.beam import find_beam
from dmacal.core.beamform.files.beam_table import read_beam, table_paths, write_beams
from dmacal.core.beamform.files.focusing_file import read_experiment, save_experiment
from dmacal.core.beamform.files.pairs import read_pairs
from dmacal.core.beamform.options import BeamOptions
from dmacal.core.beamform.request import make_request
from dmacal.core.formats.model_file import save_model

SAMPLES = Path(__file__).parents[2] / "samples"


def pairs_in(tmp_path, text):
    (tmp_path / "pairs.csv").write_text(text, encoding="utf-8")
    return read_pairs(tmp_path / "pairs.csv")[0]


@pytest.mark.parametrize(
    "text",
    [
        "5,2\n3,6\n",
        "5 2\r\n\r\n3 6",
        "\ufeffUser 1;User 2\n5;2\n3;6\n",
        "# pairs\n5.0e0\t2.0\n3\t6\n",
        ",user_1,user_2\n0,5,2\n1,3,6\n",
        "id,a,b,note\n1,5,2,near\n2,3,6,far\n",
        "pair,pos_a,pos_b,distance\n1,5,2,3\n2,3,6,4\n",
    ],
)
def test_ordinary_tables_of_pairs(tmp_path, text):
    assert [row.users for row in pairs_in(tmp_path, text)] == [[5, 2], [3, 6]]


def test_metres_nulls_and_a_third_user(tmp_path):
    assert pairs_in(tmp_path, "y1_m;x1_m;x2_m;y2_m\n0,01;-0,02;0;1\n")[0].users == [[-0.02, 0.01], [0, 1]]
    rows = pairs_in(tmp_path, "user_1,user_2,user_3,null\n1,2,,4\n1,2,3,\n")
    assert [(row.users, row.nulls) for row in rows] == [([1, 2], [4]), ([1, 2, 3], [])]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,5,2\n2,3,6\n", "3 columns and no header"),
        ("user,position\n1,5\n2,3\n", "not clear"),
        ("user_1,partner\n1,5\n2,3\n", "not clear"),
        ("x1_mm,y1_mm\n20,10\n", "not clear"),
        ("user_1,user_2\n1,2\n3,\n", "line 3 lacks a user"),
        ("user_1,user_2\n1,2\n1,2\n3,far\n", "line 4 has 'far'"),
        ("0.02,0.04\n", "line 1: 0.02 is not a position's number"),
        ("1,nan\n", "nan is not a position's number"),
        ("user_1,user_2\n", "no rows"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=rf"pairs\.csv.*{words}"):
        pairs_in(tmp_path, text)


def test_a_table_of_beams_keeps_the_layout_of_version_1(twin, tmp_path):
    paths = table_paths(tmp_path / "beams.csv", force=False)
    write_beams([find_beam(twin.truth.at(), make_request(twin.truth, BeamOptions([1, 6], nulls=[3])))], paths, {})
    old, new = pq.read_table(SAMPLES / "beams-v1.parquet"), pq.read_table(paths[0])
    assert json.loads(old.schema.metadata[b"dmacal"])["version"] == 1
    assert all(new.schema.field(field.name).type == field.type for field in old.schema)
    assert new["config"] == old["config"]


def test_stored_tables_of_beams_open():
    old = read_beam(SAMPLES / "beams-v1.parquet", None)
    assert (old.users, old.nulls, old.x.shape) == ((1, 6), (3,), (3,))
    new = read_beam(SAMPLES / "beams-v2.parquet", None, precoder=True)
    assert (new.users, new.x.shape, new.settings["band_hz"]) == ((1, 2), (2, 3, 2), [18e9, 19e9])
    np.testing.assert_allclose(np.linalg.norm(new.x, axis=(1, 2)), 1)
    with pytest.raises(InputError, match="has a precoder"):
        read_beam(SAMPLES / "beams-v2.parquet", None)


def test_a_focusing_record_of_version_1_opens_and_saves_unchanged(tmp_path):
    experiment = read_experiment(SAMPLES / "focusing-v1.npz")
    assert [case.optimised_with for case in experiment.cases] == ["coupled", "uncoupled"] * 2
    first = experiment.cases[0]
    assert first.intensity("measured")[first.users] == pytest.approx(first.intensity("coupled")[first.users], rel=0.02)
    save_experiment(experiment, tmp_path / "again.npz")
    with np.load(SAMPLES / "focusing-v1.npz") as old, np.load(tmp_path / "again.npz") as new:
        for name in old:
            np.testing.assert_array_equal(new[name], old[name])


def test_other_files_are_not_taken_for_a_focusing_record(twin, tmp_path):
    save_model(twin.truth, tmp_path / "model.npz")
    np.savez(tmp_path / "newer.npz", header=json.dumps({"format": "dmacal-focusing", "version": 2}))
    with pytest.raises(InputError, match="not a focusing record"):
        read_experiment(tmp_path / "model.npz")
    with pytest.raises(InputError, match="Upgrade"):
        read_experiment(tmp_path / "newer.npz")
