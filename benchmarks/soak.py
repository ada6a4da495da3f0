"""A seeded soak: `acquire` must store each planned sweep exactly once, as a fault-free run does, whatever happens.

    python benchmarks/soak.py [--faults 250] [--kills 20] [--seed 0] [--only NAME]

The bench is simulated, with the noise off. Its instruments suffer every fault that they have, and actors die or
hang. The command is killed, and its last segment given a torn or zero-filled tail; it is also interrupted, and runs
out of disk. The seed fixes what strikes after which sweep; the exact moment is the scheduler's. Linux only.
"""

import argparse
import os
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from dmacal.actors.simulators.bench import ROTATORS, SimulatedBench
from dmacal.actors.simulators.named import rig_tables
from dmacal.core.base.errors import InputError
from dmacal.core.formats.folder.plan_file import read_plan
from dmacal.core.formats.folder.store import read_folder
from dmacal.core.simulate.surface import turntable_antenna
from dmacal.core.simulate.twin import Twin, make_twin
from dmacal.jobs.acquisition.acquire import acquire
from dmacal.jobs.bench.simulate import write_rig

BENCHES = [
    {"analyser": "keysight", "stage": "grbl"},
    {"analyser": "rohde-schwarz", "stage": "newport"},
    {"analyser": "ena", "switch": "mini-circuits", "stage": "zaber"},
    {"analyser": "copper-mountain", "switch": "scpi", "controller": "described", "reflection": False},
    {"analyser": "meter", "switch": "scpi", "controller": "open-source-ris"},
    {"analyser": "librevna", "switch": "scpi", "stage": "rotctld"},
    {"analyser": "keysight", "stage": "innco"},
    {"analyser": "keysight", "stage": "maturo"},
]
STOPS = ("SIGINT", "SIGTERM", "SIGTERM to all", "full disk")
SWEEPS_PER_EVENT = 30
CHILD = """
import signal, sys
from dmacal.core.base.errors import DmacalError
from dmacal.jobs.acquisition.acquire import acquire
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job inherits it ignored
report = lambda done, total: print(done, flush=True)
try:
    acquire(sys.argv[1], out=sys.argv[2], random=0, scans=int(sys.argv[3]), progress=report)
except (DmacalError, KeyboardInterrupt) as error:
    sys.exit(f"Error: {error}")
"""


def require(condition, message):
    if not condition:
        raise AssertionError(message)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Soak:
    """One plan on one simulated bench, to its end."""

    def __init__(self, sim, work, rng):
        self.sim, self.work, self.rng = sim, work, rng
        self.rig, self.out, self.log = work / "rig.toml", work / "soaked", work / "log.txt"
        self.servers = dict(sim.servers)
        self.turned_on = {"reset", "front_panel"} if sim.analyser.driver == "librevna" else {"reset"}  # RF, by these
        self.counts, self.reported, self.suffered, self.events = Counter(), 0, 0, []
        tables = rig_tables(sim.twin, sim) | {"watch": {"retries": 30}}
        for kind in self.servers:
            tables[kind]["deadline_s"] = 4
            tables[kind]["settings"]["timeout_s"] = 0.3
        write_rig(tables, self.rig)
        self.actors = list(self.servers)
        if "meter" in self.servers:
            self.servers["generator"] = sim.analyser.generator

    def schedule(self, faults, kills, stops, hangs):
        """Draw the events, and return how many sweeps the plan needs to outlast them."""
        kinds = [(name, fault) for name, server in self.servers.items() for fault in server.faults]
        kinds += [(name, "dead actor") for name in self.actors]
        if self.sim.controller.driver == "described":  # it cannot confirm its pattern, as `doctor` says
            kinds.remove(("controller", "reset"))
        kinds = [kinds[index] for index in self.rng.permutation(len(kinds))]
        events = [kinds[index % len(kinds)] for index in range(faults)]
        events += [(name, "hung actor") for name in self.actors[:hangs]]
        events += [("command", "SIGKILL")] * kills + [("command", stop) for stop in stops]
        order = self.rng.permutation(len(events))
        self.events = [((place + 1) * SWEEPS_PER_EVENT, *events[index]) for place, index in enumerate(order)]
        return (len(events) + 12) * SWEEPS_PER_EVENT

    def run_once(self, scans):
        """Start `acquire`, and plague it until it ends. Returns whether it finished."""
        with self.log.open("a") as log, tempfile.TemporaryDirectory(dir="/tmp") as scratch:
            words = [sys.executable, "-c", CHILD, self.rig, self.out, str(scans)]
            env = os.environ | {"TMPDIR": scratch}  # a killed command leaves its lock file
            child = psutil.Popen(words, stdout=subprocess.PIPE, stderr=log, text=True, env=env, start_new_session=True)
            family, ending = set(), None
            watchdog = threading.Timer(900, child.kill)
            watchdog.start()
            try:
                for line in child.stdout:
                    if line.strip().isdigit():
                        self.reported = int(line)
                        ending = ending or self.strike(child, family)
                child.wait()
                until = time.monotonic() + 30
                while any(map(alive, family)) and time.monotonic() < until:
                    time.sleep(0.1)
                left = [process.name() for process in family if alive(process)]
                require(not left, f"{ending} left processes behind: {left}")
            finally:
                watchdog.cancel()
                child.stdout.close()
                for process in filter(alive, [child, *family]):
                    process.kill()
        self.check_ending(ending, child.returncode)
        return child.returncode == 0

    def strike(self, child, family):
        """Cause the next event if it is due, and return its name if it ends the command."""
        if not self.events or self.reported < self.events[0][0] or not alive(child):
            return None
        _, target, fault = self.events[0]
        if target in self.servers and "actor" not in fault:
            self.servers[target].inject(
                fault, after=int(self.rng.integers(12 if target in ("stage", "switch") else 60))
            )
            self.events.pop(0)
            return None
        family.update(child.children(recursive=True))
        if target in self.servers:
            actors = [one for one in family if alive(one) and one.name().startswith(f"ray::{target.title()}")]
            if not actors:  # it is being replaced just now
                return None
            for actor in actors:
                actor.send_signal(signal.SIGKILL if fault == "dead actor" else signal.SIGSTOP)
        elif fault == "full disk":
            size = max(self.out.glob("*.arrows")).stat().st_size + int(self.rng.integers(3000))
            child.rlimit(resource.RLIMIT_FSIZE, (size, size))
        else:
            time.sleep(self.rng.uniform(0, 0.1))
            family.update(child.children(recursive=True))
            (os.killpg if fault.endswith("all") else os.kill)(child.pid, getattr(signal, fault.split()[0]))
        self.counts[target, fault] += 1
        self.suffered = len(self.sim.analyser.suffered)
        self.events.pop(0)
        return fault if target == "command" else None

    def check_ending(self, ending, status):
        # Faults that are still pending can outlast the two tries of a start, after which a person would start again.
        if status and not ending and self.log.read_text().endswith("then try `dmacal doctor`.\n"):
            self.counts["command", "failed start"] += 1
            ending = "a failed start" if self.counts["command", "failed start"] <= 5 else None
        require(ending or status == 0, f"acquire gave up, with status {status}:\n{self.log.read_text()[-3000:]}")
        if ending == "SIGKILL":
            tail = ("no", "torn", "zero-filled")[self.counts["command", "SIGKILL"] % 3]
            segment = max(self.out.glob("*.arrows"))
            content = segment.read_bytes()
            batch = content[8 + int.from_bytes(content[4:8], "little") :]  # past the schema
            batch = batch[: 8 + int.from_bytes(batch[4:8], "little") + 100]  # the first batch's header, and a little
            with segment.open("ab") as file:
                file.write({"no": b"", "torn": batch, "zero-filled": batch + bytes(100_000)}[tail])
            self.counts["folder", f"{tail} tail"] += tail != "no"
        elif not self.turned_on & set(self.sim.analyser.suffered[self.suffered :]):
            safe = not self.sim.rf_on and not self.sim.moving
            require(safe, f"after {ending}, RF is on or the stage moves:\n{self.log.read_text()[-3000:]}")
        try:
            data = read_folder(self.out)
        except InputError:
            require(not self.reported, f"the folder cannot be read after {ending}")
            return
        require(len(data.sweeps) >= self.reported, f"{ending} lost sweeps that were reported as stored")
        require(data.complete == (status == 0), f"after {ending}, complete is {data.complete}")


def soak(work, *, faults, kills, stops=STOPS, hangs=4, bench=BENCHES[0], seed=0):
    """Soak one bench. Returns the count of each event, and of the sweeps."""
    side = int(np.sqrt(2 * (faults + kills + 20)))  # a position, and so a batch, has about 15 sweeps
    twin = make_twin(feeds=3, elements=14, grid=(side, side), snr_r_db=np.inf, snr_t_db=np.inf)
    if bench.get("stage") in ROTATORS:
        angles_deg = np.stack(np.meshgrid(np.linspace(-175, 175, side), np.linspace(-60, 60, side)), -1).reshape(-1, 2)
        twin = Twin(turntable_antenna(feeds=3, elements=14, angles_deg=angles_deg.round()))
    positions = twin.truth.positions
    with SimulatedBench(twin, **bench) as sim:
        run = Soak(sim, work, np.random.default_rng(seed))
        paths = twin.truth.feeds if sim.switch else 1  # that each scanned configuration goes through
        scans = -(-run.schedule(faults, kills, stops, hangs) // (positions * paths))
        acquire(run.rig, out=work / "calm", random=0, scans=scans, progress=lambda done, total: None)
        while not run.run_once(scans):
            pass
        run.counts.update((name, fault) for name, server in run.servers.items() for fault in server.suffered)
    plan, soaked, calm = read_plan(work / "calm"), read_folder(run.out), read_folder(work / "calm")
    r, t = twin.truth.predict(plan.configs[soaked.sweeps])
    t = t[soaked.t_row, :, soaked.t_position]
    errors = np.r_[(soaked.r - r).ravel(), (soaked.t - (t if soaked.phase else abs(t))).ravel()]
    require(not run.events, f"the plan ended before {len(run.events)} events")
    require(np.array_equal(soaked.sweeps, np.arange(len(plan))), "a sweep is missing, or stored twice")
    require(soaked.digest() == calm.digest(), "the sweeps differ from those of the fault-free run")
    rounding = 1e-6 if bench["analyser"] == "librevna" else 1e-9  # it sends six digits
    require(np.nanmax(abs(errors)) < rounding, "the sweeps are not the antenna's")
    if bench.get("stage") in ROTATORS:
        require(max(map(abs, sim.stage.started_from)) <= 175.5, "the turntable went beyond its grid")
    return +run.counts, len(plan)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("faults", 250), ("kills", 20), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only", action="append", help="soak only the benches that have this driver")
    options = parser.parse_args()
    benches = [bench for bench in BENCHES if not options.only or set(options.only) & set(bench.values())]
    share = {"faults": -(-options.faults // len(benches)), "kills": -(-options.kills // len(benches))}
    counts = Counter()
    for index, bench in enumerate(benches):
        with tempfile.TemporaryDirectory() as work:
            events, sweeps = soak(Path(work), **share, bench=bench, seed=[options.seed, index])
        names = ", ".join(f"{key} {value}" for key, value in bench.items())
        print(f"{names}: {sweeps} simulated sweeps, each stored once and equal to the fault-free run's")
        sys.stdout.flush()
        counts += events
    for target in ("analyser", "meter", "generator", "switch", "stage", "controller", "command", "folder"):
        print(f"{target:<11}", ", ".join(f"{name} {n}" for (who, name), n in sorted(counts.items()) if who == target))
    struck = sum(n for (who, _), n in counts.items() if who not in ("command", "folder"))
    print(f"{struck} faults struck (target: 200), with {counts['command', 'SIGKILL']} kills (target: 20)")


if __name__ == "__main__":
    main()
