import socket
import sys
from dataclasses import replace

import pytest

from dmacal.actors.driver_spec import DriverSpec
from dmacal.actors.holder import Fault
from dmacal.actors.receivers import AnalyserActor
from dmacal.actors.rig_file import parse_rig
from dmacal.actors.simulators.bench import SimulatedBench
from dmacal.actors.simulators.named import rig_tables
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs.bench.simulate import simulated_rig, write_rig


def with_stuck(twin, elements):
    network = twin.truth.networks[0]
    loads = network.loads.copy()
    loads[elements, 1] = loads[elements, 0]
    return replace(twin, truth=replace(twin.truth, networks=(replace(network, loads=loads),)))


def test_a_sound_bench_with_one_dead_diode(ray, twin, dmacal, tmp_path):
    with simulated_rig(with_stuck(twin, [8]), tmp_path / "rig.toml", stage="newport") as sim:
        outcome = dmacal("doctor", tmp_path / "rig.toml", "--plan", "paper", "--json")
        assert not sim.rf_on
        assert not [line for line in sim.analyser.heard if "*RST" in line or "PRES" in line]
    found = outcome.json
    assert (outcome.status, found["ok"], found["correction"], found["simulated"]) == (0, True, True, True)
    assert all(instrument["identity"] for instrument in found["instruments"])
    assert (found["ports"], found["port_count"], found["silent_elements"]) == ([1, 2, 3, 4], 4, [9])
    assert found["noise"] == pytest.approx(twin.noise_r, rel=0.25)
    assert found["sweeps"] == len(make_plan("paper", feeds=3, elements=14, positions=6))
    assert found["duration_s"] > found["sweeps"] * found["sweep_s"] > 0


def test_every_problem_is_reported_at_once(ray, twin, dmacal, tmp_path):
    with SimulatedBench(with_stuck(twin, slice(None))) as sim, socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))  # ours, but not listening
        tables = rig_tables(sim.twin, sim)
        tables["stage"]["settings"]["port"] = f"socket://127.0.0.1:{nobody.getsockname()[1]}"
        write_rig(tables, tmp_path / "rig.toml")
        outcome = dmacal("doctor", tmp_path / "rig.toml")
    assert outcome.status == 1
    for words in ("Keysight", "Problem: GRBL stage", "Problem: No toggle changes R", "not ready"):
        assert words in outcome.out


def test_a_rig_that_run_would_refuse_is_not_ready(ray, dmacal, tmp_path):
    with simulated_rig(make_twin(feeds=1, elements=2, states=64, grid=(0, 0)), tmp_path / "rig.toml"):
        outcome = dmacal("doctor", tmp_path / "rig.toml")
    assert outcome.status == 1
    assert "`dmacal run` would refuse" in outcome.out
    assert "64 states" in outcome.out


def test_a_transposed_matrix_is_caught_although_the_antenna_is_reciprocal(twin, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "transposing.py").write_text(
        "from dmacal.actors.drivers.keysight import Keysight\n"
        "class Wrong(Keysight):\n"
        "    def fetch(self):\n"
        "        return super().fetch().transpose(0, 2, 1)\n"
    )
    with SimulatedBench(twin) as sim:
        rig = parse_rig(rig_tables(twin, sim), "the rig")
        actor = AnalyserActor(DriverSpec("analyser", "transposing:Wrong", sim.analyser.settings, (str(tmp_path),)))
        actor.connect()
        actor.configure(rig.stimulus)
        with pytest.raises(Fault, match="matrix order"):
            actor.check_order()
        actor.close()


def test_a_missing_node_is_named_before_anything_starts(ray, twin, dmacal, tmp_path):
    with SimulatedBench(twin) as sim:
        write_rig(rig_tables(twin, sim) | {"node": "lab-pc"}, tmp_path / "rig.toml")
        outcome = dmacal("doctor", tmp_path / "rig.toml")
        assert not sim.analyser.heard
    assert outcome.status == 2
    assert "node = 'lab-pc', but no nodes" in outcome.err
