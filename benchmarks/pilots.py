"""A new user of the reference antenna, from a few pilots: python benchmarks/pilots.py [--seeds 3] [--users 20]

Each seed is another simulated antenna, calibrated with an aperture of 0.2 m. A user hears it directly and by two
echoes, 3 and 6 dB weaker, each from a random point in front of the scan. The best beam is found on the true antenna.
"""

import argparse
import os
import time
from dataclasses import replace

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from dmacal.core.base.arrays import power
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.cavity import cavity_antenna
from dmacal.core.simulate.flaws import transmission_only
from dmacal.core.simulate.twin import Twin, make_twin
from dmacal.jobs import beamform, fit, refresh

PATHS = 10 ** (np.array([0, -3, -6]) / 20)


def users_of(seed, count, reach):
    """True models of one position each. Their paths leave at up to `reach` times the scan's widest angle."""
    rng = np.random.default_rng([seed, 1])
    distance = rng.uniform(0.35, 1.0, (3 * count, 1))
    points = distance * np.column_stack([reach * rng.uniform(-0.1, 0.1, (3 * count, 2)) / 0.35, np.ones(3 * count)])
    truth = cavity_antenna(feeds=7, elements=96, states=2, positions_m=points, frequency_hz=[19e9], seed=seed)
    for rows in (truth.at().radiation * distance).reshape(count, 3, -1):
        row = PATHS * np.exp(2j * np.pi * rng.random(3)) @ rows
        yield replace(truth, networks=(truth.at().with_radiation(row[None]),), positions_m=None)


def pilots_of(user, count, snr_db, seed):
    configs = random_configs(np.random.default_rng([seed, 2]), count, user.elements)
    noise = np.sqrt(power(user.predict(configs)[1]).mean()) * 10 ** (-snr_db / 20)
    return transmission_only(Twin(user, 0.0, noise).everywhere(configs, np.full(count, "random"), seed=seed))


def intensity(user, beam):
    return float(power(user.predict([beam.config])[1][0, 0, 0] @ beam.x))


def main(seeds, count):
    cases = [("lm", 6, 20, 1), ("uncoupled", 6, 20, 1), ("lm", 3, 20, 1), ("lm", 30, 5, 1), ("lm", 6, 20, 3)]
    found, seconds = {case: [] for case in cases}, []
    for seed in range(seeds):
        data = make_twin(seed=seed).measure(make_plan(feeds=7, elements=96, positions=121, seed=seed), seed=seed)
        models = {"lm": fit(data, aperture=0.2, track=False), "uncoupled": fit(data, method="uncoupled", track=False)}
        for case in cases:
            method, pilots, snr_db, reach = case
            for number, user in enumerate(users_of(seed, count, reach)):
                heard, began = pilots_of(user, pilots, snr_db, 100 * seed + number), time.process_time()
                fresh = refresh(models[method].fitted, heard, track=False).fitted
                refreshed = time.process_time()
                beam = beamform(fresh, track=False)
                seconds += [(refreshed - began, time.process_time() - began)] if case == cases[0] else []
                loss_db = 10 * np.log10(intensity(user, beamform(user, track=False)) / intensity(user, beam))
                found[case].append((loss_db, fresh.info["expected_beam_loss_db"], fresh.info["verdict"] == "failed"))
    for (method, pilots, snr_db, reach), figures in found.items():
        lost, stated, failed = np.array(figures).T
        print(
            f"{method}, {pilots} pilots at {snr_db} dB, paths within {reach} times the scan: lost "
            f"{np.median(lost):.2f} dB in the median and {np.quantile(lost, 0.9):.2f} at the 90th percentile; stated "
            f"{np.median(stated):.2f}; {failed.sum():.0f} of {len(failed)} failed"
        )
    alone, whole = 1000 * np.median(seconds, axis=0)
    print(f"From pilots to a beam: {whole:.0f} ms of a processor, of which `refresh` took {alone:.0f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--users", type=int, default=20)
    arguments = parser.parse_args()
    main(arguments.seeds, arguments.users)
