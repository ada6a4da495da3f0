"""A table of beams as its controller needs it: a C header, or lines of hexadecimal digits."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dmacal.core.base.arrays import Ints
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike, atomic_write
from dmacal.core.beamform.files.beam_table import SavedBeam, read_beams, table_file
from dmacal.core.beamform.positions import metres
from dmacal.core.formats.outputs import output_path

CODEBOOK_SUFFIXES = (".h", ".hex")
_SHIFTED = "Shift each byte in from its top bit; the last byte's lowest bit is output 1."


def export_codebook(source: object, target: Path, rig: PathLike | None, *, force: bool) -> list[str]:
    """Write the beams of `source` to `target`, and return notes."""
    if not isinstance(source, str | Path) or not table_file(source).is_file():
        named = source if isinstance(source, str | Path) else "What you gave"
        raise InputError(
            f"{named} is not a table of beams, and only that can be written as {target.suffix}. Save one with "
            "`dmacal beamform --out NAME`."
        )
    path = output_path(target, force=force, inputs=[table_file(source), rig])
    beams, notes = read_beams(source), list[str]()
    configs, states = np.array([beam.config for beam in beams]), beams[0].settings.get("states")
    if rig is None:
        states = states or max(2, int(configs.max()) + 1)
        bits = (states - 1).bit_length()
        patterns = [_shifted(levels.ravel()) for levels in configs[:, :, None] >> np.arange(bits) & 1]
        layout = f"The elements take the outputs in their order, {bits} each, lowest bit first. {_SHIFTED}"
        notes.append(f"No --rig was given. {layout}")
    else:
        patterns, layout = _through_rig(rig, configs, notes)
    if beams[0].settings.get("simulated"):
        notes.append("These beams are those of a simulated antenna.")
    is_header = path.suffix.lower() == ".h"
    lines = _header(path.stem, beams, patterns, layout) if is_header else [one.hex().upper() for one in patterns]
    with atomic_write(path) as file:
        file.write("".join(f"{line}\n" for line in lines).encode("ascii"))
    return notes


def _shifted(levels: Ints) -> bytes:
    return np.packbits(levels.astype(bool), bitorder="little").tobytes()[::-1]


def _through_rig(path: PathLike, configs: Ints, notes: list[str]) -> tuple[list[bytes], str]:
    """The patterns, and how they are laid out. Nothing is connected to."""
    from dmacal.actors.driver_spec import DriverSpec
    from dmacal.actors.drivers.protocols import InstrumentRefusal
    from dmacal.actors.rig_file import read_rig

    rig = read_rig(path)
    if configs.shape[1] != rig.elements or configs.max() >= rig.states:
        raise InputError(
            f"The beams are for {configs.shape[1]} elements, with states up to {configs.max()}, but {path} has "
            f"{rig.elements} elements of {rig.states} states. Name the rig of their antenna."
        )
    levels, driver = rig.patterns(configs), DriverSpec.of(rig, "controller").make()
    if not hasattr(driver, "packed"):
        notes.append(f"The controller's driver does not say how it sends a pattern. {_SHIFTED}")
        return list(map(_shifted, levels)), f"The outputs are wired as in the rig file. {_SHIFTED}"
    try:
        patterns = [driver.packed(one) for one in levels]
    except InstrumentRefusal as error:
        raise InputError(f"The controller of {path} cannot take these patterns: {error}.") from None
    return patterns, "The bytes are in the order in which the rig's driver sends them, each from its top bit."


def _header(stem: str, beams: Sequence[SavedBeam], patterns: list[bytes], layout: str) -> list[str]:
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    name = name if name[:1].isalpha() else f"codebook_{name}".rstrip("_")
    macro, simulated = name.upper(), " for a simulated antenna" * bool(beams[0].settings.get("simulated"))
    rows = [
        f"    {{{', '.join(f'0x{byte:02X}' for byte in pattern)}}}, /* {number}{_users(beam)} */"
        for number, (beam, pattern) in enumerate(zip(beams, patterns, strict=True), 1)
    ]
    return [
        f"/* A codebook{simulated}, written by dmacal. Row 0 is beam 1.",
        *(f" * {sentence}" for sentence in re.split(r"(?<=\.) ", layout)),
        " */",
        f"#ifndef {macro}_CODEBOOK_H",
        f"#define {macro}_CODEBOOK_H",
        "",
        "#include <stdint.h>",
        "",
        f"#define {macro}_BEAMS {len(patterns)}",
        f"#define {macro}_BYTES {len(patterns[0])}",
        f"#ifndef {macro}_STORAGE /* such as PROGMEM */",
        f"#define {macro}_STORAGE",
        "#endif",
        "",
        f"static const uint8_t {name}_patterns[{macro}_BEAMS][{macro}_BYTES] {macro}_STORAGE = {{",
        *rows,
        "};",
        "",
        "#endif",
    ]


def _users(beam: SavedBeam) -> str:
    places = [metres(user) if isinstance(user, Sequence) else f"position {user:d}" for user in beam.users]
    places += ["theta {:.4g}, phi {:.4g} deg".format(*target.direction_deg or ()) for target in beam.targets]
    return f": {'; '.join(places)}" if places else ""
