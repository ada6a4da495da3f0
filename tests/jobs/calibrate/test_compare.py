from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.assess.attribution import Altered, Responses
from dmacal.core.base.errors import InputError
from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.formats.model_file import save_model
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.changes import cable_moved, echo_added, element_stuck, retuned
from dmacal.core.simulate.flaws import one_way, transmission_only
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import compare, fit

CHANGES = {
    "nothing": (lambda truth: truth, []),
    "cable": (lambda truth: cable_moved(truth, 1, phase_deg=3), [("cable", 2, [])]),
    "room": (lambda truth: echo_added(truth, level_db=-20), [("room", None, [])]),
    "tuning": (lambda truth: retuned(truth, share=0.02), [("tuning", None, [])]),
    "dead": (lambda truth: element_stuck(truth, 4, 1), [("dead", None, [5])]),
    "two": (
        lambda truth: cable_moved(element_stuck(truth, 8, 0), 2, phase_deg=150),
        [("cable", 3, []), ("dead", None, [9])],
    ),
}


@pytest.fixture(scope="module")
def model(fast_data):
    return fit(fast_data, track=False).fitted


def named(a, b):
    return [(change.kind, change.feed, change.elements) for change in compare(a, b, track=False).changes]


@pytest.mark.parametrize("name", CHANGES)
def test_each_change_is_named_from_new_sweeps_and_from_a_new_model(name, twin, model):
    change, wanted = CHANGES[name]
    later = replace(twin, truth=change(twin.truth))
    assert named(model, later.unseen(60)) == wanted
    again = later.measure(make_plan(feeds=3, elements=14, positions=6, seed=5), seed=5)
    assert named(model, fit(again, track=False).fitted) == wanted


@pytest.mark.parametrize("name", ["nothing", "cable", "room", "dead"])
@pytest.mark.parametrize("phase", [True, False])
def test_a_bench_without_r_names_them_too(name, phase, twin, model):
    change, wanted = CHANGES[name]
    data = transmission_only(replace(twin, truth=change(twin.truth)).unseen(60))
    assert named(model, data if phase else data.without_phase()) == (wanted if phase or name != "cable" else [])


def test_the_loads_derivatives_are_those_of_finite_differences(twin):
    network, configs = one_way(twin.truth).at().referenced, twin.unseen(4).configs
    like = Responses(configs, np.array([0, 2, network.ports]), np.zeros((4, 3, 3), dtype=complex))
    start = Altered(network, np.array([1, 1j, 0.9]), network.loads + 0.05j)
    moved = replace(start, loads=start.loads + 1e-7 * (np.arange(14) == 6)[:, None])
    differences = (moved.predict(like) - start.predict(like)).ravel() / 1e-7
    np.testing.assert_allclose(start.load_sensitivities(like)[:, 6], differences, rtol=1e-4)


def test_noise_and_a_few_stale_sweeps_are_no_change(twin, model):
    data = replace(twin, noise_r=30 * twin.noise_r, noise_t=twin.noise_t * 30).measure(
        make_plan(feeds=3, elements=14, positions=6, seed=2)
    )
    assert named(model, data) == []
    data = twin.unseen(60)
    data.r[[7, 30]] = data.r[[6, 29]]
    assert named(model, data) == []


def test_another_antenna_is_blamed_on_no_cable_or_element(model):
    assert named(model, make_twin(feeds=3, elements=14, grid=(3, 2), seed=3).unseen(60)) == [("other", None, [])]


def test_the_frequency_that_differs_is_found_and_other_positions_leave_r_to_compare():
    truth = make_twin(feeds=2, elements=6, grid=(2, 1), frequency_hz=[19e9, 19.1e9, 19.2e9]).truth
    moved = cable_moved(truth, 0, phase_deg=-4, gain_db=-0.5)
    later = replace(truth, networks=(truth.networks[0], moved.networks[1], truth.networks[2]))
    result = compare(truth, replace(later, positions_m=truth.positions_m + 0.01), track=False)
    (change,) = result.changes
    assert (result.frequency_hz, result.agreement_t_db, change.feed) == (19.1e9, None, 1)
    assert (change.gain_db, change.phase_deg) == pytest.approx((-0.5, -4), abs=1e-3)
    assert "T was not compared" in result.notes[0]


def test_a_few_sweeps_show_only_that_nothing_changed_and_a_wrong_pair_is_refused(twin, model, tmp_path):
    assert named(model, twin.unseen(5)) == []
    write_exchange(replace(twin, truth=retuned(twin.truth, share=0.1)).unseen(5), tmp_path / "few.npz")
    save_model(model, tmp_path / "model.npz")
    for a, b, cause in (
        (tmp_path / "model.npz", tmp_path / "few.npz", "at least 14 random"),
        (tmp_path / "few.npz", tmp_path / "model.npz", "Name the model first"),
        (model, make_twin(feeds=2, elements=6, grid=(2, 1)).truth, "another antenna"),
    ):
        with pytest.raises(InputError, match=cause):
            compare(a, b, track=False)


def test_the_command_prints_each_change(twin, model, dmacal, tmp_path):
    save_model(model, tmp_path / "a.npz")
    write_exchange(replace(twin, truth=element_stuck(twin.truth, 4, 0)).unseen(), tmp_path / "b.npz")
    words = ("compare", tmp_path / "a.npz", tmp_path / "b.npz", "--no-track")
    assert "Element 5 no longer switches" in dmacal(*words).out
    printed = dmacal(*words, "--json").json
    assert (printed["changed"], printed["changes"][0]["elements"]) == (True, [5])
