from dataclasses import replace
from pathlib import Path
from urllib.request import url2pathname

import numpy as np
import pytest

from dmacal.core.base.errors import InputError
from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.simulate.changes import retuned
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs.calibrate.promote import promote
from dmacal.jobs.files.loading import load_model
from dmacal.jobs.tracking.models import fetch_model, list_models, rollback
from dmacal.jobs.tracking.records import Record, log


def champion(name):
    return fetch_model(f"models:/{name}@champion").info["resolved"]


def folder_of(client, name):
    return Path(url2pathname(client.get_model_version(name, "1").source.removeprefix("file://")))


def test_versions_carry_their_accuracies_and_come_back_unchanged(register, name, twin, dmacal):
    assert register(method="lm", simulated=True).model_uri == f"models:/{name}/1"
    register(verdict="limited", zeta_r_db=31.25, zeta_t_db=None)
    model = load_model(f"models:/{name}/1")
    assert np.array_equal(model.at().s, twin.truth.at().s)
    assert fetch_model(f"models:/{name}/latest").info["resolved"] == f"models:/{name}/2"
    listed = dmacal("models", "list", name, "--json").json["versions"]
    assert [(row["version"], row["verdict"], row["zeta_r_db"], row["zeta_t_db"]) for row in listed] == [
        (1, "good", 50, 40),
        (2, "limited", 31.25, None),
    ]
    rows = [line.split() for line in dmacal("models", "list").out.splitlines() if name in line]
    assert rows[0][:8] == [name, "1", "-", "good", "50.0", "40.0", "lm", "simulated"]


def test_a_failed_model_is_logged_but_not_registered(register, name):
    logged = register(verdict="failed")
    assert logged.run_id
    assert logged.model_uri is None
    with pytest.raises(InputError, match="no model named"):
        list_models(name)


@pytest.mark.parametrize(
    ("info", "objection"),
    [
        ({"zeta_r_db": 49.9}, "ζ_R is 49.90 dB, worse than 50.00"),
        ({"zeta_r_db": 60, "zeta_t_db": 30}, "ζ_T is 30.00 dB, worse than 40.00"),
        ({"zeta_t_db": None}, "ζ_T is unknown"),
        ({"verdict": "limited", "zeta_r_db": 60}, "verdict is limited"),
        ({"simulated": True}, "simulated data"),
        ({"model": make_twin(feeds=2, elements=4, grid=(1, 1)).truth}, "another antenna"),
        ({"model": replace(make_twin(feeds=3, elements=14, grid=(1, 1)).truth, phase=False)}, "no phase"),
    ],
)
def test_a_worse_version_needs_force(info, objection, register, name, dmacal):
    register()
    register(**info)
    promote(name, 1)
    refused = dmacal("models", "promote", name, 2)
    assert (refused.status, champion(name)) == (2, f"models:/{name}/1")
    assert objection in refused.err
    assert dmacal("models", "promote", name, 2, "--force", "--json").json == {
        "name": name,
        "champion": 2,
        "replaced": 1,
    }
    assert champion(name) == f"models:/{name}/2"


def test_a_version_marked_failed_is_refused_even_as_the_first(register, name, client):
    register()
    client.set_model_version_tag(name, "1", "verdict", "failed")
    with pytest.raises(InputError, match="verdict is failed"):
        promote(name, 1)


def test_rollback_retraces_the_promotions(register, name, dmacal, client):
    for version in (1, 2, 3, 4):
        register(zeta_r_db=50 + version)
        promote(name, version)
    assert promote(name, 4).replaced is None
    client.delete_model_version(name, "2")
    assert dmacal("models", "rollback", name).out == f"models:/{name}@champion is version 3 again.\n"
    assert rollback(name).champion == 1
    assert int(client.get_model_version_by_alias(name, "champion").version) == 1
    with pytest.raises(InputError, match="no earlier champion"):
        rollback(name)


def test_mistakes_are_named(register, name, dmacal):
    register()
    for uri, cause in {
        f"models:/{name}": "Write models:/NAME@ALIAS",
        f"models:/{name}/one": "Write models:/NAME@ALIAS",
        f"models:/{name}x@champion": "no model named",
        f"models:/{name}@champion": "dmacal models promote",
        f"models:/{name}/7": "no version 7",
        f"models:/{name}/0": "no version 0",
    }.items():
        with pytest.raises(InputError, match=cause):
            fetch_model(uri)
    assert "no version 7" in dmacal("models", "promote", name, 7, "--force").err


@pytest.mark.parametrize("command", [["fit", "lab.npz"], ["run"]])
def test_a_name_that_no_uri_could_hold_is_refused_before_the_work(dmacal, command, tmp_path):
    outcome = dmacal(*command, "--out", tmp_path / "out", "--name", "lab/antenna")
    assert outcome.status == 2
    assert "cannot be a model's name" in outcome.err


@pytest.mark.parametrize("odd", ["lab's antenna", 'the "big" one ü 50%'])
def test_a_name_is_only_a_name(odd, model_file):
    assert log(Record("fit", model=model_file(), model_name=odd)).model_uri == f"models:/{odd}/1"
    promote(odd, 1)
    assert champion(odd) == f"models:/{odd}/1"


def test_fetching_runs_no_code_and_names_a_damaged_version(register, name, client, tmp_path):
    uri = register().model_uri
    folder = folder_of(client, name)
    (folder / "served.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert fetch_model(uri).feeds == 3
    assert not (tmp_path / "ran").exists()
    (folder / "artifacts" / "model.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(InputError, match=f"^{uri} is truncated"):
        fetch_model(uri)
    (folder / "artifacts" / "model.npz").unlink()
    with pytest.raises(InputError, match="holds no dmacal model file"):
        fetch_model(uri)


def test_the_package_has_no_pickle_and_never_asks_pip_for_dmacal(register, name, client):
    register()
    folder = folder_of(client, name)
    assert {path.suffix for path in folder.rglob("*")} <= {"", ".py", ".yaml", ".txt", ".npz", ".zip"}
    for file in ("requirements.txt", "conda.yaml"):
        text = (folder / file).read_text()
        assert "numpy==" in text
        assert "dmacal" not in text


def test_a_fresh_model_and_a_stale_one_are_judged_on_the_same_data(register, name, twin, dmacal, tmp_path):
    fresh = replace(twin, truth=retuned(twin.truth, share=0.02))
    write_exchange(fresh.unseen(), tmp_path / "new.npz")
    register(data={"sha256": "old"})
    register(model=fresh.truth, data={"sha256": "new"}, zeta_r_db=45.0)
    register(model=fresh.truth, data={"sha256": "newer"}, zeta_r_db=44.5)
    promote(name, 1)
    assert "Give --data" in dmacal("models", "promote", name, 2).err
    assert dmacal("models", "promote", name, 2, "--data", tmp_path / "new.npz").status == 0
    with pytest.raises(InputError, match=r"new\.npz, its ζ_R is"):
        promote(name, 1, data=tmp_path / "new.npz")
    assert promote(name, 3).replaced == 2  # half a decibel on other data is chance
