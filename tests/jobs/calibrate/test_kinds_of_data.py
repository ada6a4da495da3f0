"""Each kind of bench and of flaw, from measurements to a verdict and a score against the truth."""

from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.base.errors import InputError
from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.flaws import one_way, transmission_only, two_ports_at_a_time, with_port_errors, with_sag
from dmacal.core.simulate.surface import surface_antenna
from dmacal.core.simulate.twin import Twin, make_twin, with_noise
from dmacal.jobs import ablate, beamform, fit, predict, refresh, score


def cavity(feeds, elements, grid=(2, 2), **options):
    return make_twin(feeds=feeds, elements=elements, grid=grid, **options).truth


def measured(truth, *, snr=None, **plan):
    size = {"feeds": truth.feeds, "elements": truth.elements, "positions": truth.positions, "states": truth.states}
    return with_noise(truth, **snr or {}).measure(make_plan(**size, **plan, tests=0))


def same(data):
    return data


def powers(data):
    return transmission_only(data).without_phase()


def lower_triangle(data):
    return replace(data, r=np.where(np.tri(data.feeds, dtype=bool), data.r, np.nan))


def one_feed_unreflected(data):
    r = data.r.copy()
    r[:, :, 1] = r[:, :, :, 1] = np.nan
    return replace(data, r=r)


def true_zetas(result, truth, bench=same):
    found = score(result.fitted, bench(Twin(truth).unseen(80)), track=False)
    return [zeta for zeta in (found.zeta_r_db, found.zeta_t_db) if zeta is not None]


def link(count):
    return {"random": 0, "scans": count}


KINDS = {
    "port errors": (with_port_errors(cavity(3, 12)), same, {}, "ports"),
    "raw ports": (with_port_errors(cavity(3, 12), gain_db=2, phase_deg=100), same, {}, "ports"),
    "raw ports, each pair one way": (
        with_port_errors(cavity(3, 12), gain_db=2),
        lower_triangle,
        {"random": 200},
        "ports",
    ),
    "one way": (one_way(cavity(3, 12)), same, {"random": 150}, "general"),
    "sag": (with_sag(cavity(3, 12), rise=0.2), same, {"random": 200}, "reciprocal"),
    "two ports at a time": (cavity(4, 12), two_ports_at_a_time, {"random": 300}, "reciprocal"),
    "S11 and S21": (cavity(1, 12, (1, 1)), same, link(250), "reciprocal"),
    "a feed without R": (cavity(2, 10), one_feed_unreflected, link(80), "ports"),
    "several antennas": (cavity(3, 12), transmission_only, link(60), "ports"),
    "three states": (cavity(2, 8, states=3), transmission_only, link(80), "ports"),
    "one link": (cavity(1, 14, (1, 1)), transmission_only, link(700), "ports"),
    "power at the probe": (cavity(3, 12), lambda data: data.without_phase(), {"scans": 40}, "reciprocal"),
    "power only": (cavity(1, 10, (1, 1)), powers, link(700), "ports"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_recovered_in_the_form_that_it_needs(kind):
    truth, bench, plan, form = KINDS[kind]
    result = fit(bench(measured(truth, **plan)), track=False)
    assert (result.form, result.rejected_rows) == (form, [])
    assert min(true_zetas(result, truth)) > 45
    assert result.verdict == "good" or "cannot be told" in " ".join(result.reasons)
    assert bool(result.fitted.at().sag is not None) == (kind == "sag")


@pytest.mark.parametrize("kind", ["raw ports", "one way", "several antennas", "one link", "power only"])
@pytest.mark.parametrize("fault", ["shuffled", "few"])
def test_shuffled_labels_and_too_little_data_are_never_good(kind, fault):
    truth, bench, plan, _ = KINDS[kind]
    data = bench(measured(truth, **plan))
    if fault == "shuffled":
        rows = np.flatnonzero(data.roles == "random")
        data.configs[rows] = data.configs[np.random.default_rng(0).permutation(rows)]
    else:
        kept = np.unique(data.configs[data.roles == "random"], axis=0)[:: len(data.configs) // 16][:9]
        data = data.select((data.roles != "random") | (data.configs[:, None] == kept).all(axis=2).any(axis=1))
    try:
        verdict = fit(data, restarts=1, track=False).verdict
    except InputError as error:
        verdict = "failed" if "too few" in str(error) else str(error)
    assert verdict == "failed" or (verdict, fault) == ("limited", "few")


def test_a_fit_that_is_stuck_is_never_good(monkeypatch):
    monkeypatch.setattr("dmacal.core.estimate.solver.descent._MOST_STEPS", 1)
    monkeypatch.setattr("dmacal.core.estimate.search.proposals._CHEAP_WORK", 0)
    truth, bench, plan, _ = KINDS["one link"]
    result = fit(bench(measured(truth, **plan)), track=False)
    assert true_zetas(result, truth)[0] < 40
    assert result.verdict != "good"


def test_the_ports_errors_are_those_of_the_bench():
    truth, gains = cavity(3, 12), np.array([1.02, 0.97j, -1.0])
    data = measured(truth)
    errors = fit(replace(data, r=data.r * gains[:, None]), track=False).port_errors
    found = np.array([10 ** (one["gain_db"] / 20) * np.exp(1j * np.deg2rad(one["phase_deg"])) for one in errors])
    np.testing.assert_allclose(found / found[0], gains / gains[0], atol=1e-3)


def test_a_noisy_bench_is_judged_by_the_models_own_error():
    truth = cavity(4, 12, (3, 3))
    result = fit(measured(truth, snr={"snr_r_db": 14, "snr_t_db": 10}, random=1000, scans=120), track=False)
    true_r, true_t = true_zetas(result, truth)
    assert (result.verdict, result.zeta_t_db < 12) == ("limited", True)
    assert 15 < result.own_zeta_r_db < true_r + 1
    assert 15 < result.own_zeta_t_db < true_t + 2


def test_it_is_never_worse_than_the_uncoupled_model():
    truth = cavity(1, 16, (1, 1))
    s = truth.at().referenced.s.copy()
    s[1:17, 1:] = 0
    truth = replace(truth, networks=(replace(truth.at().referenced, s=s),))
    data = transmission_only(measured(truth, snr={"snr_t_db": 20}, **link(150)))
    coupled, plain = (fit(data, method=method, track=False) for method in ("lm", "uncoupled"))
    assert true_zetas(coupled, truth)[0] > true_zetas(plain, truth)[0] - 0.5
    assert "has none" in coupled.notes[0]


def random_scan(truth, configs, snr_db=50):
    plan = make_plan("refresh", feeds=1, elements=truth.elements, positions=1, tests=0)
    zeros = np.zeros(len(configs), dtype=int)
    plan = replace(
        plan, configs=configs.astype(np.uint8), roles=np.full(len(configs), "random"), position=zeros, path=zeros
    )
    return transmission_only(with_noise(truth, snr_t_db=snr_db).measure(plan))


def test_a_layout_makes_more_of_few_measurements():
    truth = replace(surface_antenna(rows=7, columns=7), elements_m=None)
    data = random_scan(truth, random_configs(np.random.default_rng(0), 500, 49, 2), 35)
    plain, laid_out = (true_zetas(fit(data, layout=layout, track=False), truth)[0] for layout in (None, "7x7"))
    assert laid_out > plain + 4
    with pytest.raises(InputError, match=r"42 places, but .* 49 elements"):
        fit(data, layout="6x7", track=False)


def test_elements_that_switch_together_are_one(dmacal, tmp_path):
    truth = surface_antenna(rows=2, columns=6)
    columns = np.tile(random_configs(np.random.default_rng(0), 200, 6, 2), 2)
    write_exchange(random_scan(truth, columns), tmp_path / "log.npz")
    outcome = dmacal("fit", tmp_path / "log.npz", "--out", tmp_path / "m.npz", "--no-track")
    assert "6 groups" in outcome.out
    assert score(tmp_path / "m.npz", random_scan(truth, columns, np.inf), track=False).zeta_t_db > 20
    config = beamform(tmp_path / "m.npz", track=False).config
    assert (config[:6] == config[6:]).all()
    with pytest.raises(InputError, match="switched together"):
        predict(tmp_path / "m.npz", np.eye(12)[:1], track=False)
    assert refresh(tmp_path / "m.npz", random_scan(truth, columns[:60]), track=False).zeta_t_db > 20


def test_what_has_no_meaning_gets_one_message(dmacal, tmp_path):
    truth, bench, plan, _ = KINDS["several antennas"]
    write_exchange(bench(measured(truth, **plan)), tmp_path / "t.npz")
    for words, cause in [
        (["--form", "reciprocal"], "--form ports"),
        (["--form", "odd"], "no form"),
        (["--layout", "3"], "rows and columns"),
        (["--method", "adam"], "has no R"),
    ]:
        outcome = dmacal("fit", tmp_path / "t.npz", "--out", tmp_path / "m.npz", "--no-track", *words)
        assert (outcome.status, cause in outcome.err.splitlines()[-1]) == (2, True)
    found = dmacal("fit", tmp_path / "t.npz", "--out", tmp_path / "m.npz", "--no-track", "--json").json
    assert (found["form"], found["zeta_r_db"], found["verdict_r"]) == ("ports", None, None)
    assert "R:" not in dmacal("score", tmp_path / "m.npz", tmp_path / "t.npz", "--no-track").out


@pytest.mark.parametrize("kind", ["several antennas", "power at the probe", "power only"])
def test_refresh_and_ablate_take_each_kind(kind, tmp_path):
    truth, bench, plan, _ = KINDS[kind]
    data = bench(measured(truth, **plan))
    fresh = refresh(fit(data, track=False).fitted, bench(measured(truth, **plan, seed=1)), track=False)
    assert true_zetas(fresh, truth)[-1] > 44
    most = len(np.unique(data.configs[data.roles == "random"], axis=0)) - 10
    study = ablate(data, test=bench(Twin(truth).unseen()), out=tmp_path, random=[most // 12, most], track=False)
    few, many = (row["zeta_t_db"] for row in study.rows)
    assert many > max(few, 40)
