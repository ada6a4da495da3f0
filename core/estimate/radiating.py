"""Phase 2 as every command runs it: the scan is screened, fitted without some rows to judge it by, then with all."""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.assess.metrics import predict_network
from dmacal.core.base.arrays import Bools
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.noise import Noise
from dmacal.core.estimate.methods import Method
from dmacal.core.estimate.radiation.scans import Waves, outlying_scans, waves_of
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.validation import validation_scans
from dmacal.core.field.fit import fit_field
from dmacal.core.field.judgement import PerPositionFit
from dmacal.core.model.info import FieldInfo
from dmacal.core.model.network import Multiport

_MOST_HELD = 0.25  # of the rows of T


@dataclass(frozen=True, eq=False)
class ScreenedScan:
    data: Measurements  # without its empty and outlying rows of T
    waves: Waves
    rejected: tuple[int, ...]  # the `Measurements.sweeps` of the outlying rows
    unexplained: Noise  # by a linear fit of the rest


@dataclass(frozen=True, eq=False)
class Radiation:
    scan: ScreenedScan
    held: Bools  # rows of T
    trial: Multiport  # has not seen those
    network: Multiport
    field: FieldInfo | None = None

    @property
    def tied(self) -> bool:
        """Whether a sheet of sources ties the positions together, so that each needs fewer rows than unknowns."""
        return bool(self.field and self.field["ties_scan"] and self.field["aperture_m"])


def screened_scan(data: Measurements, first: CouplingFit, method: Method, *, trusted: bool) -> ScreenedScan:
    """Reject no outliers unless the coupling fit is `trusted`."""
    data = data.select_t(np.asarray(~np.isnan(data.t).all(axis=(1, 2))))
    others = ~np.isin(data.t_position, first.probes)
    scanned = others | data.has_r  # with R, the probes' rows help to tell the noise
    rows, outliers = data.select_t(scanned), np.zeros(len(data.t), dtype=bool)
    waves = waves_of(rows, first.network)
    if not data.phase and scanned.any():  # with the phases of a first fit, magnitudes are screened like the rest
        fitted = predict_network(method.fit_phase2(rows, first.network, waves), rows)[1]
        rows = replace(rows, t=rows.t * np.sign(fitted)[:, None])
    outliers[scanned], unexplained = outlying_scans(rows, waves)
    return _without(ScreenedScan(data, waves, (), unexplained), outliers & others & (trusted and not method.published))


def radiated(
    data: Measurements, network: Multiport, probes: tuple[int, ...], method: Method, waves: Waves
) -> Multiport:
    """The network with a row for each position. Phase 1 has fitted the `probes`, and better than a linear fit can."""
    others = data.select_t(~np.isin(data.t_position, probes))
    if not len(others.t):
        return network.referenced
    fitted, rows = method.fit_phase2(others, network, waves), network.ports + np.array(probes, dtype=int)
    fitted.s[rows] = network.referenced.s[rows]
    return fitted


def fit_radiation(scan: ScreenedScan, first: CouplingFit, held_sweeps: Bools, method: Method, seed: int) -> Radiation:
    """At the probes, the held rows are those that Phase 1 kept back."""
    assert first.validated is not None
    data, waves, at_probes = scan.data, scan.waves, np.isin(scan.data.t_position, first.probes)
    held = np.where(at_probes, held_sweeps[data.t_row], validation_scans(data, seed))
    expands = bool(data.aperture_m) or data.angles_deg is not None
    if data.angles_deg is not None and data.phase:
        held = _at_every_position(data, held, ~at_probes)
    if first.probes:
        trial_waves = waves_of(data.select_t(~at_probes | expands), first.validated)
        trial = radiated(data.select_t(~held), first.validated, first.probes, method, trial_waves)
        network = radiated(data, first.network, first.probes, method, waves)
    else:
        trial, trial_waves = radiated(data.select_t(~held), first.network, (), method, waves), waves
        network = radiated(data, trial, (), method, waves)
    if not expands:
        return Radiation(scan, held, trial, network)
    final = PerPositionFit(network, waves_of(data, network) if first.probes else waves)
    field = fit_field(data, held, PerPositionFit(trial, trial_waves), final, seed=seed)
    scan = _without(scan if field.noise.variance is None else replace(scan, unexplained=field.noise), field.outliers)
    return Radiation(scan, held[~field.outliers], field.trial, field.network, field.info)


def _at_every_position(data: Measurements, held: Bools, among: Bools) -> Bools:
    """A series would bring a held configuration from the next angle, so it is held at all, if enough then remains."""
    config = distinct(data.configs)[1][data.t_row]
    same = held | (among & np.isin(config, config[held & among]))
    return same if same.mean() <= _MOST_HELD else held


def _without(scan: ScreenedScan, outliers: Bools) -> ScreenedScan:
    sweeps = tuple(np.unique(scan.data.sweeps[scan.data.t_row[outliers]]).tolist())
    return replace(scan, data=scan.data.select_t(~outliers), rejected=scan.rejected + sweeps)
