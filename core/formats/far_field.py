"""A far field on a grid of θ and φ: as a table, and in the .ffd format that Ansys HFSS reads."""

from pathlib import Path

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Real, power
from dmacal.core.base.files import atomic_write

_LEAST_DB = -200.0


def write_pattern_table(
    path: Path, angles_deg: dict[str, Real], fields: dict[str, Complex], peak: float, valid: Bools
) -> None:
    """One row for each direction. Each of `fields` gets its level in dB against the intensity `peak`, and its phase."""
    columns = {f"{name}_deg": values.round(9) + 0.0 for name, values in angles_deg.items()}
    for name, field in fields.items():
        columns[f"{name}_db"] = 10 * np.log10(np.maximum(power(field) / peak, 10 ** (_LEAST_DB / 10)))
        columns[f"{name}_phase_deg"] = np.angle(field, deg=True)
    formats = ["%.6g"] * len(angles_deg) + ["%.3f"] * (2 * len(fields)) + ["%d"]
    with atomic_write(path) as file:
        table = np.column_stack([*columns.values(), valid])
        np.savetxt(file, table, formats, ",", header=",".join([*columns, "in_valid_cone"]), comments="")


def write_ffd(path: Path, frequency_hz: float, sphere: Complex) -> None:
    """`sphere` is (2, θ, φ): Eθ and Eφ for θ from 0 to 180° and φ from 0 to 360°, both ends included.

    The format has a line each for θ and φ (start, stop, count), then a block for each frequency, in which φ runs
    fastest. PyAEDT takes only white space between numbers, whole degrees as limits, and "Frequency" with a capital.
    """
    header = f"0 180 {sphere.shape[1]}\n0 360 {sphere.shape[2]}\nFrequencies 1\nFrequency {frequency_hz:.12g}"
    with atomic_write(path) as file:
        np.savetxt(file, np.ascontiguousarray(sphere.reshape(2, -1).T).view(float), "%.6g", header=header, comments="")
