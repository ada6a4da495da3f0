"""Measuring to a target, on simulated antennas: python benchmarks/until.py [--only reference,small,pace]

`reference` is the whole `dmacal run --until 35`. `small` stops on its own scores, and is then held against unseen
sweeps. `pace` lets the simulated instruments take their real time, and finds how long they waited for the fits.
"""

import argparse
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from dmacal.core.formats.folder.store import read_folder
from dmacal.core.plans.paths import Paths
from dmacal.core.simulate.rehearsal import rehearse
from dmacal.core.simulate.twin import make_twin
from dmacal.core.until.learning import learn
from dmacal.core.until.needs import BenchSize
from dmacal.core.until.rounds import first_round
from dmacal.core.until.steering import Steering
from dmacal.jobs import acquire, fit, run, score, simulate


def spanned(values, form=".1f"):
    return f"{min(values):{form}} to {max(values):{form}}"


def reference(folder):
    runs = [run(out=folder / f"run{seed}", until=35, seed=seed, track=False) for seed in range(5)]
    print(
        f"Reference antenna, --until 35, 5 seeds: {spanned([one.sweeps for one in runs], 'd')} sweeps; on the "
        f"test sweeps, R {spanned([one.zeta_r_db for one in runs])} dB, T {spanned([one.zeta_t_db for one in runs])} dB"
    )


def rehearsed(target_db, seed):
    twin, paths = make_twin(feeds=3, elements=16, grid=(3, 3), seed=seed), Paths.direct(3)
    size = BenchSize(16, 2, 9, paths)

    def begin(plan, earlier):
        return lambda: learn(rehearse(twin, plan, paths, seed=seed), plan, size, target_db, earlier)

    steering, plan = Steering(size, target_db, None, begin, lambda _: None), first_round(size, seed=seed)
    while longer := steering.extend(plan):
        plan = longer
    if steering.status(plan).outcome != "met":
        return None
    found = score(fit(rehearse(twin, plan, paths, seed=seed), track=False).fitted, twin.unseen(100), track=False)
    return len(plan), min(found.zeta_r_db, found.zeta_t_db)


def small(_):
    print("3 feeds, 16 elements, 9 positions, noise ceiling 50 dB; 20 antennas:")
    for target_db in (35, 44, 47):
        sweeps, zetas = zip(*filter(None, (rehearsed(target_db, seed) for seed in range(20))), strict=True)
        print(
            f"  --until {target_db}: {len(zetas)} said met, after {spanned(sweeps, 'd')} sweeps, and had "
            f"{spanned(zetas)} dB; {sum(zeta < target_db - 1 for zeta in zetas)} were more than 1 dB short"
        )


def pace(folder):
    with simulate(out=folder / "rig.toml", real_time=True):
        acquire(folder / "rig.toml", out=folder / "slow", until=35)
    data = read_folder(folder / "slow")
    gaps, monitor = np.diff(data.time_s), data.roles == "monitor"
    waits = gaps[monitor[1:] & monitor[:-1]]  # each addition to the plan begins and ends with a monitor sweep
    print(f"At {np.median(gaps):.3f} s a sweep, the bench waited for {waits.sum():.1f} s of {gaps.sum():.0f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="reference,small,pace")
    with tempfile.TemporaryDirectory() as scratch:
        for name in parser.parse_args().only.split(","):
            {"reference": reference, "small": small, "pace": pace}[name](Path(scratch))
