"""Where the transmitters behind a recording are: the places whose fields fit it best, by least squares.

A transmitter's amplitude is unknown, at each frequency, and is projected out. A coarse grid gives the starts, and the
curvature of the fit the error bars. A direction is held as the point that it reaches in the plane z = 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.base.errors import InputError
from dmacal.core.field.aperture import extent
from dmacal.core.field.propagation import (
    SPEED_OF_LIGHT,
    chunks,
    far_field,
    ludwig_axes,
    near_field,
    probe_axes,
    wavenumber,
)
from dmacal.core.model.network import Multiport
from dmacal.core.model.sheet import Sheet
from dmacal.core.sense.design import spread
from dmacal.core.sense.recordings import Recordings

_GRID_FREQUENCIES = 3  # of a band; the fit then takes them all
_WIDEST_SINE = 0.95  # of the directions that are searched
_MOST_GRID_POINTS = 400_000
_STARTS, _PROMISING = 4, 0.6  # peaks of the grid that are followed, if they reach this share of the highest
_MOST_STEPS, _SETTLED = 30, 1e-3  # of a fit, and the share of the misfit that a step must remove
_CLEARLY_BETTER = 5.0  # the difference in log likelihood at which a rival place is dismissed
_COHERENT = 1.5  # a misfit for each degree of freedom that is so many times larger rules out a common amplitude


@dataclass(frozen=True, eq=False)
class Region:
    """The grid that is searched: one square of places for each plane, or one of directions."""

    axis: Real  # (planes, side): x and y in metres, or the sines of directions
    places: Real  # (planes × side × side, 3), with x changing fastest; NaN where there is no such direction
    depth_m: tuple[float, float] | None  # the nearest and the farthest z; None for directions
    beamwidth: float  # in radians

    @classmethod
    def before(cls, sheet: Sheet, depth_m: tuple[float, float] | None) -> "Region":
        """With two points to a beamwidth. A plane is searched to 45° beyond the rim, and as far as the scan reached."""
        size, wavelength = float(extent(sheet.aperture_m).max()), SPEED_OF_LIGHT / sheet.frequency_hz
        beamwidth = min(wavelength / size, 0.25)
        if depth_m is None:
            axis = np.linspace(-_WIDEST_SINE, _WIDEST_SINE, 2 * int(np.ceil(2 / beamwidth)) + 1)
            u, v = (part.ravel() for part in np.meshgrid(axis, axis))
            cosines = np.sqrt(np.where(np.hypot(u, v) <= _WIDEST_SINE, 1 - u**2 - v**2, np.nan))
            return cls(axis[None], np.c_[u, v, cosines] / cosines[:, None], None, beamwidth)
        near, far = depth_m
        # Planes a depth of focus apart, which is even in 1 / z.
        z = 1 / np.linspace(1 / near, 1 / far, 1 + int(np.ceil((1 / near - 1 / far) * size / beamwidth / 3)))
        slope = max(1.0, float((abs(sheet.scanned_m[:, :2]) / sheet.scanned_m[:, 2:]).max()))
        reach = size / 2 + slope * z
        side = 2 * int(np.ceil((2 * reach / (beamwidth * np.hypot(z, size / 2))).max())) + 1
        if len(z) * side**2 > _MOST_GRID_POINTS:
            raise InputError(f"From z = {near:g} m on, there are too many places to search. Begin farther away.")
        axes = reach[:, None] * np.linspace(-1, 1, side)
        places = np.stack(np.broadcast_arrays(axes[:, None], axes[:, :, None], z[:, None, None]), axis=-1)
        return cls(axes, places.reshape(-1, 3), depth_m, beamwidth)

    def plane_near(self, place: Real) -> int:
        return int(abs(1 / self.places[:: self.axis.shape[1] ** 2, 2] - 1 / place[2]).argmin()) if self.depth_m else 0

    @property
    def unknowns(self) -> int:
        """Of each place."""
        return 3 if self.depth_m and self.depth_m[0] < self.depth_m[1] else 2


@dataclass(frozen=True, eq=False)
class Fix:
    """The transmitters of one recording, strongest first."""

    places: Real  # (sources, 3)
    covariances: Real  # (sources, 3, 3), of the places
    powers: Real  # each one's mean power in a reading
    misfit: float  # the residual's power, summed
    freedom: float  # the complex degrees of freedom that are left
    coherent: bool = False  # one amplitude holds for the band, so that its delay gives the range
    ambiguous: bool = False  # other places fit nearly as well

    @property
    def noise(self) -> float:
        return self.misfit / self.freedom


@dataclass(frozen=True, eq=False)
class Finder:
    """For some networks, one for each frequency, that have sheets."""

    networks: list[Multiport]
    configs: Ints
    region: Region
    polarisation: str | None

    def fixes(self, group: Recordings, sources: int) -> Iterator[tuple[Fix, Real]]:
        """For each recording, with its map (side, side): the share of its power that one transmitter there explains."""
        blocks = [block for k in range(len(self.networks)) if len((block := self._block(group, k)).readings)]
        usable = [block for block in blocks if block.distinct > 2 * sources]
        if not usable:
            most = max(block.distinct for block in blocks)
            raise InputError(
                f"Recording {group.positions[0] + 1} has {most} different readings at a frequency, and finding "
                f"{sources} transmitter{'s' * (sources > 1)} takes at least {2 * sources + 1}. Measure more "
                "configurations."
            )
        coarse = [usable[index] for index in spread(len(usable), _GRID_FREQUENCIES)]
        fields = [self._grid_rows(block.frequency) @ block.waves for block in coarse]
        side = self.region.axis.shape[1]
        for values in group.values:
            scale = float(np.sqrt(power(values).mean()))
            heard = [values[block.readings] / scale for block in coarse]
            shares = _explained(fields, heard, []) / max(sum(power(one).sum() for one in heard), 1e-300)
            starts = {self._completed(fields, heard, peak, sources) for peak in self._peaks(shares, sources)}
            fits = [self._fitted(blocks, values / scale, self.region.places[list(start)]) for start in sorted(starts)]
            best, *rivals = sorted(fits, key=lambda fit: fit.misfit)
            close = [one for one in rivals if one.misfit - best.misfit < _CLEARLY_BETTER * best.noise]
            ambiguous = any(not self._same(one.places, best.places) for one in close)
            if self.region.unknowns == 3 and len(blocks) > 1:
                best = self._ranged(blocks, values / scale, best)
            planes = np.where(np.isnan(self.region.places[:, 0]), np.nan, shares).reshape(-1, side, side)
            yield replace(best, ambiguous=ambiguous), planes[self.region.plane_near(best.places[0])]

    @cached_property
    def _waves(self) -> list[Complex]:
        return [network.incident(self.configs) for network in self.networks]

    @cached_property
    def _grids(self) -> dict[int, Complex]:
        return {}

    def _sheet(self, frequency: int) -> Sheet:
        sheet = self.networks[frequency].referenced.sheet
        assert isinstance(sheet, Sheet)
        return sheet

    def _block(self, group: Recordings, frequency: int) -> "_Block":
        own = np.flatnonzero(group.frequency == frequency)
        waves = self._waves[frequency][group.config[own], :, group.feed[own]].T
        distinct = len(set(zip(group.config[own].tolist(), group.feed[own].tolist(), strict=True)))
        return _Block(frequency, own, distinct, waves, self._sheet(frequency).strengths @ waves)

    def _unit_fields(self, frequency: int, places: Real) -> Complex:
        """(places, the sheet's sources)."""
        sheet, ways = self._sheet(frequency), np.full(len(places), self.polarisation or "x")
        k = wavenumber(sheet.frequency_hz)
        if self.region.depth_m:
            return near_field(sheet.sites_m, sheet.kinds, k, places, probe_axes(ways, len(places)))
        directions = headings(places)
        return far_field(sheet.sites_m, sheet.kinds, k, directions, ludwig_axes(directions, ways))

    def _grid_rows(self, frequency: int) -> Complex:
        if frequency not in self._grids:
            sheet, places = self._sheet(frequency), self.region.places
            rows, exist = np.zeros((len(places), sheet.strengths.shape[1]), complex), np.flatnonzero(places[:, 2] > 0)
            for some in chunks(len(exist), len(sheet.sites_m)):
                rows[exist[some]] = self._unit_fields(frequency, places[exist[some]]) @ sheet.strengths
            self._grids[frequency] = rows
        return self._grids[frequency]

    def _within_a_beam(self, places: Real, place: Real) -> Bools:
        return np.asarray(np.linalg.norm(headings(places) - headings(place), axis=-1) < self.region.beamwidth)

    def _same(self, places: Real, others: Real) -> bool:
        near = self._within_a_beam(places[:, None], others)
        return bool(near.any(axis=0).all() and near.any(axis=1).all())

    def _peaks(self, shares: Real, sources: int) -> list[int]:
        left, peaks = np.where(np.isnan(self.region.places[:, 0]), -1, shares), list[int]()
        while len(peaks) < _STARTS * sources and left.max() >= _PROMISING / sources * shares.max():
            peaks.append(int(left.argmax()))
            left[self._within_a_beam(self.region.places, self.region.places[peaks[-1]])] = -1
        return peaks

    def _completed(self, fields: list[Complex], heard: list[Complex], first: int, sources: int) -> tuple[int, ...]:
        """Grid points for all the sources, by alternating projection: each in turn moves, given the others."""
        chosen, exists = [first], ~np.isnan(self.region.places[:, 0])
        for turn in range(4 * (sources - 1)):
            others = chosen if turn < sources - 1 else chosen[1:]
            gains = np.where(exists, _explained(fields, heard, others), -1)
            gains[others] = -1
            chosen = [*others, int(gains.argmax())]
        return tuple(sorted(chosen))

    def _fields(self, blocks: list["_Block"], places: Real) -> list[Complex]:
        return [self._unit_fields(block.frequency, places) @ block.strengths for block in blocks]

    def _fitted(self, blocks: list["_Block"], values: Complex, start: Real, *, coherent: bool = False) -> Fix:
        free, heard = self.region.unknowns, [values[block.readings] for block in blocks]
        heard = [np.concatenate(heard)] if coherent else heard

        def parts(unknowns: Real) -> Complex:
            """What each source adds to each reading."""
            fields = self._fields(blocks, np.c_[unknowns.reshape(-1, free), start[:, free:]])
            pairs = zip([np.hstack(fields)] if coherent else fields, heard, strict=True)
            return np.hstack([field * np.linalg.lstsq(field.T, own)[0][:, None] for field, own in pairs])

        def residual(unknowns: Real) -> Real:
            return np.asarray(np.concatenate(heard) - parts(unknowns).sum(axis=0)).view(float)

        edge = 2 * np.nanmax(self.region.places[:, 0])
        near, far = self.region.depth_m or (1, 1)
        low, high = np.tile(np.array([[-edge, -edge, near], [edge, edge, far]])[:, :free], len(start))
        nudge = 1e-5 * self.region.beamwidth * start[:, 2].min()
        found, jacobian, misfit = _gauss_newton(residual, start[:, :free].ravel().clip(low, high), low, high, nudge)
        freedom = sum(max(len(own) - len(start), 0) for own in heard) - len(found) / 2
        curvature = jacobian.T @ jacobian
        curvature += np.diag(1e-12 * curvature.diagonal() + 1e-30)
        covariance = (misfit / 2 / freedom * np.linalg.inv(curvature)).reshape(len(start), free, len(start), free)
        powers = power(parts(found)).mean(axis=1)
        order = np.argsort(-powers)
        places = np.c_[found.reshape(-1, free), start[:, free:]]
        covariances = np.pad(covariance[order, :, order], ((0, 0), (0, 3 - free), (0, 3 - free)))
        return Fix(places[order], covariances, powers[order], misfit, freedom, coherent)

    def _ranged(self, blocks: list["_Block"], values: Complex, loose: Fix) -> Fix:
        """With one amplitude for the whole band, if the readings bear that out. The delay has many local optima, so
        each source is first moved along its ray, in steps of a quarter of the band's resolution."""
        assert self.region.depth_m is not None
        band_hz = np.ptp([self._sheet(block.frequency).frequency_hz for block in blocks])
        places, heard = loose.places.copy(), np.concatenate([values[block.readings] for block in blocks])
        for source, place in enumerate(loose.places):
            reach = 6 * np.sqrt(loose.covariances[source, 2, 2])  # the wave front's curvature rules out the rest
            near, far = np.clip(place[2] + np.array([-reach, reach]), *self.region.depth_m)
            steps = (far - near) * np.linalg.norm(place) / place[2] * 4 * band_hz / SPEED_OF_LIGHT
            ray = np.linspace(near, far, 3 + int(min(steps, 2000)))[:, None] * place / place[2]
            fields = np.hstack(self._fields(blocks, np.vstack([ray, np.delete(places, source, axis=0)])))
            places[source] = ray[_explained([fields], [heard], list(range(len(ray), len(fields))))[: len(ray)].argmax()]
        tight = self._fitted(blocks, values, places, coherent=True)
        return tight if tight.noise < _COHERENT * loose.noise else loose


@dataclass(frozen=True, eq=False)
class _Block:
    """A recording's readings at one frequency, with the waves (ports, readings) and the sheet's strengths in each."""

    frequency: int
    readings: Ints
    distinct: int  # a repeat lowers the noise, but tells no more places apart
    waves: Complex
    strengths: Complex


def headings(places: Real) -> Real:
    return np.asarray(places / np.linalg.norm(places, axis=-1, keepdims=True))


def _gauss_newton(
    residual: Callable[[Real], Real], unknowns: Real, low: Real, high: Real, nudge: float
) -> tuple[Real, Real, float]:
    """The unknowns within these limits, the Jacobian, and the misfit. SciPy's takes longer to load than this to run."""
    now = residual(unknowns)
    for _ in range(_MOST_STEPS):
        jacobian = np.array([residual(unknowns + one) - now for one in nudge * np.eye(len(unknowns))]).T / nudge
        downhill = -jacobian.T @ now
        is_free = np.where(downhill > 0, unknowns < high, unknowns > low)
        step, before = np.linalg.lstsq(jacobian * is_free, -now)[0], now @ now
        for length in 0.5 ** np.arange(8):
            trial = (unknowns + length * step).clip(low, high)
            if (after := residual(trial)) @ after < before:
                unknowns, now = trial, after
                break
        if now @ now >= (1 - _SETTLED) * before:
            break
    return unknowns, jacobian, max(float(now @ now), 1e-300)


def _explained(fields: list[Complex], heard: list[Complex], others: list[int]) -> Real:
    """(places,): the power that one more source would explain at each, beside sources at the `others`."""
    total = np.zeros(len(fields[0]))
    for field, values in zip(fields, heard, strict=True):
        basis, sizes = np.linalg.qr(field[others].T)[0], power(field).sum(axis=1)
        rest = values - basis @ (basis.conj().T @ values)
        total += power(field @ rest.conj()) / (sizes * (1 + 1e-9) - power(field @ basis.conj()).sum(axis=1) + 1e-300)
    return total
