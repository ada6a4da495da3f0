import json
import re
import sys

import pytest

from dmacal.core.base.errors import InputError
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import acquire, apply, fit, load_model, report, run, status
from dmacal.jobs.bench.simulate import simulated_rig


def undated(page):
    return re.sub(r"\d\d:\d\d UTC", "", page.read_text()).splitlines()


def test_the_main_job_on_the_reference_antenna(dmacal, ray, tmp_path):
    outcome = dmacal("run", "--out", tmp_path / "demo", "--name", "reference", "--json")
    result = outcome.json
    assert (outcome.status, result["verdict"], result["simulated"], result["sweeps"]) == (0, "good", True, 2910)
    assert result["zeta_r_db"] >= 52
    assert result["zeta_t_db"] >= 42
    assert result["expected_zeta_r_db"] > result["zeta_r_db"]  # which has the test sweeps' noise in it
    assert result["expected_zeta_t_db"] > result["zeta_t_db"]
    assert (result["suspect_elements"], result["rejected_rows"]) == ([], [])
    assert load_model(result["registered"]).info["data"] == load_model(result["model"]).info["data"]
    for case in result["focusing"]["cases"]:
        assert case["measured"] == pytest.approx(case["predicted_coupled"], rel=0.023)  # 0.1 dB
    assert min(result["focusing"]["gain_db"]) > 1
    assert result["focusing"]["measured_positions"] == 121
    assert "simulated" in (tmp_path / "demo/report.html").read_text().lower()
    assert json.loads((tmp_path / "demo/run.json").read_text()) == result
    again = dmacal("run", "--out", tmp_path / "demo")
    assert again.status == 2
    assert "finished run" in again.err


def test_a_run_goes_on_from_stored_sweeps_and_keeps_what_it_finds(ray, tmp_path):
    twin = make_twin(feeds=3, elements=10, states=4, grid=(2, 2))
    with simulated_rig(twin, tmp_path / "rig.toml"):
        acquire(tmp_path / "rig.toml", out=tmp_path / "lab", plan="guided")
        (tmp_path / "lab/model.npz").write_text("mine")
        (tmp_path / "lab/report.html").write_text("my page")
        result = run(tmp_path / "rig.toml", out=tmp_path / "lab", plan="guided", track=False)
    assert result.zeta_r_db > 51.8
    assert result.zeta_t_db > 40
    alone = report(tmp_path / "lab", out=tmp_path / "alone.html", track=False).report
    assert undated(result.report) == undated(alone)
    assert (tmp_path / "lab/model-1.npz").read_text() == "mine"
    assert (tmp_path / "lab/report-1.html").read_text() == "my page"


def test_a_failed_run_without_a_probe_still_reports_and_fits_with_rf_off_and_the_folder_locked(
    dmacal, ray, tmp_path, monkeypatch
):
    module, radiating = sys.modules[run.__module__], []

    def watched(*given, **named):
        radiating.append(sim.rf_on)
        assert status(tmp_path / "lab").state == "fitting"
        with pytest.raises(InputError, match="Another process"):
            acquire(tmp_path / "rig.toml", out=tmp_path / "lab", force=True)
        return fit(*given, **named)

    monkeypatch.setattr(module, "fit", watched)
    with simulated_rig(make_twin(feeds=3, elements=20, grid=(0, 0)), tmp_path / "rig.toml") as sim:
        outcome = dmacal("run", tmp_path / "rig.toml", "--out", tmp_path / "lab", "--random", 15, "--no-track")
    assert (outcome.status, radiating, status(tmp_path / "lab").state) == (1, [False], "complete")
    assert "too few configurations" in outcome.out
    assert "too few configurations" in (tmp_path / "lab/report.html").read_text()


def test_the_main_job_behind_a_switch_whose_paths_have_errors(ray, tmp_path):
    twin = make_twin(feeds=3, elements=8, grid=(2, 1))
    with simulated_rig(twin, tmp_path / "rig.toml", analyser="ena", switch="scpi", path_errors=True):
        result = run(tmp_path / "rig.toml", out=tmp_path / "lab", random=40, tests=15, track=False)
        applied = apply(result.model, tmp_path / "rig.toml", users=[1], track=False)
    assert not applied.stale
    assert result.zeta_r_db >= 47
    assert result.zeta_t_db >= 44
    for case in result.focusing.cases:
        assert case.measured == pytest.approx(case.predicted_coupled, rel=0.05)


def test_the_main_job_on_transmission_alone_and_its_beam_on_the_same_bench(dmacal, ray, tmp_path):
    result = dmacal("run", "--bench", "surface", "--random", 2500, "--out", tmp_path, "--no-track", "--json").json
    assert result["zeta_r_db"] is None
    assert result["zeta_t_db"] >= 40
    applied = dmacal("apply", tmp_path / "model.npz", "--no-track")
    assert "The model holds: it predicts T to" in applied.out
    assert "latched on the simulated bench" in applied.out


def test_the_main_job_on_a_turntable_ends_in_a_measured_polar_pattern(dmacal, ray, tmp_path):
    result = dmacal("run", "--bench", "turntable", "--out", tmp_path, "--no-track", "--json").json
    assert (result["verdict"], result["focusing"]["measured_positions"]) == ("good", 72)
    assert result["zeta_t_db"] >= 35
    for case in result["focusing"]["cases"]:
        assert case["measured"] == pytest.approx(case["predicted_coupled"], rel=0.023)  # 0.1 dB
    assert load_model(result["model"]).angles_deg[[0, -1]].tolist() == [[-180, 0], [175, 0]]
    assert "Peak azimuth" in (tmp_path / "report.html").read_text()


def test_the_main_job_on_a_meter_that_rounds_to_whole_decibels(ray, tmp_path):
    twin = make_twin(feeds=1, elements=7, grid=(1, 1))
    with simulated_rig(twin, tmp_path / "rig.toml", analyser="meter", stage=None) as sim:
        sim.analyser.decimals = 0
        result = run(tmp_path / "rig.toml", out=tmp_path / "lab", random=200, tests=40, track=False)
    assert 10 < result.zeta_t_db < 40
    assert load_model(result.model).info["verdict"] == result.verdict != "failed"
    assert abs(result.focusing.cases[0].error_db) < 1.5


@pytest.mark.parametrize(
    ("states", "instruments", "options", "message"),
    [
        (4, {}, {"method": "adam"}, "4 states"),
        (64, {}, {}, "at most 32"),
        (2, {}, {"restarts": 0}, "--restarts"),
        (2, {}, {"random": 0, "scans": 0}, "no random configurations"),
        (2, {"switch": "scpi"}, {"method": "adam"}, "needs the whole of R"),
        (2, {"reflection": False}, {"method": "adam"}, "has no R"),
        (2, {}, {"bench": "power"}, "Give one of them"),
    ],
)
def test_what_the_fit_would_refuse_is_refused_before_measuring(tmp_path, states, instruments, options, message):
    twin = make_twin(feeds=2, elements=4, states=states, grid=(1, 1))
    with simulated_rig(twin, tmp_path / "rig.toml", **instruments) as sim:
        with pytest.raises(InputError, match=message):
            run(tmp_path / "rig.toml", out=tmp_path / "lab", track=False, **options)
        assert sim.busy_s == 0
