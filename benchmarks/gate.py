"""The gate for any change to the estimator: every kind of set, over fresh seeds, beside another commit.

    python benchmarks/gate.py [--against COMMIT] [--only sets,logs,small] [--seeds 1] [--first-seed N]
                              [--sets NAME,...] [--data FOLDER] [--turns 2] [--logs 63] [--small 300]

sets   those of sets.py, or the exchange files NAME.npz of FOLDER with their NAME-unseen.npz, through the whole command
logs   a laboratory's own logs: is the verdict right, and does a usable model's beam keep its promise?
small  small, strongly coupled antennas with ample data: does the fit reach the noise?

Unless it is given, the first seed is drawn afresh, and printed. The exit status is 1 if a threshold is missed.
"""

import argparse
import io
import json
import os
import secrets
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from estimator import whole_command
from sets import OPTIONS, measured, write_sets

from dmacal.core.assess.metrics import accuracy
from dmacal.core.base.arrays import power
from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.simulate.logs import LOGS, logged
from dmacal.core.simulate.surface import dipole_array
from dmacal.core.simulate.twin import Twin, make_twin, with_noise
from dmacal.jobs import load_model

MOST_LOST_DB, MOST_COST = 0.3, 1.2  # against the other commit: in accuracy, and in time and memory
MOST_SHORT_DB, MOST_STUCK = 5, 1 / 300
MOST_BARS = 5
# Public names only, so that any release can run it.
FIT_ALL = """
import json, sys
from dmacal.jobs import beamform, fit
for path in sys.argv[1:]:
    result = fit(path, out=path + ".model.npz", force=True, track=False)
    found = {"verdict": result.verdict, "seconds": result.seconds}
    found["expected"] = [getattr(result, f"expected_zeta_{side}_db", None) for side in "rt"]
    if result.verdict != "failed" and result.fitted.positions:
        beam = beamform(result.fitted, users=[1], track=False)
        found |= {"config": beam.config.tolist(), "x": [beam.x.real.tolist(), beam.x.imag.tolist()]}
        found |= {"intensity": beam.intensity[0], "error": beam.intensity_error[0]}
    print(json.dumps(found))
"""


def checked_out(commit, folder):
    """The environment in which `dmacal` is that of this commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[1], capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "dmacal", filter="data")
    shutil.copytree(folder / "dmacal/infra/package", folder / "dmacal", dirs_exist_ok=True)
    return os.environ | {"PYTHONPATH": str(folder)}


def sets(options, commits, scratch):
    """The time is the least of some turns, since the first may have had to compile."""
    misses, wanted = [], list(filter(None, options.sets.split(",")))
    print("set | for each commit: ζ_R / ζ_T, verdict, seconds, MB | dB lost, ratios of time and memory")
    for seed in [None] if options.data else range(options.first_seed, options.first_seed + options.seeds):
        folder = options.data or Path(tempfile.mkdtemp(dir=scratch))
        if not options.data:
            write_sets(folder, wanted, seed)
        for name in wanted or sorted(path.name.removesuffix("-unseen.npz") for path in folder.glob("*-unseen.npz")):
            turns = [
                [whole_command(folder, name, scratch, *OPTIONS.get(name, ()), env=env) for env in commits.values()]
                for _ in range(options.turns)
            ]
            runs = [min(own, key=lambda run: run[1]) for own in zip(*turns, strict=True) if own[0]]
            zetas = np.array([[run[3].zeta_r_db, run[3].zeta_t_db] for run in runs], dtype=float)
            cells = [
                f"{r:.1f} / {t:.1f}, {run[0]['verdict']}, {run[1]:.1f}, {run[2]:.0f}".replace("nan", "-")
                for (r, t), run in zip(zetas, runs, strict=True)
            ]
            if len(runs) == 2:
                lost, time, memory = np.nanmax(zetas[1] - zetas[0]), runs[0][1] / runs[1][1], runs[0][2] / runs[1][2]
                cells.append(f"{lost:.2f}, {time:.2f}, {memory:.2f}")
                misses += [name] if lost > MOST_LOST_DB or max(time, memory) > MOST_COST else []
            print(name, *cells or ["refused"], sep=" | ", flush=True)
    return misses


def fitted(cases, env, scratch):
    """For each (twin, data): what the commit says of its model, with its true ζ of R and of T."""
    paths = [scratch / f"case-{number}.npz" for number in range(len(cases))]
    for path, (_, data) in zip(paths, cases, strict=True):
        path.unlink(missing_ok=True)
        write_exchange(data, path)
    lines = subprocess.run([sys.executable, "-c", FIT_ALL, *paths], env=env, stdout=subprocess.PIPE, check=True).stdout
    for (twin, _), path, line in zip(cases, paths, lines.splitlines(), strict=True):
        true = accuracy(load_model(f"{path}.model.npz"), Twin(twin.truth).unseen(200))
        yield json.loads(line) | {"true": [true.zeta_r_db, true.zeta_t_db]}


def log_case(seed):
    rng, kind = np.random.default_rng([seed, 1]), list(LOGS)[seed % len(LOGS)]
    size = {"feeds": int(rng.integers(2, 5)), "elements": int(rng.integers(12, 33)), "seed": seed}
    truth = dipole_array(**size) if rng.random() < 0.5 else make_twin(**size, grid=(2, 2)).truth
    snr_db = rng.uniform(35, 55)
    twin = with_noise(truth, snr_r_db=snr_db, snr_t_db=snr_db)
    return twin, logged(twin, kind, int(rng.integers(150, 500)), seed)


def logs(options, commits, scratch):
    seeds, misses = range(options.first_seed, options.first_seed + options.logs), []
    cases = [log_case(seed) for seed in seeds]
    for commit, env in commits.items():
        wrong, bars, gaps, verdicts = [], [], [], []
        for seed, (twin, _), found in zip(seeds, cases, fitted(cases, env, scratch), strict=True):
            verdict, true, off = found["verdict"], min(found["true"]), 0.0
            if verdict != "failed":
                reached = power(twin.truth.predict(found["config"], [0])[1][0, 0, 0] @ ([1, 1j] @ np.array(found["x"])))
                bars.append(off := abs(reached - found["intensity"]) / found["error"])
            if None not in found["expected"] and true > 15:
                gaps += np.subtract(found["expected"], found["true"]).tolist()
            verdicts.append(verdict)
            if options.verbose:
                print(
                    list(LOGS)[seed % len(LOGS)], seed, verdict, np.round([*found["true"], *found["expected"], off], 1)
                )
            if off > MOST_BARS or {"good": true < 25, "limited": true < 10, "failed": true > 30}[verdict]:
                wrong.append(f"{list(LOGS)[seed % len(LOGS)]} {seed}: {verdict} at {true:.0f} dB, {off:.1f} bars")
        counts = ", ".join(f"{verdicts.count(name)} {name}" for name in ("good", "limited", "failed"))
        print(f"{commit}: {len(wrong)} of {len(cases)} logs are misjudged ({counts})", *wrong, sep="\n  ")
        print(f"  A usable model's beam is off by at most {max(bars, default=0):.1f} error bars")
        if gaps:
            low, median, high = np.quantile(gaps, [0, 0.5, 1])
            print(f"  Above a true 15 dB, expected less true ζ is {low:.1f} to {high:.1f} dB, median {median:.1f}")
        misses += wrong if env is None else []
    return misses


def small_case(seed):
    """Five equations for each unknown, and noise 45 dB down."""
    rng = np.random.default_rng([seed, 2])
    feeds, elements = int(rng.integers(1, 5)), int(rng.integers(10, 25))
    truth = dipole_array(feeds=feeds, elements=elements, spacing=rng.uniform(0.12, 0.3), seed=seed)
    twin, unknowns = with_noise(truth, snr_r_db=45, snr_t_db=45), elements * ((elements - 1) / 2 + feeds)
    return twin, measured(twin, max(100, int(10 * unknowns / feeds / (feeds + 1))), 40, seed).without_t()


def small(options, commits, scratch):
    seeds, misses = range(options.first_seed, options.first_seed + options.small), []
    cases = [small_case(seed) for seed in seeds]
    for commit, env in commits.items():
        found = list(fitted(cases, env, scratch))
        stuck = [f"{seed}: {one['true'][0]:.1f} dB" for seed, one in zip(seeds, found, strict=True) if _short(one)]
        seconds = sum(one["seconds"] for one in found)
        print(
            f"{commit}: {len(stuck)} of {len(cases)} small antennas end short, in {seconds:.0f} s", *stuck, sep="\n  "
        )
        misses += stuck if env is None and len(stuck) > MOST_STUCK * len(cases) else []
    return misses


def _short(found):
    return found["true"][0] < 45 - MOST_SHORT_DB


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against")
    parser.add_argument("--only", default="sets,logs,small")
    parser.add_argument("--sets", default="")
    parser.add_argument("--verbose", action="store_true", help="print each log")
    parser.add_argument("--data", type=Path)
    for name, default in {"seeds": 1, "turns": 2, "logs": 63, "small": 300}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--first-seed", type=int, default=secrets.randbelow(10**6))
    options = parser.parse_args()
    print(f"First seed {options.first_seed}. Every set is simulated, unless it is one of --data.")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # users have bytecode
    with tempfile.TemporaryDirectory() as temporary:
        scratch, commits = Path(temporary), {"here": None}
        if options.against:
            commits[options.against] = checked_out(options.against, scratch / "other")
        parts = {"sets": sets, "logs": logs, "small": small}
        misses = [miss for part in options.only.split(",") for miss in parts[part](options, commits, scratch)]
    print("Missed: " + "; ".join(misses) if misses else "The gate is passed.")
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
