"""From a scan at one frequency to a judged sheet.

A trial fit goes without some positions, and without the rows that the caller holds out. The first give the accuracy
between positions. The second decide whether the scanned positions come from the sheet, or stay as they were without it.
"""

from dataclasses import replace

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.base.threads import own_threads
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.noise import Noise
from dmacal.core.field.aperture import grid_sites, neighbours
from dmacal.core.field.cone import valid_cone
from dmacal.core.field.equations import Equations, equation_counts
from dmacal.core.field.geometry import WRONG_DISTANCE, Geometry, obstacle, turntable_cause
from dmacal.core.field.judgement import (
    USABLE_DB,
    USELESS_DB,
    FieldFit,
    PerPositionFit,
    advice,
    faults,
    gains,
    outlying_rows,
    places_to_leave_out,
    unexpanded,
    zeta_on,
)
from dmacal.core.field.places import locate_elements
from dmacal.core.field.prior import Basis
from dmacal.core.field.propagation import wavenumber
from dmacal.core.field.series_fit import fit_series
from dmacal.core.field.sources import Sources, fit_to_equations, fit_to_rows, reaching_waves
from dmacal.core.model.sheet import Sheet

FEWEST_PLACES = 16
_ENOUGH = 1.25  # equations for each unknown, from which a position's row is within about 7 dB of the noise
_AMPLE = 4.0  # from which it is within about 1 dB, so that the other positions can add next to nothing
_ROW_ROUNDS, _SHORT_ROUNDS = (6, 1), (30, 6)  # of the trial, and of the final fit that goes on from it
_TYING_ROUNDS = (3, 1)  # after a fit to the rows, which leaves little to learn
_SHORT_TURNS, _TYING_TURNS = 20, 6  # in the last round, whose answer is the one that is kept
_SCREENINGS = 2  # the worst rows hide the less bad at first
_SAMPLE = 64  # configurations that show how strong each port's wave is
_SPARE_SHARE = 0.3  # of the equations; with fewer to spare, the residual says little of the noise


class _Scan:
    """What the trial and the final fit share. Fields are scaled so that each port adds about 1 to the power of T."""

    def __init__(self, data: Measurements, per_position: PerPositionFit, geometry: Geometry) -> None:
        self._geometry, self.sites_m = geometry, grid_sites(geometry.aperture_m, geometry.k)
        self.propagation, self._around = geometry.propagation(self.sites_m, geometry.kinds), neighbours(self.sites_m)
        rows = np.unique(data.t_row)
        configs = data.configs[rows]
        sample = np.r_[np.random.default_rng(0).permutation(len(rows))[:_SAMPLE], (configs != 0).argmax(axis=0)]
        driven = ~np.isnan(data.t[:, 0]).all(axis=0)
        scale = np.sqrt(power(per_position.waves(rows[np.unique(sample)])[..., driven]).mean(axis=(0, 2)))
        self.scale: Real = np.where(scale > 1e-9 * scale.max(), scale, 0)
        self.live, self._reaching = self.scale > 0, reaching_waves(per_position.network, self.scale)
        self.level = float(np.sqrt(np.nanmean(power(data.t)) / self.live.sum()))
        # A fixed antenna's one equation for each feed is all that a position can have.
        counts = equation_counts(data) * (1 if data.configs.any() else _AMPLE)
        self._settled, most = counts >= _ENOUGH * self.live.sum(), 0.9 * np.count_nonzero(counts)
        self.short, self.may_tie = self._settled.sum() < most, (counts >= _AMPLE * self.live.sum()).sum() < most

    def fit(
        self,
        data: Measurements,
        per_position: PerPositionFit,
        start: Sources | None = None,
        *,
        tie: bool,
        final: bool = False,
    ) -> tuple[Sources, Ints]:
        """The sources, and the positions that they were fitted to: to their equations if `tie`, else to their rows."""
        positions = np.flatnonzero((equation_counts(data) > 0) & (self._settled | self.short))
        basis = Basis.of(self.propagation[positions])
        start = start or Sources.unknown(basis, self._reaching)
        if not tie:
            rows = (per_position.rows[positions] * self.scale / self.level)[:, self.live]
            return fit_to_rows(start, basis, self._around, rows, _ROW_ROUNDS[final]), positions
        equations = Equations.of(data, per_position.waves, positions, self.scale, self.level)
        if not (self.short or final):
            start = replace(start, noise=equations.noise)
        rounds, turns = (_SHORT_ROUNDS, _SHORT_TURNS) if self.short else (_TYING_ROUNDS, _TYING_TURNS)
        return fit_to_equations(start, basis, self._around, equations, rounds[final], turns), positions

    def in_ports(self, own: Complex, sources: Sources) -> Complex:
        """The ports' own fields or strengths, as rows of the network."""
        rows = np.zeros((len(own), len(self.scale)), dtype=complex)
        rows[:, self.live] = own @ sources.mixing * (self.level / self.scale[self.live])
        return rows

    def sheet_rows(self, sources: Sources, positions: Ints) -> Complex:
        """[S_GF, S_GM], from the sheet alone where it had no equations."""
        own = self.propagation @ sources.strengths
        own[positions] = sources.fields
        return self.in_ports(own, sources)

    def sheet(self, sources: Sources, positions: Ints, data: Measurements, scanned_m: Real) -> tuple[Sheet, str | None]:
        """And a remark if the elements come into focus off its plane."""
        geometry, places_m = self._geometry, np.full((len(self.scale), 3), np.nan)
        places_m[self.live], remark = locate_elements(geometry.select(positions), self.sites_m, sources)
        strengths = self.in_ports(sources.strengths, sources).astype(np.complex64)  # as the model file has them
        fixed = float(data.frequency_hz[0]), geometry.aperture_m, self.sites_m, geometry.kinds
        return Sheet(*fixed, strengths, scanned_m, places_m[data.feeds :]), remark if data.configs.any() else None

    def cancellation_ratio(self, sources: Sources) -> float:
        """The power that the sources would give if they did not interfere, over the power that they give."""
        incoherent_power = power(self.propagation).mean(axis=0) @ power(sources.strengths).sum(axis=1)
        return float(incoherent_power / (power(sources.fields).mean(axis=0).sum() + 1e-300))


@own_threads()
def fit_field(
    data: Measurements, is_validation: Bools, trial: PerPositionFit, final: PerPositionFit, *, seed: int
) -> FieldFit:
    """A series for `data.angles_deg`, or a sheet for `data.aperture_m`.

    `final` was fitted to every row of T, and `trial` to all but the validation rows.
    """
    if data.angles_deg is not None:
        return fit_series(data, is_validation, trial, final)
    assert data.positions_m is not None
    assert data.aperture_m is not None
    geometry = Geometry(data.aperture_m, wavenumber(data.frequency_hz[0]), data.positions_m, data.polarisation)
    scanned = np.flatnonzero(equation_counts(data))
    places_m, place = np.unique(data.positions_m[scanned].round(6), axis=0, return_inverse=True)
    info = (fit := unexpanded(data, trial, final)).info
    if len(places_m) < FEWEST_PLACES:
        info["reasons"] = [f"The scan has {len(places_m)} places, and a sheet of sources needs {FEWEST_PLACES}."]
        return fit
    if cause := turntable_cause(geometry):
        info["reasons"] = [cause]
        return fit
    if cause := obstacle(geometry, final.network.ports):
        info["reasons"] = [cause, *advice(data, final, geometry, smaller=True, distances=True)]
        return fit

    scan = _Scan(data, final, geometry)
    left_out = np.isin(data.t_position, scanned[np.isin(place.ravel(), places_to_leave_out(places_m, seed))])
    seen, judged = _split(data, is_validation, left_out) if scan.may_tie else (~left_out & ~is_validation, left_out)
    groups = np.packbits([seen, left_out, judged, is_validation], axis=0)[0]
    sources, through_sheet, outliers = _screened_trial(scan, data, seen, groups, trial)
    data, is_validation, judged = data.select_t(~outliers), is_validation[~outliers], judged[~outliers]
    if scan.short and is_validation.any():
        info["ties_scan"] = gains(data, through_sheet, trial, is_validation)
    elif scan.short:
        info["ties_scan"] = (zeta_on(data, through_sheet, judged) or 0) > USABLE_DB
    elif scan.may_tie and is_validation.any():
        firmer, better = _trial(scan, data.select_t(seen), trial, sources, tie=True)
        if gains(data, better, trial, is_validation) and gains(data, better, through_sheet, judged, share=1):
            sources, through_sheet, info["ties_scan"] = firmer, better, True
    between = info["zeta_between_db"] = zeta_on(data, through_sheet, judged)
    trial = through_sheet if info["ties_scan"] else trial
    info["reasons"] = faults(
        data, trial, geometry, between, zeta_on(data, trial, is_validation), scan.cancellation_ratio(sources)
    )
    useful = (between or 0) >= USELESS_DB
    if not (useful or info["ties_scan"]):
        return fit

    sources, positions = scan.fit(data, final, sources, tie=scan.short or info["ties_scan"], final=True)
    network, noise = final.network, Noise(None)
    if info["ties_scan"]:
        measured = np.isin(np.arange(data.positions), scanned)[:, None]
        network = network.with_radiation(scan.sheet_rows(sources, positions) * measured)
        if sources.spare > _SPARE_SHARE * equation_counts(data).sum() and not info["reasons"]:
            noise = Noise(sources.noise * scan.level**2, int(sources.spare))
    if useful:
        sheet, remark = scan.sheet(sources, positions, data, places_m)
        if remark:  # the elements' focus gives the distance better than any trial of distances
            info["reasons"] = [reason for reason in info["reasons"] if not reason.startswith(WRONG_DISTANCE)] + [remark]
        network = replace(network, sheet=sheet)
        info["verdict"], info["cone_deg"] = "limited" if info["reasons"] else "good", valid_cone(sheet).half_angle_deg
    return FieldFit(trial.network, network, info, noise, outliers & info["ties_scan"])


def _trial(
    scan: _Scan, seen: Measurements, trial: PerPositionFit, start: Sources | None, *, tie: bool
) -> tuple[Sources, PerPositionFit]:
    sources, positions = scan.fit(seen, trial, start, tie=tie)
    return sources, replace(trial, network=trial.network.with_radiation(scan.sheet_rows(sources, positions)))


def _screened_trial(
    scan: _Scan, data: Measurements, seen: Bools, groups: Ints, trial: PerPositionFit
) -> tuple[Sources, PerPositionFit, Bools]:
    """The sources from the rows `seen`, the network that they give, and the outliers.

    A short scan has no spare rows at a position, so only the sheet can show that one of them is wrong.
    """
    outliers = np.zeros(len(data.t), dtype=bool)
    for attempt in range(_SCREENINGS + 1):
        sources, through_sheet = _trial(scan, data.select_t(seen & ~outliers), trial, None, tie=scan.short)
        if (
            not scan.short
            or attempt == _SCREENINGS
            or ((found := outlying_rows(data, through_sheet, groups)) == outliers).all()
        ):
            break
        outliers = found
    return sources, through_sheet, outliers


def lack(data: Measurements) -> str | None:
    """What these measurements lack for a sheet, whatever its aperture."""
    if not data.has_t:
        return f"{data.source} has no T, so an aperture is of no use. Scan the field with a probe."
    if not data.phase:
        return f"{data.source} has only the power of T, and a sheet of sources needs its phase too."
    if data.positions_m is None:
        return f"{data.source} has no coordinates, which a sheet of sources needs. Add `positions_m`, in metres."
    if not (data.frequency_hz > 0).all():
        return (
            f"{data.source} has no frequency, which a sheet of sources needs. Add `frequency_hz`, or state it with "
            "`dmacal export DATA --out NEW.npz --frequency-hz HZ`."
        )
    return None


def _split(data: Measurements, is_validation: Bools, left_out: Bools) -> tuple[Bools, Bools]:
    """The rows of a scan that its trial may see, and those that judge it at the positions left out.

    The sheet would bring a configuration from next door, so it is kept back everywhere if enough then remains.
    """
    config = distinct(data.configs)[1][data.t_row]
    same = np.isin(config, config[is_validation])
    seen = ~left_out & ~(same if same.mean() <= 0.5 else is_validation)
    new = left_out & ~np.isin(config, config[seen])
    return seen, new if new.any() else left_out
