"""Whether `compare` names each change of the reference antenna: python benchmarks/changes.py [--seeds 5]

Each seed is another antenna, calibrated once. After each change it is compared with 60 new sweeps, and with a whole
new calibration unless --no-refit is given. All of it is simulated.
"""

import argparse
import os
import time
from collections import Counter
from dataclasses import replace

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate import changes
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import compare, fit


def cases(truth, rng):
    """Each changed antenna, and the (kind, feed, elements) that should be named."""
    feed, element = int(rng.integers(truth.feeds)), int(rng.integers(truth.elements))
    return {
        "nothing": (truth, []),
        "a cable, 2°": (changes.cable_moved(truth, feed, phase_deg=2), [("cable", feed + 1, [])]),
        "an echo, -20 dB": (changes.echo_added(truth, level_db=-20), [("room", None, [])]),
        "tuning, 1%": (changes.retuned(truth, share=0.01), [("tuning", None, [])]),
        "a dead element": (changes.element_stuck(truth, element, rng.integers(2)), [("dead", None, [element + 1])]),
    }


def main(seeds, refit):
    right, seconds = Counter(), []
    for seed in range(seeds):
        twin = make_twin(seed=seed)

        def calibrated(twin, seed):
            plan = make_plan(feeds=7, elements=96, positions=121, seed=seed)
            return fit(twin.measure(plan, seed=seed), track=False).fitted

        model = calibrated(twin, seed)
        for name, (truth, wanted) in cases(twin.truth, np.random.default_rng(seed)).items():
            later = replace(twin, truth=truth)
            others = {"new sweeps": later.unseen(60, seed=seed + 100)}
            others |= {"a new model": calibrated(later, seed + 100)} if refit else {}
            for against, other in others.items():
                began = time.process_time()
                found = compare(model, other, track=False).changes
                seconds.append(time.process_time() - began)
                right[name, against] += (named := [(one.kind, one.feed, one.elements) for one in found]) == wanted
                if named != wanted:
                    print(f"Seed {seed}, {name}, against {against}: named {named}", flush=True)
    for (name, against), count in right.items():
        print(f"{name}, against {against}: right in {count} of {seeds}")
    print(f"One comparison took {np.median(seconds):.2f} s of a processor, and at the most {max(seconds):.2f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--no-refit", action="store_true")
    arguments = parser.parse_args()
    main(arguments.seeds, not arguments.no_refit)
