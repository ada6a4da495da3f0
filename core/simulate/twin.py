"""The simulated antenna as a bench sees it: a true network behind noise and drifting cables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmacal.core.assess.metrics import predict_like
from dmacal.core.base.arrays import Complex, Ints, Real, Text, complex_noise
from dmacal.core.data.measurements import Measurements
from dmacal.core.model.model import Model
from dmacal.core.model.probes import probe_geometry
from dmacal.core.plans.grid import probe_grid
from dmacal.core.plans.plan import NO_POSITION, Plan, random_configs
from dmacal.core.simulate.cavity import cavity_antenna


@dataclass(frozen=True, eq=False)
class Twin:
    """`noise_r` and `noise_t` are the standard deviations of one complex entry."""

    truth: Model
    noise_r: float = 0.0
    noise_t: float = 0.0
    drift_deg_per_hour: float = 0.0

    def cables(self, time_s: Real) -> Complex:
        """The one-way phase factor (times, feeds + 1) of each feed's cable and, last, the probe's."""
        rng = np.random.default_rng(0)
        slope, swing, phase = rng.standard_normal((3, self.truth.feeds + 1))
        hours = np.asarray(time_s)[:, None] / 3600
        wander = slope * hours + 0.3 * swing * (np.sin(3 * hours + phase) - np.sin(phase))
        factor: Complex = np.exp(1j * np.deg2rad(self.drift_deg_per_hour) * wander)
        return factor

    def observe(
        self, r: Complex, t: Complex, time_s: Real, t_time_s: Real, rng: np.random.Generator
    ) -> tuple[Complex, Complex]:
        """True R (Q, K, feeds, feeds) and rows of T (S, K, feeds), as they are measured at these times."""
        if self.drift_deg_per_hour:
            feeds, scanned = self.cables(time_s)[:, None, :-1], self.cables(t_time_s)[:, None]
            r = r * feeds[..., None] * feeds[..., None, :]
            t = t * scanned[..., :-1] * scanned[..., -1:]
        return r + self.noise_r * complex_noise(rng, r.shape), t + self.noise_t * complex_noise(rng, t.shape)

    def measure(self, plan: Plan, *, seed: int = 0, seconds_per_sweep: float = 0.05) -> Measurements:
        """The measurements of a plan, without a bench."""
        t_row = np.flatnonzero(plan.position != NO_POSITION)
        return self.measure_rows(plan.configs, plan.roles, t_row, plan.position[t_row], seed, seconds_per_sweep)

    def unseen(self, count: int = 30, *, seed: int = 1) -> Measurements:
        """Random test configurations, each at every position, before any drift."""
        truth = self.truth
        configs = random_configs(np.random.default_rng([seed, 2]), count, truth.elements, truth.states)
        return self.everywhere(configs, np.full(count, "test"), seed=seed)

    def everywhere(self, configs: Ints, roles: Text, *, seed: int = 0) -> Measurements:
        """These configurations, each at every position, before any drift."""
        t_row, t_position = np.indices((len(configs), self.truth.positions)).reshape(2, -1)
        return self.measure_rows(configs, roles, t_row, t_position, seed, 0.0)

    def measure_rows(
        self, configs: Ints, roles: Text, t_row: Ints, t_position: Ints, seed: int = 0, seconds_per_sweep: float = 0.0
    ) -> Measurements:
        """R of each configuration, and these rows of T."""
        truth, sweeps = self.truth, np.arange(len(configs))
        shape = (len(truth.networks), truth.feeds)
        time_s = sweeps * seconds_per_sweep
        data = Measurements(
            configs=configs,
            r=np.empty((len(configs), *shape, truth.feeds), dtype=complex),
            roles=roles,
            sweeps=sweeps,
            t=np.empty((len(t_row), *shape), dtype=complex),
            t_row=t_row,
            t_position=t_position,
            positions=truth.positions,
            frequency_hz=truth.frequency_hz,
            time_s=time_s,
            source="the simulated antenna",
            simulated=True,
            elements_m=truth.elements_m,
            **probe_geometry(truth),
        )
        rng = np.random.default_rng([seed, 3])
        data.r[:], data.t[:] = self.observe(*predict_like(truth, data), time_s, time_s[t_row], rng)
        return data


def with_noise(
    truth: Model, *, snr_r_db: float = 54.8, snr_t_db: float = 50.0, drift_deg_per_hour: float = 0.0
) -> Twin:
    """A twin whose noise lies so far below the variation across random configurations; `inf` turns it off."""
    r, t = truth.predict(random_configs(np.random.default_rng(0), 200, truth.elements, truth.states))
    noise_t = float(t.std(axis=0).mean()) * 10 ** (-snr_t_db / 20) if t.size else 0.0
    return Twin(truth, float(r.std(axis=0).mean()) * 10 ** (-snr_r_db / 20), noise_t, drift_deg_per_hour)


def make_twin(
    *,
    feeds: int = 7,
    elements: int = 96,
    states: int = 2,
    grid: tuple[int, int] = (11, 11),
    frequency_hz: Sequence[float] = (19e9,),
    snr_r_db: float = 54.8,
    snr_t_db: float = 50.0,
    drift_deg_per_hour: float = 0.0,
    seed: int = 0,
) -> Twin:
    """A simulated cavity antenna; by default the reference antenna, which has the paper's dimensions."""
    truth = cavity_antenna(
        feeds=feeds,
        elements=elements,
        states=states,
        positions_m=probe_grid(*grid),
        frequency_hz=frequency_hz,
        seed=seed,
    )
    return with_noise(truth, snr_r_db=snr_r_db, snr_t_db=snr_t_db, drift_deg_per_hour=drift_deg_per_hour)
