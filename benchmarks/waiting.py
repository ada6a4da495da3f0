"""How long whole commands keep a user waiting, on the simulated reference antenna.

python benchmarks/waiting.py [--against OTHER/.venv/bin/dmacal] [--only fit|run] [--repeats N]

Each figure is the best of its repeats, and the programs take turns, so that a busy moment does not favour one.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.twin import make_twin


def seconds(program, words, folder, home):
    unusual = ("MLFLOW_", "RAY_", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(unusual)}
    began = time.perf_counter()
    subprocess.run(
        [*program, *words], cwd=folder, env=environment | {"DMACAL_HOME": str(home)}, check=True, capture_output=True
    )
    return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, help="the dmacal command of another checkout")
    parser.add_argument("--only", choices=["fit", "run"])
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    programs = [
        [sys.executable, "-m", "dmacal.jobs.cli"],
        *([[str(given.against.absolute())]] if given.against else []),
    ]
    with tempfile.TemporaryDirectory() as scratch:

        def best(label, *words, target=""):
            """Each program has a store of its own, which exists from the start."""
            homes = [Path(scratch, f"home{index}") for index in range(len(programs))]
            for program, home in zip(programs, homes, strict=True):
                if not home.exists():
                    seconds(program, ["models", "list"], scratch, home)
            times = [
                [
                    seconds(program, words, tempfile.mkdtemp(dir=scratch), home)
                    for program, home in zip(programs, homes, strict=True)
                ]
                for _ in range(given.repeats)
            ]
            ours, *theirs = np.min(times, axis=0)
            ratio = f", {theirs[0] / ours:.2f} times as fast as {theirs[0]:.2f} s{target}" if theirs else ""
            print(f"{label:<22}{ours:6.2f} s{ratio}", flush=True)
            if theirs:
                print(f"{'  turn by turn':<22}{np.sort([other / own for own, other in times]).round(2)}")
            return np.array([ours, *theirs])

        print(f"On {os.cpu_count()} cores, the best of {given.repeats}")
        if given.only != "run":
            data = Path(scratch, "data.npz")
            write_exchange(make_twin().measure(make_plan("fast", feeds=7, elements=96, positions=121)), data)
            alone = best("fit --no-track", "fit", data, "--out", "model.npz", "--no-track")
            tracked = best("fit", "fit", data, "--out", "model.npz")
            print(f"{'  tracking adds':<22}" + ", against ".join(f"{added:6.2f} s" for added in tracked - alone))
        if given.only != "fit":
            best("run", "run", "--out", "lab", target=" (target: 1.3)")


if __name__ == "__main__":
    main()
