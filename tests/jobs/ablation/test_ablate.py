import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from filelock import FileLock

from dmacal.core.base.errors import InputError
from dmacal.core.data.measurements import distinct
from dmacal.core.estimate.subsets import make_study
from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs.ablation import ablate as ablation
from dmacal.jobs.ablation import grid as grids
from dmacal.jobs.ablation.ablate import ablate
from dmacal.jobs.ablation.folder import StudyFolder
from dmacal.jobs.ablation.grid import Fit, make_grid
from dmacal.jobs.figures.ablation import ablation_figure
from dmacal.jobs.tracking import records as tracking

SAMPLE = Path(__file__).parents[2] / "samples" / "ablation-v1"
QUICK = {"method": "uncoupled", "track": False}


def randoms(configs):
    return set(map(bytes, configs[configs.sum(axis=1) > 1]))


@pytest.fixture
def calls(monkeypatch):
    """Runs the tasks in this process, draws nothing, and lists the fits made."""
    made = []

    def in_turn(function, shared, items, **options):
        for index, item in enumerate(items):
            try:
                yield index, function(shared, item)
            except Exception as error:
                yield index, error

    def noting(name, real):
        return lambda data, *arguments, **options: made.append((name, data.feeds)) or real(data, *arguments, **options)

    monkeypatch.setattr(ablation, "map_tasks", in_turn)
    monkeypatch.setattr(ablation, "_draw", lambda folder: None)
    for name, step in (("phase1", "fit_coupling"), ("phase2", "_radiating")):
        monkeypatch.setattr(grids, step, noting(name, getattr(grids, step)))
    return made


@pytest.mark.parametrize("plan", ["paper_data", "fast_data"])
def test_a_cell_sees_what_it_says_and_lies_within_larger_ones(request, plan):
    study = make_study(request.getfixturevalue(plan), None)
    small, large, other = (study.for_phase1(feeds=2, random=n, seed=seed) for n, seed in [(20, 0), (50, 0), (20, 1)])
    assert (small.feeds, len(small.t), len(randoms(small.configs))) == (2, 0, 30)
    assert len(distinct(small.configs)[0]) == 30 + 15
    assert randoms(small.configs) < randoms(large.configs)
    assert randoms(small.configs) != randoms(other.configs)
    scanned = study.for_phase2(feeds=2, random=20, scans=5, seed=0)
    assert [len(randoms(scanned.configs[scanned.t_row[scanned.t_position == g]])) for g in range(6)] == [5] * 6
    assert not randoms(study.test.configs) & randoms(study.training.configs)


def test_curves_vary_one_axis_at_a_time(paper_data):
    study, rest = make_study(paper_data, None), {"method": ["lm"], "seeds": [0]}
    grid = make_grid(study, feeds=[1, 3], random=[20, 90], scans=[4, 9], curves=True, **rest)
    assert grid == {Fit("lm", 0, 3, 90): [9, 4], Fit("lm", 0, 3, 20): [9], Fit("lm", 0, 1, 90): [9]}
    default = make_grid(study, feeds=[], random=[], scans=[], curves=False, **rest)
    assert len(default) == 3 + 6
    assert default[Fit("lm", 0, 3, study.random - 10)][0] == 20


def test_the_command_gives_a_table_curves_and_nested_runs(ray, dmacal, twin, paper_data, tmp_path, monkeypatch):
    records = []
    monkeypatch.setattr(tracking, "prepare", lambda: None)
    monkeypatch.setattr(tracking, "log", lambda record: records.append(record) or tracking.Logged("run", None))
    write_exchange(paper_data.for_training(), tmp_path / "lab.npz")
    write_exchange(twin.unseen(), tmp_path / "unseen.npz")
    words = ["--feeds", "2,3", "--random", "150", "--scans", "1,20", "--method", "lm,uncoupled", "--json"]
    outcome = dmacal(
        "ablate", tmp_path / "lab.npz", "--test", tmp_path / "unseen.npz", "--out", tmp_path / "out", *words
    )
    assert (outcome.status, outcome.json["cells"], outcome.json["run_id"]) == (0, 8, "run")
    rows = pq.read_table(tmp_path / "out" / "ablation.parquet").to_pylist()
    assert rows == outcome.json["rows"]
    cells = {(row["method"], row["feeds"], row["scans"]): row for row in rows}
    assert cells["lm", 3, 20]["zeta_r_db"] == cells["lm", 3, 1]["zeta_r_db"] > 50
    assert cells["lm", 3, 20]["zeta_t_db"] > 42 > 20 > cells["uncoupled", 3, 20]["zeta_t_db"]
    assert (tmp_path / "out" / "ablation.png").read_bytes().startswith(b"\x89PNG")
    assert [child.metrics["zeta_t_db"] for child in records[0].children] == [row["zeta_t_db"] for row in rows]
    assert all(child.history for child in records[0].children)


def test_a_rerun_computes_only_what_is_missing(calls, paper_data, tmp_path):
    ablate(paper_data, out=tmp_path, feeds=[3], scans=[4, 8], **QUICK)
    assert calls == [("phase1", 3), ("phase2", 3), ("phase2", 3)]
    calls.clear()
    result = ablate(paper_data, out=tmp_path, feeds=[2, 3], scans=[8, 12], **QUICK)
    assert calls == [("phase2", 3), ("phase1", 2), ("phase2", 2), ("phase2", 2)]
    assert (result.cells, result.computed, result.reused, pq.read_table(result.table).num_rows) == (4, 3, 1, 5)
    assert ablate(paper_data, out=tmp_path, feeds=[2, 3], scans=[8, 12], **QUICK).computed == 0
    assert ablate(paper_data, out=tmp_path / "new", feeds=[2, 3], scans=[8, 12], **QUICK).rows == result.rows


def test_failed_cells_are_recorded_and_tried_again(calls, dmacal, paper_data, tmp_path, monkeypatch):
    def failing(real, condition):
        return lambda data, *arguments, **options: 1 / 0 if condition(data) else real(data, *arguments, **options)

    monkeypatch.setattr(ablation, "load_data", lambda _: paper_data)
    words = [
        "ablate",
        "lab",
        "--out",
        tmp_path,
        "--feeds",
        "1,3",
        "--scans",
        "1,8",
        "--method",
        "uncoupled",
        "--no-track",
    ]
    with monkeypatch.context() as patch:
        patch.setattr(grids, "fit_coupling", failing(grids.fit_coupling, lambda data: data.feeds == 1))
        patch.setattr(grids, "_radiating", failing(grids._radiating, lambda data: len(data.t) == 6 * 16))
        outcome = dmacal(*words)
    assert outcome.status == 1
    assert "3 of 4 cells failed: ZeroDivisionError" in outcome.err
    assert pq.read_table(tmp_path / "ablation.parquet")["error"].is_null().to_pylist() == [False, False, False, True]
    again = dmacal(*words, "--json")
    assert (again.status, again.json["computed"], again.json["failed"]) == (0, 3, 0)


def test_another_study_in_the_folder_is_refused_unless_forced(calls, twin, paper_data, fast_data, tmp_path):
    first = ablate(paper_data, out=tmp_path, feeds=[3], scans=[4], **QUICK)
    before = first.table.read_bytes()
    changes = [(fast_data, {}, "other data"), (paper_data, {"test": twin.unseen()}, "other test")]
    for data, options, cause in [*changes, (paper_data, {"restarts": 2}, "--restarts")]:
        with pytest.raises(InputError, match=cause):
            ablate(data, out=tmp_path, feeds=[3], **options, **QUICK)
    with FileLock(tmp_path / ".ablation.lock"), pytest.raises(InputError, match="Another"):
        ablate(paper_data, out=tmp_path, feeds=[3], **QUICK)
    assert first.table.read_bytes() == before
    first.table.write_bytes(before[:100])
    with pytest.raises(InputError, match="damaged"):
        ablate(paper_data, out=tmp_path, feeds=[3], **QUICK)
    ablate(fast_data, out=tmp_path, feeds=[2], force=True, **QUICK)
    assert len(pq.read_table(first.table)) == len(list((tmp_path / "phase1").iterdir())) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"feeds": [4]}, "has 3 feeds"),
        ({"random": [0]}, "--random has 0"),
        ({"scans": [21]}, "20 at a position"),
        ({"method": "newton"}, "no method"),
        ({"seeds": [-1]}, "--seeds"),
    ],
)
def test_an_impossible_grid_is_refused_before_any_work(paper_data, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        ablate(paper_data, out=tmp_path / "out", **(QUICK | options))
    assert not (tmp_path / "out").exists()


def test_test_data_must_be_unseen_and_of_the_same_antenna(paper_data):
    training = paper_data.for_training()
    unmonitored = training.select(training.roles != "monitor")
    for test, cause in [
        (None, "no test sweeps"),
        (unmonitored, "seen"),
        (training.select_feeds(np.arange(2)), "2 feeds"),
    ]:
        with pytest.raises(InputError, match=cause):
            make_study(training, test)


def test_broadband_multi_bit_data_without_a_probe(calls, tmp_path):
    twin = make_twin(feeds=2, elements=5, states=4, grid=(1, 1), frequency_hz=(18.9e9, 19e9))
    data = replace(twin.measure(make_plan("fast", feeds=2, elements=5, positions=0, states=4, random=60)), positions=0)
    with pytest.raises(InputError, match="--frequency-hz"):
        ablate(data, out=tmp_path, **QUICK)
    with pytest.raises(InputError, match="4 states"):
        ablate(data, out=tmp_path, method="adam", frequency_hz=19e9, track=False)
    result = ablate(data, out=tmp_path, frequency_hz=19e9, **QUICK)
    assert result.failed == 0
    assert {(row["scans"], row["zeta_t_db"]) for row in result.rows} == {(0, None)}
    assert len(ablation_figure(pq.read_table(result.table)).axes) == 2


def test_each_curve_is_the_median_at_the_other_axes_largest():
    rows = [
        {"method": "lm", "feeds": f, "random": r, "scans": s, "error": None}
        | {"zeta_r_db": f + r + offset, "zeta_t_db": f + r + s + offset}
        for f in (1, 2) for r in (10, 20) for s in (100, 200) for offset in (-1, 0, 5)
    ]  # fmt: skip
    curves = [axes.lines[0].get_xydata().tolist() for axes in ablation_figure(pa.Table.from_pylist(rows)).axes]
    assert curves == [[[1, 221], [2, 222]], [[10, 12], [20, 22]], [[100, 122], [200, 222]]]


def test_a_study_of_format_1_opens(tmp_path):
    shutil.copytree(SAMPLE, tmp_path / "study")
    folder = StudyFolder(tmp_path / "study", {"data_sha256": "sample", "test_sha256": "sample", "restarts": 1})
    folder.resume()
    assert folder.row(Fit("lm", 0, 3, 150), 20)["zeta_t_db"] == 47.5
    assert folder.row(Fit("lm", 0, 1, 150), 20)["error"] == "The fit diverged."


def test_the_reference_need_not_be_all_0(calls, paper_data, tmp_path):
    renamed = replace(paper_data, configs=paper_data.configs ^ np.uint8([1, 0] * 7))
    plain, other = (ablate(data, out=tmp_path / str(id(data)), feeds=[3], **QUICK) for data in (paper_data, renamed))
    assert (other.rows, other.failed) == (plain.rows, 0)


@pytest.mark.parametrize("aperture_m", [None, (0.1,)])
def test_a_study_says_that_it_does_without_the_aperture(fast_data, aperture_m, calls, tmp_path, capsys):
    ablate(replace(fast_data, aperture_m=aperture_m), out=tmp_path, feeds=[2], **QUICK)
    assert ("`fit` also uses the aperture" in capsys.readouterr().err) == bool(aperture_m)
