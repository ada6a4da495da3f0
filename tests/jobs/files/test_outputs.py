"""Not even --force costs a command's inputs, or anybody's measurements."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from dmacal.core.base.files import atomic_write
from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.formats.folder.store import write_folder
from dmacal.core.formats.model_file import save_model
from dmacal.jobs.ablation.folder import open_study


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, twin, fast_data):
    monkeypatch.chdir(tmp_path)
    write_folder(fast_data, "lab")
    write_exchange(fast_data, "simulated.npz")
    write_exchange(replace(fast_data, simulated=False), "measured.npz")
    save_model(twin.truth, "model.npz")
    (tmp_path / "design.s2p").write_text("# GHz S RI R 50\n1 .1 0 .2 0 .2 0 .4 0\n")


@pytest.mark.parametrize(
    "command",
    [
        "init --out measured.npz",
        "simulate --out lab/manifest.json",
        "simulate --touchstone design.s2p --feed-ports 1 --loads 1,-1 --out design.s2p",
        "fit lab --out lab/sweeps-00001.arrows",
        "refresh model.npz simulated.npz --out simulated.npz",
        "predict model.npz simulated.npz --out measured.npz",
        "predict model.npz simulated.npz --out lab/sweeps-00001.arrows",
        "terminate model.npz --open 2 --out simulated.npz",
        "export lab --out measured.npz",
        "export model.npz --out measured.npz",
        "report simulated.npz --model model.npz --out lab/manifest.json",
    ],
)
def test_force_loses_nothing(dmacal, tmp_path, command):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before, outcome = contents(), dmacal(*command.split(), "--force")
    assert outcome.status == 2
    assert f"{command.split()[-1]} " in outcome.err
    assert "Choose another name to write" in outcome.err
    assert contents() == before


def test_force_replaces_an_earlier_prediction_or_export(dmacal):
    words = "predict", "model.npz", "measured.npz", "--out", "predicted.npz", "--no-track"
    assert [dmacal(*words).status, dmacal(*words).status, dmacal(*words, "--force").status] == [0, 2, 0]
    shutil.copy("measured.npz", "exported.npz")
    assert dmacal("export", "measured.npz", "--out", "exported.npz", "--force").status == 0


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("raw.mat", "export model.npz --out raw.mat"),
        ("raw.mat", "terminate model.npz --open 2 --out raw.mat"),
        ("raw.parquet", "export lab --out raw.parquet"),
        ("raw.s23p", "export model.npz --out raw.snp"),
        ("raw.npz", "export lab --out raw.npz"),
        ("raw.csv", "init --out raw.csv"),
        ("raw.mat", "fit lab --out raw.mat --no-track"),
        ("raw.parquet", "beamform model.npz --users 1 --out raw --no-track"),
        ("raw.csv", "beamform model.npz --users 1 --out raw --no-track"),
        ("raw.npz", "predict model.npz simulated.npz --out raw.npz --no-track"),
    ],
)
def test_force_sets_aside_whatever_might_be_measurements(dmacal, tmp_path, name, command):
    kept = tmp_path / name.replace(".", ".old1.")
    (tmp_path / name).write_text("a day at the bench")
    outcome = dmacal(*command.split(), "--force")
    assert outcome.status == 0
    assert kept.read_text() == "a day at the bench"
    assert f"{name} was written. The file that had that name is kept as {kept.name}." in outcome.err


def test_a_picture_is_kept(dmacal, tmp_path):
    Figure().savefig("map.png")
    screenshot = (tmp_path / "map.png").read_bytes()
    assert dmacal(*["beamform", "model.npz", "--users", 1, "--figure", "map.png", "--force", "--no-track"]).status == 0
    assert [path.read_bytes() for path in tmp_path.glob("map.old*")] == [screenshot]


def test_only_the_same_file_or_a_running_record_leaves_no_copy(tmp_path):
    for content, keep_old in ((b"1", True), (b"1", True), (b"2", False), (b"3", True)):
        with atomic_write("a.txt", keep_old=keep_old) as file:
            file.write(content)
    assert {path.name: path.read_bytes() for path in tmp_path.glob("a.*")} == {"a.txt": b"3", "a.old1.txt": b"2"}


def test_a_new_study_deletes_only_what_a_study_made(tmp_path, twin):
    (models := tmp_path / "phase1").mkdir()
    shutil.copy("measured.npz", measured := models / "day2-seed0-feeds3-random500.npz")
    save_model(twin.truth, models / "lm-seed0-feeds3-random500.npz")
    Figure().savefig("ablation.png")
    with open_study(tmp_path, {}, force=True):
        assert list(models.iterdir()) == [measured]
        assert (tmp_path / "ablation.old1.png").exists()


@pytest.mark.parametrize("suffix", ["npz", "mat", "parquet"])
def test_one_exported_measurement_never_costs_another(dmacal, tmp_path, fast_data, suffix):
    for number in (1, 2):
        write_exchange(replace(fast_data, simulated=False, r=fast_data.r / number), f"{number}.npz")
    dmacal("export", "1.npz", "--out", f"a.{suffix}")
    first = (tmp_path / f"a.{suffix}").read_bytes()
    assert dmacal("export", "2.npz", "--out", f"a.{suffix}", "--force").status == 0
    assert (tmp_path / f"a.old1.{suffix}").read_bytes() == first


@pytest.mark.parametrize("beside_sweeps", [False, True])
def test_readings_added_to_an_exports_table_are_kept(dmacal, tmp_path, fast_data, beside_sweeps):
    write_exchange(fast_data.select(np.arange(len(fast_data.configs)) < 2), "two.npz")
    words, table = ("export", "two.npz", "--out", "files", "--force"), tmp_path / "files" / "configs.csv"
    table.parent.mkdir()
    if beside_sweeps:
        assert [dmacal(*words).status, dmacal(*words).status] == [0, 0]
        assert (tmp_path / "files.old1" / "cfg1.s3p").read_bytes() == (tmp_path / "files" / "cfg1.s3p").read_bytes()
    table.write_text(readings := "file,config,role,power_dbm\ncfg1.s3p,0101,random,-31.2\n")
    assert dmacal(*words).status == 2
    assert table.read_text() == readings


def test_a_table_without_its_sweeps_is_set_aside(dmacal, tmp_path, fast_data):
    write_exchange(fast_data.select(np.arange(len(fast_data.configs)) < 2), "two.npz")
    (tmp_path / "files").mkdir()
    (tmp_path / "files" / "configs.csv").write_text(key := "file,config,role\nmonday.s3p,0101,random\n")
    assert dmacal("export", "two.npz", "--out", "files", "--force").status == 0
    assert (tmp_path / "files.old1" / "configs.csv").read_text() == key


def test_a_prediction_whose_values_were_edited_is_kept(dmacal):
    words = "predict", "model.npz", "measured.npz", "--out", "p.npz", "--no-track", "--force"
    dmacal(*words)
    arrays = dict(np.load("p.npz"))
    np.savez("p.npz", **arrays | {"R": 2 * arrays["R"]})
    assert dmacal(*words).status == 0
    assert np.array_equal(np.load("p.old1.npz")["R"], 2 * arrays["R"])
