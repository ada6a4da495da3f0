"""Links and sensing on the simulated reference antenna, beside the uncoupled model.

    python benchmarks/uses.py [--only rate,pilots,image,locate,speed,logs] [--seeds 3] [--first-seed 0] [--keep DIR]

Each antenna is calibrated with the fast plan and an aperture of 0.2 m. Every figure is taken on the simulator's truth,
and is the range over the antennas. The uncoupled model fails to give a sheet of sources, so its users and points are
scanned positions, and for `locate` it is given the best sheet through its own positions. Times are processor seconds.

`logs` is apart: beams of small antennas that were fitted to a laboratory's own logs, with and without their error bars.
"""

import argparse
import io
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr
from dataclasses import dataclass, replace
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from gate import log_case

from dmacal.core.base.arrays import complex_noise, power
from dmacal.core.beamform.rate import SumRate, sum_rate
from dmacal.core.field.propagation import near_field, probe_axes, wavenumber
from dmacal.core.formats.arrays.exchange import from_arrays, write_exchange
from dmacal.core.formats.model_file import save_model
from dmacal.core.model.model import Model
from dmacal.core.plans.grid import probe_grid
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.cavity import cavity_antenna
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import beamform, fit, image, load_model, locate, refresh, sequence

NOISE_DB, SNR, PLANE_M, TRIALS = -70, 100, 0.35, 40
SCENE_M = probe_grid(5, 5, 0.04)
NAMES = ("coupled", "uncoupled")


@dataclass
class Antenna:
    seed: int
    models: dict[str, Model]

    def truth(self, points_m):
        shape = {"feeds": 7, "elements": 96, "states": 2, "frequency_hz": [19e9]}
        return cavity_antenna(**shape, positions_m=points_m, seed=self.seed).at()

    def rng(self, part):
        return np.random.default_rng([self.seed, part])


def calibrated(seed, folder):
    paths = {method: folder / f"{method}{seed}.npz" for method in ("lm", "uncoupled")}
    for method, path in paths.items():
        if not path.exists():
            data = make_twin(seed=seed).measure(make_plan("fast", feeds=7, elements=96, positions=121))
            fit(data, aperture=0.2, method=method, out=path, track=False)
    coupled, uncoupled = map(load_model, paths.values())
    # Its own errors would make the uncoupled model's beams cautious, and the paper's benchmark is not.
    network = replace(uncoupled.at(), error_model=None)
    return Antenna(seed, {"coupled": coupled, "uncoupled": replace(uncoupled, networks=(network,), info={})})


def recorded(configs, t, noise, rng):
    """`t` is (configurations, recordings, feeds). Feeds beyond those are not read."""
    heard = np.full((*t.shape[:2], 7), np.nan, dtype=complex)
    heard[..., : t.shape[2]] = t + np.sqrt(noise) * complex_noise(rng, t.shape)
    return from_arrays({"configs": configs, "T": heard, "frequency_hz": np.array(19e9)}, "the simulated recording")


def db(ratio):
    return 10 * np.log10(ratio)


def rate(antenna):
    rng, truth, found = antenna.rng(1), antenna.truth(probe_grid()), {}
    for _ in range(3):
        users = rng.choice(121, 4, replace=False)
        goal = SumRate(tuple(users), (), 10 ** (NOISE_DB / 10))
        random = np.mean([goal.settle(t)[0] for t in truth.respond(random_configs(rng, 20, 96), users)[1]])
        for name, model in antenna.models.items():
            beam = beamform(model, users=(users + 1).tolist(), objective="rate", noise_db=NOISE_DB, track=False)
            true = sum_rate(power(truth.respond(beam.config[None], users)[1] @ beam.precoder), goal.noise)[0]
            figures = {"true rate": true, "stated less true": beam.rate - true, "true less random": true - random}
            for label, value in figures.items():
                found.setdefault((f"four users: {label} (bit/s/Hz)", name), []).append(value)
    return found


def scattered_users(antenna, rng, count):
    """The true network of users that each have a direct path and two echoes, from anywhere in the scan."""
    points_m = np.c_[rng.uniform(-0.1, 0.1, (3 * count, 2)), np.full(3 * count, PLANE_M)]
    paths = antenna.truth(points_m)
    weights = np.c_[np.ones(count), 0.5 * complex_noise(rng, (count, 2))]
    return paths.with_radiation(np.einsum("up,upn->un", weights, paths.radiation.reshape(count, 3, -1)))


def pilots(antenna):
    rng, found = antenna.rng(2), {}
    truth = scattered_users(antenna, rng, 12)
    ideal = Model((truth,), np.array([19e9]))
    best = [beamform(ideal, users=user + 1, track=False).intensity[0] for user in range(12)]
    noise = power(truth.respond(random_configs(rng, 100, 96))[1]).mean(axis=(0, 2))[:, None] / SNR
    for name, model in antenna.models.items():
        lists = {"chosen": sequence(model, count=6, track=False).configs, "random": random_configs(rng, 6, 96)}
        for kind, configs in lists.items():
            learnt = refresh(model, recorded(configs, truth.respond(configs)[1], noise, rng), track=False).fitted
            if name == "uncoupled":
                learnt = replace(learnt, networks=(replace(learnt.at(), error_model=None),))
            beams = [beamform(replace(learnt, info={}), users=user + 1, track=False) for user in range(12)]
            reached = [power(truth.respond(one.config[None], [u])[1][0, 0] @ one.x) for u, one in enumerate(beams)]
            found[f"6 {kind} pilots: the median beam's loss (dB)", name] = [np.median(db(np.divide(best, reached)))]
    return found


def imaging(antenna):
    rng, truth, found = antenna.rng(3), antenna.truth(SCENE_M), {}
    noise = power(truth.respond(random_configs(rng, 500, 96))[1][..., 0]).sum(axis=1).mean() / SNR

    def error(model, configs, each=False):
        scenes = complex_noise(rng, (TRIALS, 25))
        data = recorded(configs, (truth.respond(configs)[1][..., 0] @ scenes.T)[..., None], noise, rng)
        parts = [data.select_t(data.t_position == one) for one in range(TRIALS)] if each else [data]
        results = [image(model, part, points=SCENE_M, track=False) for part in parts]
        wrong, stated = (
            np.nanmean(values)
            for values in zip(*[(power(one.scene - scenes), one.scene_error**2) for one in results], strict=True)
        )
        return wrong, stated

    for name, model in antenna.models.items():
        chosen = sequence(model, count=30, points=SCENE_M, feeds=[1], seed=antenna.seed, track=False)
        (wrong, stated), alone = error(model, chosen.configs), error(model, chosen.configs, each=True)[0]
        random = np.mean([error(model, random_configs(rng, 30, 96))[0] for _ in range(5)])
        figures = {
            "error": db(wrong),
            "gain over random ones": db(random / wrong),
            "error less what `sequence` expects": db(wrong) - chosen.expected_error_db,
            "the same, one recording at a time": db(alone) - chosen.expected_error_db,
            "error less `scene_error`": db(wrong / stated),
        }
        found |= {(f"scene: {label} (dB)", name): [value] for label, value in figures.items()}
    return found


def with_sheet(model, like):
    """With the least sheet of sources, on the sites of `like`, that gives its rows at the scanned positions."""
    sheet, network = like.at().sheet, model.at()
    axes = probe_axes(None, model.positions)
    fields = near_field(sheet.sites_m, sheet.kinds, wavenumber(19e9), model.positions_m, axes)
    strengths = np.linalg.lstsq(fields, network.radiation, rcond=1e-2)[0]
    return replace(model, networks=(replace(network, sheet=replace(sheet, strengths=strengths)),))


def transmitters(antenna, rng, count=TRIALS):
    points_m = np.c_[rng.uniform(-0.08, 0.08, (count, 2)), np.full(count, PLANE_M)]
    configs = random_configs(rng, 12, 96)
    t = antenna.truth(points_m).respond(configs)[1][..., :1]
    return points_m, recorded(configs, t, power(t).mean(axis=0) / SNR, rng)


def locating(antenna):
    (points_m, data), found = transmitters(antenna, antenna.rng(4)), {}
    for name, model in antenna.models.items():
        model = model if model.at().sheet else with_sheet(model, antenna.models["coupled"])
        result = locate(model, data, plane_m=PLANE_M, track=False)
        off = np.linalg.norm(result.points_m - points_m, axis=1)
        found["transmitter: median error (mm)", name] = [1e3 * np.median(off)]
        found["transmitter: RMS of error over its bar", name] = [np.sqrt(np.mean((off / result.error_m) ** 2))]
    return found


def speed(antenna):
    rng, model, found = antenna.rng(5), antenna.models["coupled"], {}
    with tempfile.TemporaryDirectory() as folder:
        save_model(model, Path(folder, "model.npz"))
        np.savez(Path(folder, "points.npz"), positions_m=SCENE_M)
        write_exchange(transmitters(antenna, rng, 10)[1], Path(folder, "heard.npz"))
        for words in (
            "beamform model.npz --users 13,21,101,109 --objective rate --noise-db -70",
            "sequence model.npz --count 30 --points points.npz --feeds 1 --out list.npz",
            "sequence model.npz --count 6 --out pilots.npz",
            "image model.npz heard.npz --points points.npz --out scene.npz --figure scene.png",
            "locate model.npz heard.npz --plane-m 0.35 --figure map.png",
        ):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            command = [sys.executable, "-m", "dmacal", *words.split(), "--no-track"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            label = " ".join(words.replace(" model.npz", "").split()[:3])
            found[f"{label} ... (s)", "coupled"] = [sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before]
    configs = sequence(model, count=6, track=False).configs
    t = scattered_users(antenna, rng, 1).respond(configs)[1]
    for restarts in (20, 4):
        times = []
        for _ in range(7):
            data, started = recorded(configs, t, power(t).mean() / SNR, rng), time.process_time()
            beamform(refresh(model, data, track=False).fitted, restarts=restarts, track=False)
            times.append(1e3 * (time.process_time() - started))
        found[f"pilots to a beam of {restarts} restarts, in a running process (ms)", "coupled"] = [np.median(times)]
    return found


def logs(seeds):
    """The true intensity over the best, and the prediction over it, where the error bars change a beam."""
    changed = []
    for seed in seeds:
        twin, data = log_case(seed)
        model = replace(fit(data, track=False).fitted, info={})
        bare = replace(model, networks=(replace(model.at(), error_model=None),))
        best, *beams = (beamform(one, users=1, track=False) for one in (twin.truth, bare, model))
        if (beams[0].config != beams[1].config).any():
            true = np.array([power(twin.truth.predict(one.config, [0])[1][0, 0, 0] @ one.x) for one in beams])
            changed.append([true / best.intensity[0], [one.intensity[0] for one in beams] / true])
    print(f"Simulated logs: the error bars changed {len(changed)} of {len(seeds)} beams")
    for name, (share, promise) in zip(
        ("without", "with"), np.transpose(changed, (2, 1, 0)) if changed else (), strict=False
    ):
        print(
            f"  {name} them, those reach {share.min():.2f} to {share.max():.2f} of the best (median "
            f"{np.median(share):.2f}), and promise up to {promise.max():.3g} times too much"
        )


def main():
    parts = {"rate": rate, "pilots": pilots, "image": imaging, "locate": locating, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default=",".join([*parts, "logs"]))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the fitted models for the next run")
    options = parser.parse_args()
    wanted = options.only.split(",")
    if "logs" in wanted:
        wanted.remove("logs")
        logs(range(options.first_seed, options.first_seed + 14 * options.seeds))
    if not wanted:
        return
    with tempfile.TemporaryDirectory() as scratch:
        seeds = range(options.first_seed, options.first_seed + options.seeds)
        antennas = [calibrated(seed, options.keep or Path(scratch)) for seed in seeds]
    print(f"{'Simulated':<60}" + "".join(f"{name:<20}" for name in NAMES))
    for part in wanted:
        with redirect_stderr(io.StringIO()):  # the warnings that the uncoupled model earns
            found = [parts[part](antenna) for antenna in antennas]
        for label in dict.fromkeys(label for label, _ in found[0]):
            values = [[value for one in found for value in one.get((label, name), [])] for name in NAMES]
            cells = [f"{min(own):z.2f} to {max(own):z.2f}" for own in values if own]
            print(f"{label:<60}" + "".join(f"{cell:<20}" for cell in cells).rstrip(), flush=True)


if __name__ == "__main__":
    main()
