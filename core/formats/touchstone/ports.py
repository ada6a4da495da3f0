"""Which ports are feeds and which are probes, and so what is R and what is T."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Complex
from dmacal.core.base.errors import InputError, NeedsOptions
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.tables.conditions import Places
from dmacal.core.formats.touchstone.sparameters import Sweep


@dataclass(frozen=True)
class Ports:
    """What the user has said about the ports, which count from 1."""

    feeds: tuple[int, ...] = ()
    probes: tuple[int, ...] = ()
    polarisation: tuple[str, ...] = ()  # of each probe
    transmission_only: bool = False


def choose_ports(sweep: Sweep, said: Ports, moved: bool, notes: list[str]) -> tuple[Sequence[int], Sequence[int]]:
    """The feeds and the probes. `moved` says that the probe's positions are given."""
    feeds, probes = said.feeds, said.probes
    if sweep.probes and not feeds and not probes:
        said = replace(said, probes=(probes := sweep.probes))
    others = [port for port in sweep.ports if port not in (*feeds, *probes)]
    if said.transmission_only or sweep.missing.diagonal().all():
        return _transmission_ports(sweep, said, others, notes)
    if moved and not probes and len(sweep.ports) > 1 and others:
        if not feeds or len(others) > 1:
            raise NeedsOptions(
                f"the table gives probe positions, so say which of its {len(sweep.ports)} ports is the probe, as in "
                f"--probes {others[-1]}.",
                {f"If it is port {others[-1]}": {"probes": [others[-1]]}},
            )
        notes.append(f"Port {others[0]} is the only one that is not a feed, so it was taken as the probe.")
        return feeds, others
    if moved and not probes:
        notes.append("The table's positions were not used, since every port is a feed.")
    if feeds and others:
        notes.append(f"These ports were not used: {_listed(others)}.")
    return feeds or others, probes


def _transmission_ports(
    sweep: Sweep, said: Ports, others: list[int], notes: list[str]
) -> tuple[Sequence[int], Sequence[int]]:
    if said.feeds and said.probes:
        return said.feeds, said.probes
    across = ~sweep.missing & ~np.eye(len(sweep.ports), dtype=bool)
    driven, heard = ([port for port in others if across.take(sweep.ports.index(port), axis).any()] for axis in (1, 0))
    feeds: Sequence[int] = said.feeds or driven or others
    probes: Sequence[int] = said.probes or heard or others
    if len(others) == 2 and feeds == probes:
        feeds, probes = others[:1], others[1:]
    if not across.any():
        raise InputError("it holds no transmission, such as S21. Save the sweep again with one.")
    if set(feeds) & set(probes):
        raise InputError("say between which ports the transmission is wanted, as in --feeds 1,2 --probes 3,4.")
    notes.append(f"Only transmission was taken: from port {_listed(feeds)} to port {_listed(probes)}.")
    return feeds, probes


def _listed(ports: Sequence[int]) -> str:
    return ", ".join(map(str, ports))


def with_t(
    data: Measurements, t: Complex, places: Places | None, polarisation: Sequence[str], notes: list[str]
) -> Measurements:
    """The set with T (sweeps, K, probes, feeds), which is NaN where it was not measured. Without `places`, the
    probes stood still."""
    places, probes = places or Places(np.zeros(len(t), dtype=int)), t.shape[2]
    grid = places.of_probes(probes, polarisation, notes)
    if not probes:
        return data
    row, probe = np.nonzero(~np.isnan(t).all(axis=(1, 3)))
    values, phase = t[row, :, probe], data.phase
    if phase and values.size and not (np.nan_to_num(values.imag).any() or (values.real < 0).any()) and not data.has_r:
        notes.append("Every phase is zero, so only the power was taken as measured.")
        phase = False
    return replace(
        data,
        t=values,
        t_row=row,
        t_position=places.position[row] * probes + probe,
        positions=places.count * probes,
        positions_m=grid.positions_m,
        polarisation=grid.polarisation,
        angles_deg=grid.angles_deg,
        range_m=None if grid.angles_deg is None else grid.range_m,
        phase=phase,
    )
