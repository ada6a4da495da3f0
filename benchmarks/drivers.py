"""What the drivers and their simulators cost, without Ray: a run like the default one, with no waiting in it."""

import os
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np

from dmacal.actors.drivers.catalogue import make_driver
from dmacal.actors.drivers.protocols import Stimulus
from dmacal.actors.simulators.bench import SimulatedBench
from dmacal.core.simulate.twin import make_twin

SWEEPS_AT_EACH_POSITION = 24
SWEEP_S = 0.016


def main():
    twin, rng = make_twin(), np.random.default_rng(0)
    print("simulated instruments      sweeps  seconds  drivers' CPU: ms a sweep, share of 16 ms (aim: under 15%)")
    for names in [("keysight", "grbl"), ("rohde-schwarz", "newport"), ("keysight", "zaber")]:
        with SimulatedBench(twin, analyser=names[0], stage=names[1]) as sim:
            servers = {"analyser": sim.analyser, "stage": sim.stage, "controller": sim.controller}
            analyser, stage, controller = drivers = [make_driver(k, s.driver, s.settings) for k, s in servers.items()]
            began, cpu_began = time.perf_counter(), time.thread_time()
            for driver in drivers:
                driver.connect()
            analyser.configure(Stimulus(tuple(range(1, 9)), (19e9,), 13.0, 500.0))
            stage.home()
            for position in twin.truth.positions_m:
                stage.start_move(*(sim.origin + position[:2]))
                while not stage.arrived():
                    pass
                for bits in rng.integers(0, 2, (SWEEPS_AT_EACH_POSITION, twin.truth.elements)).tolist():
                    controller.set_outputs(bits)
                    analyser.trigger()
                    controller.verify()
                    analyser.fetch()
            seconds, sweeps = time.perf_counter() - began, SWEEPS_AT_EACH_POSITION * twin.truth.positions
            for driver in drivers:
                driver.close()
        each = (time.thread_time() - cpu_began) / sweeps  # the simulators have threads of their own
        print(f"{' + '.join(names):26} {sweeps:6} {seconds:8.1f} {1e3 * each:25.2f} {each / SWEEP_S:15.0%}")


if __name__ == "__main__":
    main()
