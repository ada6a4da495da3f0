"""Reading Touchstone files: scikit-rf parses, and this refuses what it would misread."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dmacal.core.base.errors import InputError, in_file
from dmacal.core.base.files import PathLike
from dmacal.core.formats.tables.text import NO_VALUE, read_text, require_measured, to_number
from dmacal.core.formats.tables.values import joined
from dmacal.core.formats.touchstone.sparameters import (
    GAPS_MARK,
    POSITIONS_MARK,
    SIMULATED_MARK,
    Z0_OHM,
    Sweep,
    parameter,
    require_sound,
)

TOUCHSTONE_SUFFIX = re.compile(r"\.(s(\d+)p|ts)", re.IGNORECASE)
_OPTION_LINE = re.compile(r"^[^\S\n]*#([^!\n]*).*", re.MULTILINE)
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))  # each with its default first
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_HUGE = re.compile(r"[-+]?[\d.]+e\+?0*[3-9]\d\b|[-+]?\d{31,}[\d.]*", re.IGNORECASE)
_INFORMATION = re.compile(r"^ *\[begin information\].*?^ *\[end information\]", re.I | re.M | re.S)
# The only comments that scikit-rf is given. It takes any other that begins alike for a field solver's, too.
_MORE_IMPEDANCES = re.compile(r"!\s*(?:[-+]?[\d.]+(?:e[-+]?\d+)?(?:\s+|$))+", re.IGNORECASE)
_WAVES = re.compile(r"S-parameter uses the \w+ definition")
_NOT_RENORMALISED = re.compile(r"^\s*!\s*data is not renormali[sz]ed", re.I | re.M)
_HEAD = 10_000  # characters, in which a file says what it is
_OTHER_FORMATS = {r"^\s*BEGIN +\w+": "an MDIF file", r"^\s*CITIFILE": "a CITIfile"}


def read_touchstone(path: PathLike) -> Sweep:
    """A Touchstone file of version 1 or 2. It is only ever read as text: `skrf.Network(path)` would unpickle it."""
    text = read_text(path)
    with in_file(path):
        tidied, rows = _tidy(text)
        # A negative magnitude would turn the phase, and leave no trace. So the pairs are read as they stand.
        as_pairs, polar = re.subn(r"(?m)^(# \w+ s) ma ", r"\1 ri ", tidied, count=1)
        file = _parse(as_pairs, rows, Path(path).suffix)
        if polar:
            if (file.s.real < 0).any():
                raise InputError(
                    "its option line says MA, but it has negative magnitudes, so that is not its format. Write RI or "
                    "DB there, whichever its numbers are."
                )
            file.s, file.format = joined({"mag": file.s.real, "deg": file.s.imag})[0], "ma"
        _require_values(rows, file.format == "db")
        require_sound(file.f, file.s)
        if _NOT_RENORMALISED.search(text[:_HEAD]) and not file.has_hfss_port_impedances and file.reference is None:
            raise InputError(
                "it says that its data is not renormalised, but gives no port impedances, so its reference is "
                "unknown. Export it renormalised to 50 Ω, or with the comments on gamma and impedance."
            )
    z0 = None if (file.z0 == Z0_OHM).all() else file.z0.astype(complex)
    ports = tuple(range(1, file.rank + 1))
    feeds = re.search(rf"{POSITIONS_MARK} (\d+)", text[:_HEAD])
    sweep = Sweep(file.f, file.s, ports, z0, file.s_def or "power", file.format, SIMULATED_MARK in text)
    sweep = replace(sweep, mirrored=GAPS_MARK not in text, probes=ports[int(feeds[1]) :] if feeds else ())
    return _as_labelled(sweep, text) if file.rank == 1 else sweep


def _as_labelled(sweep: Sweep, text: str) -> Sweep:
    """Analysers save any one trace as .s1p, and only a comment says that it is a transmission."""
    comments = re.findall(r"^\s*!(.*)", text[:_HEAD].lower(), re.MULTILINE)
    # From the surest to the least sure: a mapping such as S11 -> S21, the trace, and the names of the columns.
    mapped = [line.rpartition(">")[2] for line in comments if re.search(r"s\d\d *[-=]+> *s\d\d", line)]
    traces = [line for line in comments if re.match(r"\s*(s1p file|measurements?\b|param|trace)", line)]
    labels = [line for line in comments if re.match(r"\s*(freq|correction)", line)]
    for lines in (mapped, traces, labels, comments):
        named = re.findall(r"(?:\b|_|re|im|db|mag|ang)s([1-9])([1-9])(?!\d)", " ".join(lines))
        pairs = sorted({(int(out), int(into)) for out, into in named})
        if any(out == into for out, into in pairs):
            break
        if len(pairs) == 1 and lines is not comments:
            note = f"The one-port files say that they hold {parameter(*pairs[0])}, so it was read as a transmission."
            return replace(sweep.as_transmission(*pairs[0]), notes=(note,))
        if pairs:
            note = f"A comment mentions {parameter(*pairs[0])}. If the one-port files hold that, and not a reflection, "
            return replace(sweep, notes=(note + "pass --transmission-only.",))
    return sweep


def _require_values(rows: dict[int, str], in_db: bool) -> None:
    whole = " ".join(rows.values()).lower()
    # A search for the exponent alone is many times quicker.
    for number, row in rows.items() if re.search(r"e\+?0*[3-9]\d", whole) or "000000000000000" in whole else ():
        for value in map(float, _HUGE.findall(row)):
            if not (in_db and value < -NO_VALUE):  # minus infinity in dB is a zero
                require_measured(np.array([value]), [number])


def _solver_comments(lines: list[str]) -> list[str]:
    """The lines without their comments, but for a solver's port impedances, which follow a frequency's data."""
    kept, started, listing = [], False, False
    for line in map(str.strip, lines):
        if not line.startswith("!"):
            line, listing = line.partition("!")[0], False
            started = started or line[:1] not in ("", "#", "[")
        elif started and len(line) < 10_000 and (match := re.match(r"! ?port impedance", line, re.I)):
            listing = not line[match.end() :].strip() or bool(_MORE_IMPEDANCES.fullmatch("!" + line[match.end() :]))
            line = f"! Port Impedance {line[match.end() :]}" if listing else ""
        elif not (listing := listing and bool(_MORE_IMPEDANCES.fullmatch(line))):
            line = f"!{waves[0]}" if (waves := _WAVES.search(line)) else ""
        kept.append(line)
    return kept


def _tidy(text: str) -> tuple[str, dict[int, str]]:
    """The text as scikit-rf reads it rightly, and its rows of numbers by line."""
    for mark, name in _OTHER_FORMATS.items():
        if re.search(mark, text[:_HEAD], re.MULTILINE):
            raise InputError(f"it is {name}, a layout that is not read. Save Touchstone files (.s1p, .s2p, ...).")
    text = _INFORMATION.sub(lambda block: "\n" * block[0].count("\n"), text) if "[" in text else text
    option = _OPTION_LINE.search(text)
    if option is None:
        raise InputError(
            "it has no option line, such as '# GHz S RI R 50', so it is empty, is not a Touchstone file, or does not "
            "say what its numbers mean. Save it again as Touchstone."
        )
    lines = (text[: option.start()] + _option_line(option[1]) + text[option.end() :]).replace("−", "-").split("\n")
    bare = ((number, line.partition("!")[0].strip()) for number, line in enumerate(lines, 1))
    rows = {number: line for number, line in bare if line and line[0] not in "#["}
    if not rows:
        raise InputError("it has an option line but no data. Save the sweep again.")
    if any("," in row for row in rows.values()):
        decimal = not any("." in row for row in rows.values())
        if decimal:  # HFSS keeps port impedances in comments, so those change too
            lines = [_DECIMAL_COMMA.sub(".", line) for line in lines]
        for number in rows:
            row = lines[number - 1].partition("!")[0]
            if not decimal and " " in row.strip() and _DECIMAL_COMMA.search(row):
                raise InputError(f"line {number} has a comma inside a number, beside decimal points. Remove it.")
            rows[number] = lines[number - 1] = row.replace(",", " ")
        rows = {number: row for number, row in rows.items() if row.strip()}
    return "\n".join(_solver_comments(lines)), rows


def _option_line(options: str) -> str:
    """The standard lets options come in any order or not at all; scikit-rf reads them by place."""
    words = _DECIMAL_COMMA.sub(".", options).lower().split()
    chosen = []
    for choices in _OPTIONS:
        word = next((word for word in words if word in choices), None)
        chosen.append(word or choices[0])
        if word:
            words.remove(word)
    ohms = words[1:] if words else ["50"]
    try:
        valid = words[:1] in ([], ["r"]) and ohms and all(complex(value).real > 0 for value in ohms)
    except ValueError:
        valid = False
    if not valid:
        raise InputError(f"its option line, '#{options[:60]}', is not understood. Write it like '# GHz S RI R 50'.")
    return " ".join(["#", *chosen, "r", *ohms])


def _parse(text: str, rows: dict[int, str], suffix: str) -> Any:
    from skrf.io.touchstone import Touchstone

    named = TOUCHSTONE_SUFFIX.fullmatch(suffix)
    version_2 = re.search(r"\n *\[(?i:version)\]", f"\n{text}")
    ports = int(named[2]) if named and named[2] else 0
    if not ports and not version_2:
        raise InputError("its name does not give the number of ports. End it in .s2p for two ports, and so on.")
    if not version_2:
        _require_whole_records(rows, ports)
    else:
        text = _version_2(text)
    stream = io.StringIO(text)
    stream.name = "sweep.ts" if version_2 else f"sweep.s{ports}p"
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", UserWarning)  # such as a wrong count of port impedances
            file = Touchstone(stream)
    except (ValueError, TypeError, IndexError, KeyError, ZeroDivisionError, UserWarning) as error:
        _require_numbers(rows)
        raise InputError(f"it is cut short or is not valid Touchstone ({error}). Save it again.") from None
    if not len(file.f) or file.frequency_nb not in (None, len(file.f)) or file.z0.shape != file.s.shape[:2]:
        raise InputError(f"it has {len(file.f)} frequencies, which its header or comments contradict. Save it again.")
    if (file.port_modes != "S").any():
        raise InputError("it holds mixed-mode parameters. Save single-ended S-parameters.")
    if file.parameter in "ygh" and not version_2:  # scikit-rf scales these as if they were impedances
        raise InputError(f"it holds normalised {file.parameter.upper()}-parameters. Save S-parameters.")
    return file


def _version_2(text: str) -> str:
    """Check the keywords on which scikit-rf would hang or guess, and spell them as it expects."""
    text = re.sub(r"(?m)^(\[[^]\n]*\])", lambda keyword: " ".join(keyword[1].split()) + " ", text)
    text = re.split(r"(?im)^\[end\]", text)[0]
    ports = re.search(r"(?im)^\[number of ports\] +(\d{1,6}) *$", text)
    if not ports or not 0 < int(ports[1]) ** 2 < len(text):
        raise InputError("its [Number of Ports] is missing, or more than it has data for. Save it again.")
    reference = re.search(r"(?im)^\[reference\]([^[#]*)", text)
    if reference and (reference.start() < ports.start() or len(reference[1].split()) < int(ports[1])):
        raise InputError("its [Reference] must follow [Number of Ports], with an impedance for each. Save it again.")
    if re.search(r"(?im)^\[matrix format\] +(upper|lower)", text):
        # A triangle has no order, but scikit-rf would transpose it before it fills in the other half.
        text = re.sub(r"(?im)^\[two-port data order\].*", "", text)
        return re.sub(r"(?im)^\[matrix format\]", r"[Two-Port Data Order] 12_21\n\g<0>", text)
    return text


def _require_numbers(rows: dict[int, str]) -> None:
    for number, row in rows.items():
        for word in row.split():
            if to_number(word) is None:
                raise InputError(f"line {number} has {word[:30]!r} where a number belongs. Correct or remove it.")


def _require_whole_records(rows: dict[int, str], ports: int) -> None:
    """In version 1, each frequency starts a line and has ports² pairs. A two-port's noise data may follow."""
    needed, owed, last, noise = 2 * ports**2, 0, -np.inf, False
    for number, row in rows.items():
        words = row.split()
        if ports == 2 and not owed:
            frequency = to_number(words[0]) or 0.0
            noise = len(words) == 5 and (noise or frequency < last)
            if noise:
                continue
            if frequency < last:  # scikit-rf would take all that follows for noise data
                raise InputError(f"its frequencies are out of order or repeated at line {number}. Keep them rising.")
            last = frequency
        starts = not owed
        owed += (needed + 1) * starts - len(words)
        if owed < 0 or owed % 2:
            break
    if owed:
        _require_numbers(rows)
        if ports < 3 and {len(row.split()) for row in rows.values()} == {5}:
            raise InputError(
                f"its rows have five columns, as if they held S11 and S21, but a {ports}-port file has {needed + 1}. "
                "Save all four parameters as .s2p, or add four zeros to each row and end the name in .s2p."
            )
        raise InputError(
            f"the numbers up to line {number} do not make whole {ports}-port matrices ({needed} numbers after each "
            "frequency). The file is cut short, or its extension gives the wrong number of ports."
        )
