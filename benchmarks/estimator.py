"""The estimator's accuracy, speed, memory and error bars, with default flags.

    python benchmarks/estimator.py [FOLDER] [--only table,race,flops,growth,neighbours,features,bars,huge]
                                   [--sets NAME,...] [--seeds 2]

FOLDER holds exchange files NAME.npz, each with NAME-unseen.npz to score on. Without it, the sets of sets.py are
simulated, once for each seed. The race and the rates use the set named cavity, or else the first. `huge` runs only when
named. gate.py compares with another commit.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from unittest import mock

import numpy as np
from sets import OPTIONS, measured, write_sets
from threadpoolctl import threadpool_limits

from dmacal.core.assess.metrics import zeta_db
from dmacal.core.base.arrays import complex_noise, power
from dmacal.core.estimate.paper import adam
from dmacal.core.estimate.search import fit as lm
from dmacal.core.estimate.solver import problem as linearised
from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.model.error_bars import predicted_errors
from dmacal.core.plans.guided import complete_plan
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.flaws import with_port_errors
from dmacal.core.simulate.twin import make_twin, with_noise
from dmacal.jobs import fit, load_data, refresh, score

RACE_DB = 48


def plan_for(twin, name="fast", **options):
    truth = twin.truth
    size = {"feeds": truth.feeds, "elements": truth.elements, "positions": truth.positions, "states": truth.states}
    return make_plan(name, **size, **options)


def simulate_set(folder, name, twin, *, random, scans):
    write_exchange(measured(twin, random, scans), folder / f"{name}.npz")
    write_exchange(twin.unseen(), folder / f"{name}-unseen.npz")


def whole_command(folder, name, scratch, *options, env=None):
    """`dmacal fit` in a process of its own: its result, seconds, peak megabytes and score. None if it refuses."""
    model = scratch / "model.npz"
    words = ["fit", folder / f"{name}.npz", "--out", model, "--force", "--no-track", "--json", *options]
    # A small parent, because a child's peak memory counts that of the process it was forked from.
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:]); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    began, command = time.perf_counter(), [sys.executable, "-c", launcher, sys.executable, "-m", "dmacal", *words]
    result, peak = subprocess.run(command, capture_output=True, text=True, check=True, env=env).stdout.splitlines()
    seconds, megabytes = time.perf_counter() - began, int(peak) / (1e6 if sys.platform == "darwin" else 1e3)
    if "error" in (result := json.loads(result)):
        return None
    return result, seconds, megabytes, score(model, folder / f"{name}-unseen.npz", track=False)


def span(values, digits=1):
    shown = sorted({f"{value:.{digits}f}" for value in values if value is not None}, key=float)
    return " to ".join(dict.fromkeys(shown[:1] + shown[-1:])) or "-"


def zetas(runs):
    return f"{span(run[3].zeta_r_db for run in runs)} / {span(run[3].zeta_t_db for run in runs)}"


def table(folders, names, scratch, baseline=True):
    print("set | ζ_R / ζ_T | uncoupled | form | verdict | seconds | over the first set | MB")
    first = None
    for name in names:
        runs = [whole_command(folder, name, scratch, *OPTIONS.get(name, ())) for folder in folders]
        plain = [whole_command(folders[0], name, scratch, "--method", "uncoupled")] if baseline else []
        seconds = [run[1] for run in runs]
        first = first or median(seconds)
        words = ["/".join(sorted({run[0][key] for run in runs})) for key in ("form", "verdict")]
        cells = [name, zetas(runs), zetas(plain), *words, span(seconds), span(np.divide(seconds, first))]
        cells.append(span((run[2] for run in runs), 0))
        print(" | ".join(cells), flush=True)


def error_bars(seeds):
    print("RMS of true over stated error, R / T, on 200 unseen configurations of the simulated reference antenna:")
    for label, flaw, random, scans, form in (
        ("ample", lambda truth: truth, 1000, 60, "auto"),
        ("scarce", lambda truth: truth, 200, 20, "auto"),
        ("port errors, --form reciprocal", with_port_errors, 1000, 60, "reciprocal"),
    ):
        ratios, costs = [], []
        for seed in range(seeds):
            twin = with_noise(flaw(make_twin(seed=seed).truth))
            result = fit(measured(twin, random, scans, seed), form=form, track=False)
            configs = random_configs(np.random.default_rng(9), 200, 96)
            bars, seconds = timed(lambda model=result.fitted, configs=configs: predicted_errors(model, configs))
            pairs = zip(result.fitted.predict(configs), twin.truth.predict(configs), bars, strict=True)
            ratios.append([np.sqrt(power((ours - true) / bar).mean()) for ours, true, bar in pairs])
            costs.append(seconds / result.seconds)
        of_r, of_t = (span(column, 2) for column in np.transpose(ratios))
        print(f"  {label}: {of_r} / {of_t}; stating them takes {span(costs, 2)} of the fit's time")


def adam_seconds(data, unseen, seed):
    """Until a look at the unseen rows, which is not timed, first shows RACE_DB; infinite if none does."""
    looking, reached = 0.0, np.inf

    def watch(network):
        nonlocal looking, reached
        now = time.perf_counter()
        if zeta_db(unseen.r[:, 0], network.reflect(unseen.configs)) >= RACE_DB:
            reached = now - began - looking
        looking += time.perf_counter() - now
        return reached < np.inf

    began = time.perf_counter()
    adam.fit_phase1(data, seed=seed, watch=watch)
    return reached


def lm_seconds(data, seed):
    """Until its validation rows first show RACE_DB."""
    history = lm.fit_phase1(data, seed=seed).history
    return min((step["seconds"] for step in history if step["validation_loss"] < 10 ** (-RACE_DB / 10)), default=np.inf)


def race(data, unseen):
    import torch

    torch.set_num_threads(1)
    with threadpool_limits(1):
        adam.fit_phase1(data, watch=lambda network: True)  # so that it does not pay for loading its libraries
        ours, theirs = np.transpose([(lm_seconds(data, seed), adam_seconds(data, unseen, seed)) for seed in range(3)])
    print(f"To {RACE_DB} dB on one thread, 3 seeds: lm {np.round(ours, 2)} s, adam {np.round(theirs, 1)} s")
    print(f"  lm is {median(theirs) / median(ours):.0f} times sooner")


def flops(data):
    """The products and solves of Phase 1, counted as they run, beside one bare product of the same shape."""
    counted = []

    def counting(owner, name, cost):
        real = getattr(owner, name)
        return mock.patch.object(owner, name, lambda *given: (counted.append(cost(*given)), real(*given))[1])

    def product(problem, *_):
        return 8 * problem.w.size * (problem.w.shape[2] + problem.w.shape[1])

    def solves(systems, drives):
        return 8 * systems.size * (systems.shape[1] / 3 + drives.shape[2])

    rng, ports = np.random.default_rng(0), data.feeds + data.elements
    tall, square = (complex_noise(rng, (rows, ports)).astype("F") for rows in (len(data.r) * data.feeds, ports))
    with (
        threadpool_limits(1),
        counting(linearised.Linearised, "apply", product),
        counting(linearised.Linearised, "adjoint", product),
        counting(linearised.Linearised, "_outer_products", product),
        counting(linearised, "solve", solves),
    ):
        bare = 8 * tall.size * ports / min(timed(lambda: tall @ square)[1] for _ in range(10))
        seconds = timed(lambda: lm.fit_phase1(data))[1]
    rate = sum(counted) / seconds
    print(f"Phase 1 on one thread: {rate / 1e9:.0f} GFLOP/s, {rate / bare:.0%} of a bare product's {bare / 1e9:.0f}")


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def growth(scratch):
    print("Ten times the sweeps (simulated):")
    for random in (1000, 11_000):
        simulate_set(scratch, f"q{random}", make_twin(), random=random, scans=60)
    table([scratch], ["q1000", "q11000"], scratch, baseline=False)


def huge(scratch):
    print("1,024 elements and 32 feeds (simulated):")
    simulate_set(scratch, "huge", make_twin(feeds=32, elements=1024, grid=(3, 3)), random=3500, scans=70)
    table([scratch], ["huge"], scratch, baseline=False)


def feature_fits(seed):
    """On one reference antenna: each label, with its fit and the sweeps to score that on."""
    twin = make_twin(seed=seed)
    unseen, fast = twin.unseen(), fit(twin.measure(plan_for(twin)), track=False)
    yield "plan fast", fast, unseen
    yield "15 at a position", fit(twin.measure(plan_for(twin, scans=15, random=187)), track=False), unseen
    plan = plan_for(twin, "guided")
    plan = complete_plan(plan, lm.fit_phase1(twin.measure(plan)).network)
    yield "plan guided", fit(twin.measure(plan), track=False), unseen
    yield "refresh", refresh(fast.fitted, twin.measure(plan_for(twin, "refresh", seed=1)), track=False), unseen
    drifting = make_twin(drift_deg_per_hour=1, seed=seed).measure(plan_for(twin), seconds_per_sweep=2.5)
    yield "1°/h for 2 h, monitors unused", fit(drifting.select(drifting.roles != "monitor"), track=False), drifting
    yield "1°/h for 2 h", fit(drifting, track=False), drifting
    for states in (4, 8):
        many = make_twin(states=states, seed=seed)
        yield f"{states} states", fit(many.measure(plan_for(many)), track=False), many.unseen()


def features(seeds):
    print(f"On {seeds} simulated reference antennas, ζ_R / ζ_T:")
    found = {}
    for seed in range(seeds):
        for label, result, data in feature_fits(seed):
            found.setdefault(label, []).append(score(result.fitted, data, track=False))
    for label, scores in found.items():
        print(f"  {label:<32}{span(one.zeta_r_db for one in scores)} / {span(one.zeta_t_db for one in scores)}")


def neighbours():
    band = make_twin(grid=(0, 0), frequency_hz=19e9 + np.array([0, 2e6, 10e6, 50e6]))
    data = band.measure(plan_for(band)).for_training()
    neighbour = lm.fit_phase1(data.select_frequency(0)).validated
    for k, step in enumerate((2, 10, 50), 1):
        one = data.select_frequency(k)
        cold, warm = (timed(lambda o=one, n=n: lm.fit_phase1(o, neighbour=n))[1] for n in (None, neighbour))
        print(f"Starting from a neighbour {step} MHz away takes {warm / cold:.2f} of the time")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--only", default="table,race,flops,growth,neighbours,features,bars")
    parser.add_argument("--sets", default="")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    parts = options.only.split(",")
    print(f"{os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as temporary:
        scratch, folders = Path(temporary), [options.folder]
        wanted = list(filter(None, options.sets.split(","))) if "table" in parts else ["cavity"]
        if {"table", "race", "flops"} & set(parts):
            if options.folder is None:
                print("Simulated antennas:")
                folders = [scratch / str(seed) for seed in range(options.seeds)]
                for seed, folder in enumerate(folders):
                    folder.mkdir()
                    write_sets(folder, wanted, seed)
            found = [path.name.removesuffix("-unseen.npz") for path in folders[0].glob("*-unseen.npz")]
            names = sorted(set(found) & set(wanted or found), key=lambda name: (name != "cavity", name))
            if not names:
                parser.error(f"{folders[0]} has no NAME-unseen.npz")
            data, unseen = (load_data(folders[0] / f"{names[0]}{ending}.npz") for ending in ("", "-unseen"))
        work = {
            "table": lambda: table(folders, names, scratch),
            "race": lambda: race(data, unseen),
            "flops": lambda: flops(data),
            "growth": lambda: growth(scratch),
            "features": lambda: features(options.seeds),
            "neighbours": neighbours,
            "bars": lambda: error_bars(options.seeds),
            "huge": lambda: huge(scratch),
        }
        for part in parts:
            work[part]()


if __name__ == "__main__":
    main()
