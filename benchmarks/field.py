"""The field anywhere, on simulated antennas: python benchmarks/field.py [--only short,sizes,cone,cost,turntable,sphere]

Accuracies are ζ of T on unseen, noisy sweeps, whose ceiling is 50 dB, as the range over some antennas. Times are CPU
seconds on one thread, against the fit of the paper's plan without an aperture.
"""

import argparse
import os
import time
import tracemalloc

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from dmacal.core.assess.metrics import accuracy, zeta_db
from dmacal.core.data.measurements import roles_of
from dmacal.core.field.propagation import unit_vectors
from dmacal.core.plans.grid import probe_grid
from dmacal.core.plans.guided import complete_plan
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.cavity import cavity_antenna
from dmacal.core.simulate.surface import turntable_antenna
from dmacal.core.simulate.twin import with_noise
from dmacal.jobs import fit, pattern, predict

APERTURE_M, WAVELENGTH_M = 0.2, 299_792_458 / 19e9


def antenna(seed, positions_m=None, size=0.0):
    positions_m = probe_grid() if positions_m is None else positions_m
    shape = {"feeds": 7, "elements": 96, "states": 2, "frequency_hz": [19e9]}
    return cavity_antenna(**shape, positions_m=positions_m, seed=seed, element_size_m=size * WAVELENGTH_M)


def measured(twin, scans, name="fast", random=None):
    """With as many sweeps of R alone as bring the reference scan to just under 1,000 in all."""
    random = max(880 - 121 * scans, 0) if random is None else random
    plan = make_plan(name, feeds=7, elements=96, positions=twin.truth.positions, scans=scans, tests=0, random=random)
    if plan.pending:
        plan = complete_plan(plan, fit(twin.measure(plan), track=False).fitted.at())
    return twin.measure(plan)


def line(name, *figures):
    print(f"  {name:<52}" + "".join(f"{figure:<26}" for figure in figures).rstrip(), flush=True)


def spanned(values):
    return f"{min(values):.1f} to {max(values):.1f} dB"


def compared(name, seeds, scans, *, plan="fast", size=0.0):
    found = []
    for seed in seeds:
        twin = with_noise(antenna(seed, size=size))
        data, unseen = measured(twin, scans, plan), twin.unseen()
        fits = (fit(data, aperture=one, track=False) for one in (None, APERTURE_M + size * WAVELENGTH_M))
        found.append([accuracy(one.fitted, unseen).zeta_t_db for one in fits])
    line(f"{name}, {len(data.configs)} sweeps", *map(spanned, zip(*found, strict=True)))


def short(seeds):
    line("Configurations at a position", "without an aperture", "with it")
    for scans, plan in ((20, "fast"), (15, "fast"), (7, "fast"), (5, "fast"), (5, "guided"), (4, "fast"), (3, "fast")):
        compared(f"{scans}, {plan}", seeds, scans, plan=plan)


def sizes(seeds):
    line("Elements that are not points; 7 configurations", "without an aperture", "with it")
    for size in (1, 2, 3, 5):
        compared(f"scattered over {size} × {size} wavelengths", seeds, 7, size=size)


def cone(seeds):
    line("Far field, against the truth", "scan 0.2 m wide: cone 0°", "scan 0.6 m wide: cone 30°")
    configs, thetas, found = random_configs(np.random.default_rng(0), 30, 96), (0, 10, 20, 30, 45, 60), []
    points_m = 1000 * unit_vectors(np.array(thetas)[:, None], np.arange(0, 360, 90)).reshape(-1, 3)
    for seed in seeds:
        truly = antenna(seed, points_m, 1).predict(configs)[1][:, 0].reshape(30, len(thetas), -1)
        for across in (11, 31):
            data = measured(with_noise(antenna(seed, probe_grid(across, across), 1)), 20, random=0)
            ours = predict(fit(data, aperture=APERTURE_M, track=False).fitted, configs, points=points_m, track=False).T
            found.append([zeta_db(truly[:, n], ours.reshape(truly.shape)[:, n]) for n in range(len(thetas))])
    for theta, zetas in zip(thetas, np.transpose(found), strict=True):
        line(f"θ = {theta}°, elements a wavelength across", spanned(zetas[::2]), spanned(zetas[1::2]))


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options, track=False), time.process_time() - started


def turned(seed, angles_deg, polarisations, range_m, **size):
    ways = np.repeat(list(polarisations), len(angles_deg))
    angles_deg = np.tile(angles_deg, (len(polarisations), 1))
    return turntable_antenna(**size, angles_deg=angles_deg, polarisation=ways, range_m=range_m, seed=seed)


def angle_grid(step, azimuth=180, elevation=90):
    axes = np.arange(-azimuth, azimuth + step / 2, step), np.arange(-elevation, elevation + step / 2, step)
    return np.stack(np.meshgrid(axes[0][: round(360 / step)], axes[1]), axis=-1).reshape(-1, 2)


def between_angles(model, truth):
    """The variation of the true T over the error, in dB, and the error over its error bars."""
    configs = random_configs(np.random.default_rng(0), 20, truth.elements)
    ours = predict(model, configs, points=truth.angles_deg, polarisation=truth.polarisation, errors=True, track=False)
    truly = truth.predict(configs)[1][:, 0]
    errors = abs(ours.T - truly)
    return 10 * np.log10(truly.var(axis=0).mean() / (errors**2).mean()), np.sqrt(((errors / ours.T_error) ** 2).mean())


def turntable(seeds):
    line("2 feeds, 20 elements, 16 configurations at an angle", "far field, no noise", "error over error bar", "order")
    size, rng = {"feeds": 2, "elements": 20}, np.random.default_rng(0)
    for name, angles_deg, polarisations, range_m, asked in (
        *((f"a cut every {step}°", angle_grid(step, elevation=0), "y", None, (180, 0)) for step in (5, 10, 15, 20)),
        ("half a cut, every 5°", angle_grid(5, 90, 0), "y", None, (90, 0)),
        ("a sphere every 15°, 4 wavelengths away", angle_grid(15), "xy", 0.5, (180, 90)),
        ("a cap of ±60° × ±40°, every 10°", angle_grid(10, 60, 40), "xy", None, (60, 40)),
    ):
        found = []
        for seed in seeds:
            truth = turned(seed, angles_deg, polarisations, range_m, **size)
            plan = make_plan("fast", **size, positions=truth.positions, scans=16, tests=0, random=400)
            result = fit(with_noise(truth).measure(plan), track=False)
            others = turned(seed, rng.uniform(-1, 1, (100, 2)) * asked, polarisations, None, **size)
            found.append((*between_angles(result.fitted, others), result.sources["order"]))
        zetas, ratios, orders = zip(*found, strict=True)
        line(name, spanned(zetas), f"{min(ratios):.2f} to {max(ratios):.2f}", f"{min(orders)} to {max(orders)}")


def sphere(seeds):
    """The same 20 configurations at each of 2,664 directions, in both polarisations."""
    size, twin = {"feeds": 7, "elements": 96}, with_noise(antenna(seeds[0]))
    paper = twin.measure(make_plan("paper", **size, positions=121, tests=0))
    unit = min(timed(fit, paper)[1] for _ in range(2))
    line(
        f"A sphere every 5°; the paper's plan takes {unit:.2f} s", "time", "most memory in arrays", "far field", "order"
    )
    for spacing in (0.3, 0.5):
        twin = with_noise(turned(seeds[0], angle_grid(5), "xy", 3.0, **size, spacing=spacing))
        configs = make_plan("paper", **size, positions=1, tests=0).configs
        configs = configs[np.sort(np.unique(configs, axis=0, return_index=True)[1])]
        t_row, t_position = np.indices((20, twin.truth.positions)).reshape(2, -1)
        data = twin.measure_rows(configs, roles_of(configs), len(configs) - 1 - t_row, t_position)
        result, seconds = timed(fit, data)
        tracemalloc.start()
        fit(data, track=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        others = turned(
            seeds[0], np.random.default_rng(0).uniform(-1, 1, (100, 2)) * [180, 90], "xy", None, **size, spacing=spacing
        )
        figures = f"{peak / 1e6:.0f} MB", f"{between_angles(result.fitted, others)[0]:.1f} dB", result.sources["order"]
        line(f"elements {spacing} wavelengths apart", f"{seconds:.1f} s, {seconds / unit:.1f} times", *figures)
        line("  its pattern, every degree", f"{timed(pattern, result.fitted, configs[-1], feed=1)[1]:.1f} s")


def cost(seeds):
    twin = with_noise(antenna(seeds[0]))
    paper = twin.measure(make_plan("paper", feeds=7, elements=96, positions=121, tests=0))
    unit = min(timed(fit, paper)[1] for _ in range(2))
    line(f"Cost; the paper's plan takes {unit:.2f} s", "without an aperture", "with it", "most memory in arrays")
    for across in (11, 35):
        twin = with_noise(antenna(seeds[0], probe_grid(across, across, 0.2 / (across - 1))))
        for scans in (7, 20):
            data = measured(twin, scans)
            plain, (result, seconds) = timed(fit, data)[1], timed(fit, data, aperture=APERTURE_M)
            tracemalloc.start()  # apart, since it slows the fit
            fit(data, aperture=APERTURE_M, track=False)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            times = (f"{value:.1f} s, {value / unit:.1f} times" for value in (plain, seconds))
            line(f"{across**2} positions, {scans} configurations at each", *times, f"{peak / 1e6:.0f} MB")
    far, seconds = timed(pattern, result.fitted, np.arange(96) % 2, feed=1, step_deg=1.8)
    line(f"A pattern of {far.co.size:,} directions, with its figures", "", f"{seconds:.2f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (short, sizes, cone, cost, turntable, sphere)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default=",".join(parts))
    parser.add_argument("--seeds", type=int, default=3, help="how many antennas")
    arguments = parser.parse_args()
    for name in arguments.only.split(","):
        parts[name](range(arguments.seeds))
        print()
