"""Sequences, scenes and transmitters, as people read them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dmacal.core.base.arrays import power
from dmacal.core.beamform.beam import config_text
from dmacal.jobs.cli.printing import aligned

if TYPE_CHECKING:
    from dmacal.jobs.sensing.image import ImageResult
    from dmacal.jobs.sensing.locate import Located
    from dmacal.jobs.sensing.sequence import SequenceResult


def sequence_text(result: "SequenceResult") -> str:
    feeds = f"feed{'s' * (len(result.feeds) > 1)} {', '.join(map(str, result.feeds))}"
    lines = [
        f"{len(result.configs)} configurations for {result.points} points, read through {feeds}.",
        f"The scene's expected error is {result.expected_error_db:.1f} dB of its power, against "
        f"{result.random_error_db:.1f} dB with random configurations.",
    ]
    if result.out:
        lines.append(f"Saved as {result.out}, with their T. `dmacal acquire --configs {result.out}` measures them.")
    else:
        lines = [*map(config_text, result.configs), *lines, "Add --out FILE.npz to save them, with their T."]
    return "\n".join(lines + _ending((), result.resolved, simulated=False))


def image_text(result: "ImageResult") -> str:
    table = [["recording", "SNR (dB)", "expected error (dB)", "strongest point", "its amplitude"]]
    for number in np.flatnonzero(~np.isnan(result.snr_db)):
        point = int(power(result.scene[number]).argmax())
        amplitude = f"{abs(result.scene[number, point]):.3g} ± {result.scene_error[number, point]:.2g}"
        figures = (f"{values[number]:.1f}" for values in (result.snr_db, result.expected_error_db))
        table.append([str(number + 1), *figures, str(point + 1), amplitude])
    hint = [] if result.files else ["Add --out FILE.npz to save the scene, or --figure FILE.png to draw it."]
    return "\n".join(aligned(table) + hint + _ending(result.files, result.resolved, simulated=result.simulated))


def located_text(result: "Located") -> str:
    places, errors = (
        (result.points_m, result.error_m) if result.error_deg is None else (result.directions_deg, result.error_deg)
    )
    assert places is not None
    assert errors is not None
    names, unit = (("x", "y", "z"), "mm") if result.error_deg is None else (("θ", "φ"), "deg")
    scale = 1e3 if unit == "mm" else 1
    table = [["recording", *(f"{name} ({unit})" for name in (*names, "error")), "SNR (dB)", ""]]
    for index in map(tuple, np.argwhere(~np.isnan(errors))):
        remarks = ["outside the valid cone"] * (not result.valid[index]) + ["ambiguous"] * bool(
            result.ambiguous[index[0]]
        )
        figures = [f"{scale * value:z.2f}" for value in places[index]] + [f"{scale * errors[index]:.2g}"]
        table.append([str(index[0] + 1), *figures, f"{result.snr_db[index]:.1f}", ", ".join(remarks)])
    return "\n".join(aligned(table) + result.notes + _ending(result.files, result.resolved, simulated=result.simulated))


def _ending(files: Sequence[Path], resolved: str | None, *, simulated: bool) -> list[str]:
    lines = ["The model or the data is simulated."] * simulated
    lines += [f"Saved as {' and '.join(map(str, files))}."] * bool(files)
    return lines + [f"Model: {resolved}"] * bool(resolved)
