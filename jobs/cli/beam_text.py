"""Beams and their measurements, as people read them."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dmacal.core.base.arrays import Complex, Ints
from dmacal.core.beamform.beam import Beam, config_text, places, power_db, weakest_served
from dmacal.core.field.series import coverage_text
from dmacal.core.field.targets import Target
from dmacal.jobs.cli.printing import aligned

if TYPE_CHECKING:
    from dmacal.jobs.beams.apply import Applied
    from dmacal.jobs.beams.codebook import Codebook
    from dmacal.jobs.beams.experiment import Focusing
    from dmacal.jobs.beams.pattern import PatternResult

_UNSERVED_DB = -40.0


def beam_text(beam: Beam) -> str:
    scale = "on the scale of the measured powers" if beam.relative else "of the fed power"
    margins = (
        [""] * len(beam.users) if beam.intensity_error is None else [f" ± {one:.2g}" for one in beam.intensity_error]
    )
    lines = [
        f"{user}: predicted intensity {value:.4g}{margin} ({power_db(value):.2f} dB {scale})"
        for user, value, margin in zip(
            places(beam.users, beam.targets, "Position "), beam.intensity, margins, strict=True
        )
        if beam.sinr_db is None or value >= weakest_served(beam.intensity)
    ]
    if beam.users and beam.intensity_error is None:
        lines.append("The model has no error bars. Fit it again to get a margin on each intensity.")
    lines += _link(beam)
    if any(target and target.direction_deg for target in beam.targets):
        lines.append(
            "Towards a direction, that is the far field scaled to 1 m (from a turntable's cut, the field at the "
            "probe), with the probe's own gain in it."
        )
    if beam.bound is not None:
        who, gap = "the weakest user" if len(beam.users) > 1 else "it", power_db(beam.bound, beam.intensity.min())
        lines.append(
            f"Bound: under the model, no configuration gives {who} more than {beam.bound:.4g} "
            f"({power_db(beam.bound):.2f} dB). The beam is {gap:.2f} dB below that."
        )
    if beam.nulls:
        nulls = _listed(beam.nulls, beam.targets[len(beam.users) :])
        depth = "" if beam.targets else "; `dmacal apply` measures their depth"
        lines.append(f"Nulls: {nulls}. They are exact in the model{depth}.")
        if beam.expected_depth_db is not None:
            depths = ", ".join(f"{value:.0f}" for value in beam.expected_depth_db)
            lines.append(f"The model's own error should leave them about {depths} dB below the weakest user.")
    if beam.reflection_db is not None:
        lines.append(f"Reflected at the feeds: {beam.reflection_db:.1f} dB")
    stated = [*beam.intensity[beam.intensity.argsort()[:1]], *filter(None, [beam.rate])]
    if not np.isclose(beam.score, stated, atol=0).any():
        lines.append(f"Score: {beam.score:.6g}")
    lines += [*_setting(beam.config, beam.x, beam.precoder), *beam.notes]
    if beam.files:
        lines.append(f"Saved as {', '.join(map(str, beam.files))}.")
    return "\n".join(lines + _version(beam.resolved))


def _link(beam: Beam) -> list[str]:
    if beam.precoder is None:
        one_signal = "All the users get one and the same signal. `--objective rate` gives each a stream of its own."
        return [one_signal] * (len(beam.users) > 1)
    count = len(beam.precoder)
    lines = [
        "Each intensity is that of the user's own stream" + f", averaged over {count} frequencies" * (count > 1) + "."
    ]
    if beam.sinr_db is not None:
        for user, values in zip(places(beam.users, beam.targets, "Position "), beam.sinr_db.T, strict=True):
            low, high = values.min(), values.max()
            level = (
                f"{high:.1f} dB"
                if count == 1
                else f"{low:.1f} to {high:.1f} dB"
                if low > _UNSERVED_DB
                else f"up to {high:.1f} dB"
            )
            lines.append(
                f"{user}: SINR {level}"
                if high > _UNSERVED_DB
                else f"{user}: not served, as the sum is higher without it"
            )
        expected = (
            ""
            if beam.expected_rate is None
            else f"; {beam.expected_rate:.2f} with the model's own error as interference"
        )
        lines.append(f"Sum rate: {beam.rate:.2f} bit/s/Hz{expected}")
    return lines


def codebook_text(book: "Codebook") -> str:
    weakest = [power_db(values.min()) for values in book.intensity]
    lines = [f"{len(weakest)} beams, with predicted intensities from {min(weakest):.2f} to {max(weakest):.2f} dB."]
    if rates := [rate for rate in book.rate if rate is not None]:
        lines = [f"{len(rates)} beams, with predicted sum rates from {min(rates):.2f} to {max(rates):.2f} bit/s/Hz."]
    pairs = zip(book.bound, book.intensity, strict=True)
    if gaps := [power_db(bound, values.min()) for bound, values in pairs if bound is not None]:
        lines.append(f"They are {min(gaps):.2f} to {max(gaps):.2f} dB below their proven bounds.")
    lines += book.notes
    if book.parquet:
        lines.append(f"Saved as {book.parquet} and {book.csv}.")
    else:
        rows = zip(map(_listed, book.users, book.targets), book.intensity, book.config, strict=True)
        table = [[users, _levels(values), config_text(config)] for users, values, config in rows]
        lines = [*aligned([["users", "dB", "configuration"], *table]), *lines]
        lines.append("Add --out NAME to save them, with their feed signals, as Parquet and CSV.")
    return "\n".join(lines + _version(book.resolved))


def applied_text(result: "Applied") -> str:
    table = [[_bench(result.simulated), "predicted (dB)", "measured (dB)", "difference"]]
    for index, user in enumerate(places(result.users, result.targets, "Position ")):
        row = [user, _levels([result.intensity[index]]), "not measured", ""]
        if len(result.error_db):
            row[2:] = _levels([result.measured_intensity[index]]), f"{result.error_db[index]:+z.3f} dB"
        table.append(row)
    for null, depth in zip(result.nulls, result.null_depth_db, strict=False):
        level = power_db(weakest_served(result.measured_intensity)) - depth
        table.append([f"Null at {null}", "nothing", f"{level:.2f}", f"{depth:.1f} dB deep"])
    if result.reflection_db is not None:
        measured = "not measured" if result.measured_reflection_db is None else f"{result.measured_reflection_db:.2f}"
        table.append(["Reflected", f"{result.reflection_db:.2f}", measured, ""])
    if result.rate is not None:
        measured = "not measured" if result.measured_rate is None else f"{result.measured_rate:.2f}"
        table.append(["Sum rate (bit/s/Hz)", f"{result.rate:.2f}", measured, ""])
    blocks = {"R": result.accuracy_r_db, "T": result.accuracy_t_db}
    accuracy = " and ".join(f"{name} to {value:.1f} dB" for name, value in blocks.items() if value is not None)
    lines = [
        *aligned(table) * (len(table) > 1),
        f"The model {'is STALE' if result.stale else 'holds'}: it predicts {accuracy}.",
    ]
    latched = "The configuration is latched" + " on the simulated bench" * result.simulated
    lines += [*_setting(result.config, result.x, result.precoder), *result.notes]
    lines += [f"{latched}, and RF is {'off' if result.rf_off else 'still ON'}."]
    return "\n".join(lines + _version(result.resolved))


def focusing_text(result: "Focusing") -> str:
    table = [["users", "optimised with", "measured (dB)", "coupled predicts", "uncoupled predicts"]]
    for case in result.cases:
        levels = map(_levels, (case.measured, case.predicted_coupled, case.predicted_uncoupled))
        table.append([_listed(case.users), case.optimised_with, *levels])
    gains = " and ".join(
        f"{gain:z.2f} dB for {who}" for gain, who in zip(result.gain_db, ("one user", "two"), strict=False)
    )
    places = f"{result.measured_positions} position{'s' * (result.measured_positions != 1)}"
    lines = [f"{_bench(result.simulated)}: {result.sweeps} sweeps at {places}."]
    lines += [*aligned(table), f"Modelling the coupling gained {gains}."]
    lines.append(f"Saved as {result.record}" + (f", with the maps in {result.figure}." if result.figure else "."))
    return "\n".join(lines + _version(result.resolved))


def pattern_text(result: "PatternResult") -> str:
    turned = result.peak_angles_deg
    axes = ("in azimuth", "in elevation") if turned else ("along x", "along y")
    widths = [f"{width:.1f}° {axis}" for axis, width in zip(axes, result.beamwidth_deg, strict=True) if width]
    peak = f"Peak: θ {result.peak_theta_deg:.1f}°, φ {result.peak_phi_deg:.1f}°"
    peak += " (azimuth {:z.1f}°, elevation {:z.1f}°)".format(*turned) if turned else ""
    no_width = "no lobe falls to half power" if turned else "wider than the half-space in front"
    lines = [peak + " (simulated)" * result.simulated, f"Half-power beamwidth: {', '.join(widths) or no_width}"]
    if result.directivity_db is not None:
        lines.append(f"Directivity: {result.directivity_db:.2f} dBi")
    if result.sidelobe_direction_deg:
        where = "θ {:.1f}°, φ {:.1f}°".format(*result.sidelobe_direction_deg)
        lines.append(f"Highest sidelobe within the scan's reach: {result.sidelobe_db:.1f} dB, at {where}")
    if result.cross_db is not None:
        lines.append(f"Cross-polar at the peak: {result.cross_db:.1f} dB, against polarisation {result.polarisation}")
    if result.coverage is None:
        reach = f"Valid cone: {result.cone_deg:.0f}° from the z axis."
    else:
        reach = f"The scan covers {coverage_text(result.coverage, cut=result.co.ndim == 1)}."
    lines.append(f"{reach} Levels are relative, and include the probe's pattern.")
    saved = (
        f"Saved as {', '.join(map(str, result.files))}."
        if result.files
        else "Add --out NAME for the picture and table."
    )
    return "\n".join([*lines, *result.notes, saved, *_version(result.resolved)])


def _setting(config: Ints, x: Complex, precoder: Complex | None) -> list[str]:
    lines = [f"Configuration, element 1 first: {config_text(config)}"]
    if precoder is not None and len(precoder) > 1:
        return [*lines, "The precoder of each frequency is in --json, and in the Parquet file of --out."]
    waves = x[:, None] if precoder is None else precoder[0]
    lines += ["Feed signal:" if precoder is None else "Precoder, with a column for each user:"] * bool(len(waves))
    for feed, row in enumerate(waves, 1):
        lines.append(
            f"  feed {feed}: " + ", ".join(f"{abs(one):.4f} at {np.angle(one, deg=True):7.2f} deg" for one in row)
        )
    return lines


def _bench(simulated: bool) -> str:
    return "Simulated bench" if simulated else "Bench"


def _version(resolved: str | None) -> list[str]:
    return [f"Model: {resolved}"] if resolved else []


def _listed(positions: Sequence[int], targets: Sequence[Target | None] = ()) -> str:
    return ("; " if targets else ", ").join(places(positions, targets))


def _levels(intensities: Iterable[float]) -> str:
    return ", ".join(f"{power_db(value):.2f}" for value in intensities)
