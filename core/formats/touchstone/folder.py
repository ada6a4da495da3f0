"""A folder of Touchstone or analysers' CSV files, and its table, as a measurement set."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dmacal.core.base.arrays import Complex, Progress, Real, no_progress
from dmacal.core.base.errors import InputError, NeedsOptions, in_file
from dmacal.core.base.frequencies import SAME_FREQUENCY, choose_frequencies, describe_grid
from dmacal.core.base.memory import require_memory
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.tables.checks import contradiction, groups, require_explained
from dmacal.core.formats.touchstone.analyser_csv import PHASE_CHOICES, read_analyser_csv, units_in
from dmacal.core.formats.touchstone.listing import Listing
from dmacal.core.formats.touchstone.ports import Ports, choose_ports, with_t
from dmacal.core.formats.touchstone.read import read_touchstone
from dmacal.core.formats.touchstone.sparameters import Sweep, split_ports
from dmacal.core.plans.plan import NO_POSITION


def read_sweep(path: Path, units: Mapping[str, str] | None = None) -> Sweep:
    """One file, with NaN for what the analyser did not measure."""
    sweep = read_analyser_csv(path, units) if path.suffix.lower() == ".csv" else read_touchstone(path)
    return sweep.without_fillers()


def read_sweeps(
    listing: Listing,
    *,
    source: str,
    ports: Ports,
    frequency_hz: float | Sequence[float] | None = None,
    phase_unit: str | None = None,
    notes: list[str],
    progress: Progress = no_progress,
) -> Measurements:
    """Every file of a listing. With several probes, each place of the table is that many positions in a row."""
    files, rows = listing.files, len(listing.files)
    scanned = np.ones(rows, dtype=bool) if listing.places is None else listing.places.position != NO_POSITION
    leader = int(scanned.argmax())  # a file taken without the probe may lack its port
    model, cabled = files[leader], sorted({port for row in listing.ports or () for port in row})
    units = units_in([file for file in files if file.suffix.lower() == ".csv"], phase_unit, notes)

    def read(row: int) -> Sweep:
        sweep = read_sweep(files[row], units)
        notes.extend(note for note in sweep.notes if note not in notes)
        sweep = sweep.as_transmission() if ports.transmission_only and len(sweep.ports) == 1 else sweep
        with in_file(files[row]):
            return sweep.cabled(listing.ports[row], cabled) if listing.ports else sweep

    first = read(leader)
    with in_file(model):
        if cabled and not ports.probes and (ports.transmission_only or first.missing.diagonal().all()):
            raise InputError("it gives no reflections, so say which of the table's ports receive, with --probes.")
        if cabled and not ports.feeds:
            ports = replace(ports, feeds=tuple(port for port in cabled if port not in ports.probes))
        feeds, probes = choose_ports(first, ports, listing.places is not None, notes)
        grid = first.frequency_hz[choose_frequencies(first.frequency_hz, frequency_hz)]
    if frequency_hz is None and len(grid) < len(first.frequency_hz):
        notes.append("The point at 0 Hz was left out.")
    require_memory(
        16 * rows * len(grid) * len(feeds) * (len(feeds) + 2 * len(probes)),
        f"{source}, with {rows} files of {describe_grid(grid)},",
        f"Choose some frequencies, as in --frequency-hz {grid[len(grid) // 2]:.10g}",
    )
    r = np.empty((rows, len(grid), len(feeds), len(feeds)), dtype=complex)
    t = np.full((rows, len(grid), len(probes), len(feeds)), np.nan, dtype=complex)
    renormalised = 0
    for row, file in enumerate(files):
        sweep = first if row == leader else read(row)
        with in_file(file):
            if not ports.feeds and not set(sweep.ports) <= set(first.ports):
                raise InputError(f"it has ports that {model.name} lacks. Name those to use with --feeds and --probes.")
            if scanned[row] and sweep.phase != first.phase:
                raise InputError(f"only one of it and {model.name} gives the phase. Save all files the same way.")
            sweep = sweep.select(choose_frequencies(sweep.frequency_hz, frequency_hz))
            _require_grid(sweep.frequency_hz, grid, model)
            heard = probes if scanned[row] else ()
            r[row], t[row, :, : len(heard)] = split_ports(
                sweep, feeds, heard, notes, transmission_only=ports.transmission_only
            )
            if np.isnan(r[row]).all() and np.isnan(t[row]).all():
                cause = "they are absent, or zero throughout" if scanned[row] else "its row gives no position"
                raise InputError(f"it has nothing for the feeds and probes: {cause}. Correct or remove its row.")
        renormalised += sweep.z0 is not None and not np.isnan(sweep.s).any()
        progress(row + 1, rows)
    with in_file(source):
        unseen = np.isnan(r).all(axis=(0, 1, 2)) & np.isnan(t).all(axis=(0, 1, 2))
        if unseen.any():
            raise InputError(f"no file has anything for port {feeds[unseen.argmax()]}. Leave it out with --feeds.")
        if probes and (deaf := np.isnan(t).all(axis=(0, 1, 3))).any():
            raise InputError(f"no file has a transmission to port {probes[deaf.argmax()]}. Check --probes.")
        if not first.phase and (~np.isnan(r) & ~np.eye(len(feeds), dtype=bool)).any():
            raise InputError("its transmissions have no phase, so their receivers cannot be feeds. Pass --probes.")
        cell = groups(
            scanned if listing.places is None else listing.places.position, list(map(str, listing.ports or scanned))
        )
        require_explained(listing.unused, listing.configs, cell, [r, t], notes)
        if first.phase and not phase_unit and not renormalised:
            _require_form(r, t, first.form, model)
        if renormalised:
            notes.append(f"S-parameters were renormalised to 50 Ω in {renormalised} of the {rows} files.")
        data = Measurements(
            configs=listing.configs,
            r=r,
            roles=listing.roles,
            sweeps=np.arange(rows),
            t=r[:0, :, 0],
            t_row=np.arange(0),
            t_position=np.arange(0),
            positions=0,
            frequency_hz=grid,
            time_s=listing.time_s,
            source=source,
            simulated=first.simulated,
            phase=first.phase,
        )
        return with_t(data, t, listing.places, ports.polarisation, notes)


def _require_form(r: Complex, t: Complex, form: str, model: Path) -> None:
    """One file may have too few numbers to show that they are not what its header says."""
    step = r.shape[1] // 50 + 1
    everything = np.concatenate([r[:, ::step].ravel(), t[:, ::step].ravel()])
    reflections = np.diagonal(r[:, ::step], axis1=2, axis2=3).ravel()
    if fault := contradiction(everything, form) or contradiction(reflections, form, reflections=True):
        cause = f"the files say that they are in the format {form.upper()}, but their numbers {fault}."
        if model.suffix.lower() == ".csv" and "radians" in fault:
            raise NeedsOptions(cause, PHASE_CHOICES)
        raise InputError(f"{cause} Correct each file's header or option line, or save the sweeps again.")


def _require_grid(found: Real, expected: Real, model: Path) -> None:
    if len(found) == len(expected):
        differs = abs(found - expected) > SAME_FREQUENCY * expected
        if not differs.any():
            return
        contrast = f"a point at {found[differs][0]:.10g} Hz where {model.name} has {expected[differs][0]:.10g} Hz"
    else:
        contrast = f"{describe_grid(found)}, but {model.name} has {describe_grid(expected)}"
    raise InputError(
        f"it is on another frequency grid: it has {contrast}. Measure it again, leave it out, or choose "
        "frequencies that all the files have with --frequency-hz."
    )
