"""What acquisition costs beside the instruments' own time and in memory, and what each kind of bench achieves.

python benchmarks/bench.py [--long 25000] [--seeds 3] [overhead] [memory] [runs]

Everything is simulated. The simulators run in a process of their own, as instruments would.
Linux only, for the memory figures.
"""

import argparse
import multiprocessing
import os
import socket
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OMP_NUM_THREADS", "1")

import psutil

from dmacal.actors.simulators.named import BENCHES
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs.acquisition.acquire import acquire_on
from dmacal.jobs.bench.session import open_bench
from dmacal.jobs.bench.simulate import simulate, simulated_rig
from dmacal.jobs.cluster.session import ray_session
from dmacal.jobs.end_to_end.run import run


class Account(NamedTuple):
    sweeping_s: float
    instruments_s: float
    port: int  # the analyser's
    usual: list[str]  # its two commands for each sweep


def serve(pipe, rig, grid, instruments):
    with simulated_rig(make_twin(grid=grid), rig, **instruments) as sim:
        while pipe.recv():
            usual = [line for line, _ in Counter(sim.analyser.heard).most_common(2)]
            pipe.send(Account(sim.analyser.busy_s, sim.busy_s, sim.analyser.port, usual))


@contextmanager
def served(work, grid=(11, 11), **instruments):
    """An open bench, and a function that gives its simulators' `Account`."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    rig = Path(tempfile.mkdtemp(dir=work), "rig.toml")
    process = context.Process(target=serve, args=(theirs, rig, grid, instruments), daemon=True)
    process.start()

    def busy():
        ours.send(True)
        return ours.recv()

    busy()
    try:
        with open_bench(rig) as bench:
            bench.measure([[0] * bench.rig.elements], [0][: bench.rig.positions])  # homes, and warms up
            yield bench, busy
    finally:
        ours.send(False)
        process.join()


def quiet(done, total):
    pass


def overhead(work):
    with served(work, real_time=True, grid=(6, 4)) as (bench, busy):
        before = busy()
        done = acquire_on(bench, out=work / "real-time", random=0, progress=quiet)
        after = busy()
    sweeping, instruments = after.sweeping_s - before.sweeping_s, after.instruments_s - before.instruments_s
    ours = done.seconds - instruments
    print(f"At real speed: {done.sweeps} sweeps of {1e3 * sweeping / done.sweeps:.1f} ms, at 24 positions")
    print(f"  overhead {1e3 * ours / done.sweeps:.2f} ms a sweep")
    print(f"  {ours / instruments:.1%} of the instruments' time, sweeps and moves (target: under 15%)")
    print(f"  {ours / sweeping:.1%} of the sweeps' time alone")


def overhead_without_a_stage(work):
    with served(work, real_time=True, grid=(1, 1), stage=None) as (bench, busy):
        before = busy()
        done = acquire_on(bench, out=work / "no-stage", random=600, progress=quiet)
        after = busy()
        sweeping, bare = after.sweeping_s - before.sweeping_s, bare_loop(after)
        floor = bare / (busy().sweeping_s - after.sweeping_s) - 1
    print(f"At real speed, with no stage: {done.sweeps} sweeps of {1e3 * sweeping / done.sweeps:.1f} ms")
    print(f"  overhead {done.seconds / sweeping - 1:.1%} of the sweeps' time (target: under 10%)")
    print(f"  a bare socket that only triggers and reads, with no controller, has {floor:.1%}")


def bare_loop(account, sweeps=300):
    """Seconds for so many sweeps. What they take beyond their own time is the simulator's and the machine's."""
    with socket.create_connection(("127.0.0.1", account.port)) as link:
        began = time.perf_counter()
        for line in account.usual * sweeps:
            link.sendall(line.encode() + b"\n")
            link.recv(1 << 16)
        return time.perf_counter() - began


def runs(work, seeds):
    """The whole job on each named bench. The first run also pays for imports, so it is not counted."""
    run(out=work / "warm", track=False)
    for seed in range(seeds):
        seconds = {}
        for name in BENCHES:
            with simulate(out=work / f"{name}-{seed}.toml", bench=name, seed=seed) as simulation:
                done = run(simulation.rig, out=work / f"{name}-{seed}", seed=seed, track=False)
            seconds[name] = done.seconds
            zetas = ", ".join(
                f"{block} {db:.1f} dB" for block, db in zip("RT", (done.zeta_r_db, done.zeta_t_db), strict=True) if db
            )
            print(
                f"{name}, seed {seed}: {done.sweeps} sweeps, {zetas}, {done.verdict}; "
                f"{done.seconds / seconds['reference']:.2f} times the reference bench's time",
                flush=True,
            )


def memory(work, long):
    with served(work, real_time=False) as (bench, _):
        command = psutil.Process()
        actors = [one for one in command.children(recursive=True) if "Actor" in " ".join(one.cmdline()[:1])]
        peaks = []
        for name, random in (("default", None), ("long", max(0, long - 2910))):
            peak = [0, 0]

            def sample(done, total, peak=peak):
                sizes = command.memory_info().rss, sum(actor.memory_info().rss for actor in actors)
                peak[:] = map(max, peak, sizes)

            done = acquire_on(bench, out=work / name, random=random, progress=sample)
            peaks.append(sum(peak))
            print(
                f"Instant instruments: {done.sweeps} sweeps in {done.seconds:.1f} s; at most {peak[0] / 1e6:.0f} MB in "
                f"the command and {peak[1] / 1e6:.0f} MB in its {len(actors)} actors"
            )
    print(f"  the long run's memory is {peaks[1] / peaks[0]:.2f} times the short one's (target: flat)")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--long", type=int, default=25_000, help="about how many sweeps the long run takes")
    parser.add_argument("--seeds", type=int, default=3, help="antennas for each kind of bench")
    parser.add_argument("parts", nargs="*", default=["overhead", "memory", "runs"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as work, ray_session():
        if "overhead" in options.parts:
            overhead(Path(work))
            overhead_without_a_stage(Path(work))
        if "memory" in options.parts:
            memory(Path(work), options.long)
        if "runs" in options.parts:
            runs(Path(work), options.seeds)


if __name__ == "__main__":
    main()
