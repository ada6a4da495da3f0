"""Element states as people write them: numbers, words, bit strings and hex."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.arrays import Ints
from dmacal.core.base.errors import InputError, NeedsOptions
from dmacal.core.base.memory import require_memory
from dmacal.core.formats.tables.header import SWITCH_WORDS
from dmacal.core.formats.tables.text import to_number

_AS_TEXT = "Write the table again from its source, and format the column as text before a spreadsheet opens it"
_ROUNDED = re.compile(r"\d+[.,]\d+e[-+]?\d+|\d+e[-+]\d+", re.IGNORECASE)
# What marks hex: 0x, alone or in a controller's command; $; Verilog's 16'h; an h at the end.
_HEX_MARK = re.compile(r"^(?:[!#]?0x|[$#]|\d*'h)|(?<=[\s,;:])0x|(?<=[0-9a-f])h$")


@dataclass(frozen=True)
class RowNames:
    """How messages name each row."""

    form: str
    numbers: Sequence[int]

    def __getitem__(self, index: SupportsIndex) -> str:
        return self.form.format(self.numbers[int(index)])


@dataclass(frozen=True)
class Notation:
    """What the user has said about how configurations are written."""

    elements: int | None = None
    states: Sequence[str | float] | None = None  # what stands for state 0, state 1, ...
    hex: bool = False
    reverse: bool = False  # element 1 comes last
    renumber: bool = True  # a whole measurement with no state 0 counts from 1; a few configurations need not


def split_strings(cells: Sequence[str], rows: RowNames, notation: Notation, notes: list[str]) -> NDArray[Any]:
    """One value for each element, from cells that each hold a whole configuration."""
    require_memory(24 * len(cells) * max(notation.elements or 0, *map(len, cells)), "it", "Split it")
    if not notation.hex and len(set(map(len, cells))) == 1 and cells[0] and not "".join(cells).strip("01"):
        return np.array(cells).view("U1").reshape(len(cells), -1)  # plain bits, as in nearly every long table
    for row, cell in enumerate(cells):
        if not cell:
            raise InputError(f"{rows[row]} has no configuration. Fill it in, or remove the row.")
        if _ROUNDED.fullmatch(cell):
            if 0 <= (to_number(cell) or 0) < 10:
                raise InputError(
                    f"{rows[row]} has the one state {cell}, as if a configuration ran down the column. Write each "
                    "configuration along a row."
                )
            raise InputError(f"{rows[row]} has {cell}: a spreadsheet has rounded a bit string to a number. {_AS_TEXT}.")
    bare = [cell.lower().removesuffix("\\n").strip("[](){} ") for cell in cells]
    if not notation.hex and (bits := _binary_groups(bare, rows)):
        return _from_digits(bits, rows, notation)
    packed = [re.sub(r"[\s_]", "", cell) for cell in bare]
    lettered = all(re.fullmatch(r"[0-9a-f:]+", cell) for cell in packed) and any(re.search("[a-f]", c) for c in packed)
    marked = notation.states is None and any(map(_HEX_MARK.match, bare))
    if notation.hex or marked or all(re.fullmatch("[0-9a-f]+h", c) for c in packed) or lettered:
        return _from_hex(bare, rows, notation, notes)
    lists = [re.split(r"[\s,;|]+", cell.strip("[](){} ")) for cell in cells]
    if any(len(parts) > 1 for parts in lists):
        _require_equal([len(parts) for parts in lists], rows, "states", "Give every element's state in every row")
        return np.array(lists)
    return _from_digits(packed, rows, notation)


def _binary_groups(cells: list[str], rows: RowNames) -> list[str] | None:
    """The bits of cells such as 0b0101_1100, {0b0101, 0b1100} or 0101 1100. None if they are written otherwise."""
    marked = bool(re.match(r"(0|\d+')?b[01]", cells[0]))
    groups = [re.split(r"[\s,;|]+", cell.replace("_", "").strip(", ")) for cell in cells]
    if max(map(len, groups[0])) < 3 or not all(("b" in group[0]) == marked for group in groups):
        return None
    if not all(re.fullmatch(r"((0|\d+')?b)?[01]+", part) for group in groups for part in group):
        return None
    groups = [[part.rpartition("b")[2] for part in group] for group in groups]
    shapes = {tuple(map(len, group)) for group in groups}
    if len(shapes) > 1 and marked and max(map(len, shapes)) > 1:  # as Python's bin() writes bytes
        _require_equal([len(group) for group in groups], rows, "groups of bits", "Give every row all its bytes")
        if max(map(max, shapes)) == 8:
            return ["".join(part.zfill(8) for part in group) for group in groups]
    return ["".join(group) for group in groups]


def _require_equal(lengths: list[int], rows: RowNames, what: str, remedy: str) -> None:
    shortest, longest = int(np.argmin(lengths)), int(np.argmax(lengths))
    if lengths[shortest] != lengths[longest]:
        raise InputError(
            f"{rows[shortest]} has {lengths[shortest]} {what}, but {rows[longest]} has {lengths[longest]}. {remedy}."
        )


def _from_digits(cells: list[str], rows: RowNames, notation: Notation) -> NDArray[Any]:
    for row, cell in enumerate(cells):
        if not re.fullmatch(r"[0-9]+", cell) and notation.states is None:
            raise InputError(
                f"{rows[row]} has the configuration {cell[:40]!r}. Write a bit string such as 0010, hex such as 0x2F, "
                "or one column for each element."
            )
    numbers = all(cell.isdecimal() for cell in cells) and not set("".join(cells)) <= set("01")
    if numbers and not notation.states and notation.elements != len(cells[0]):
        largest = max(cells, key=lambda cell: (len(cell), cell))
        several = len(set(map(len, cells))) > 1 and not any(re.match(r"0\d", cell) for cell in cells)
        if several or len(largest) == 1 or (len(largest) < 5 and int(largest) - int(min(cells)) < len(set(cells))):
            raise InputError(
                f"its configurations are numbers up to {largest[:40]}, not states. If they number the patterns of a "
                "codebook, put each pattern's states in their place. If each is a pattern's bits as one number, write "
                "it as a bit string, or as hex that begins with 0x."
            )
    lost = f"Leading zeros matter, and a spreadsheet drops them. {_AS_TEXT}; if it is hex, begin each with 0x"
    _require_equal([len(cell) for cell in cells], rows, "digits", lost)
    values = np.array(cells).view("U1").reshape(len(cells), -1)
    digits = set("".join(cells))
    if digits <= set("01") or digits == set("12") or notation.states or notation.elements == values.shape[1]:
        return values
    # Hex can look like the digits of multi-bit states, but would not put every digit in every place, and no letter.
    if not all((values == digit).any(axis=0).all() for digit in digits) or digits & set("89"):
        row = next(row for row, cell in enumerate(cells) if set(cell) - set("01"))
        raise NeedsOptions(
            f"{rows[row]} has digits other than 0 and 1, which could be hex, a decimal number or multi-bit states. For "
            "hex, begin each with 0x or name the column hex; for states, put spaces between them.",
            {"If they are hex": {"hex": True}, "If each digit is a state": {"elements": values.shape[1]}},
        )
    return values


def _hex_digits(cells: list[str], rows: RowNames, elements: int | None) -> list[str]:
    """Each cell's digits. Bytes or words that stand apart may each lack their leading zeros: A5 3 is A503."""
    groups = [re.split(r"[\s,;:_]+", _HEX_MARK.sub("", cell).strip()) for cell in cells]
    for row, group in enumerate(groups):
        if not re.fullmatch(r"[0-9a-f]+", "".join(group)):
            raise InputError(f"{rows[row]} has {cells[row][:40]!r}, which is not hex. Write all the same way.")
    shapes = {tuple(map(len, group)) for group in groups}
    counts, totals = set(map(len, shapes)), set(map(sum, shapes))
    whole = len(totals) == 1 and (elements is None or elements <= 4 * max(totals))
    if counts == {1} or (whole and len(shapes) == len(counts)):
        return ["".join(group) for group in groups]
    count, width = max(counts), next((size for size in (2, 4, 8, 16) if size >= max(map(max, shapes))), 0)
    if len(counts) > 1 or not width or (elements and not 0 <= 4 * width * count - elements < 4 * width):
        row = next((row for row, group in enumerate(groups) if list(map(len, group)) != [width] * count), 0)
        raise InputError(
            f"{rows[row]} has {cells[row][:40]!r}, and it is not clear how many bits each group of hex digits stands "
            "for. Write each configuration as one number, with its leading zeros."
        )
    return ["".join(part.zfill(width) for part in group) for group in groups]


def _from_hex(cells: list[str], rows: RowNames, notation: Notation, notes: list[str]) -> Ints:
    digits = _hex_digits(cells, rows, notation.elements)
    prefixed = [bool(_HEX_MARK.search(cell)) for cell in cells]
    if any(prefixed) and not all(prefixed) and not notation.hex:
        raise InputError(f"{rows[prefixed.index(False)]} lacks the 0x that other rows have. Write all the same way.")
    binary = [set(cell) <= set("01") for cell in digits]
    if not (notation.hex or any(prefixed)) and len(cells) > 4 and sum(binary) >= 0.8 * len(cells):
        raise InputError(
            f"{rows[binary.index(False)]} is not a bit string, as most rows are. Correct it or, if all are hex, "
            "begin each with 0x or name the column hex."
        )
    values = [int(cell, 16) for cell in digits]
    written, used = 4 * max(map(len, digits)), max(values).bit_length()
    # Up to three bits that no row of a whole measurement sets only fill up the first digit.
    elements = notation.elements or (used if written - 4 < used < len(values) else written)
    if used > elements:
        raise InputError(
            f"{rows[values.index(max(values))]} needs {used} bits, but there are {elements} elements. Hex is read as "
            "a number, so any spare bits must be zeros on the left."
        )
    first = "least" if notation.reverse else "most"
    notes.append(f"Hex was read as {elements} bits, with element 1 the {first} significant.")
    require_memory(8 * elements * len(values), "it", "Split it")
    text = "".join(f"{value:0{elements}b}" for value in values)
    return (np.frombuffer(text.encode(), dtype=np.uint8) - ord("0")).reshape(len(values), elements)


def _coded(values: NDArray[Any] | list[list[str]]) -> tuple[list[Any], Ints]:
    """The different values in order, and each cell's index among them. Sorting millions of cells would be slow."""
    if isinstance(values, list):
        written = sorted(set(chain.from_iterable(values)))
        codes = map({cell: code for code, cell in enumerate(written)}.__getitem__, chain.from_iterable(values))
        return written, np.fromiter(codes, dtype=np.int32).reshape(len(values), -1)
    if values.dtype == "U1":
        points, inverse = _coded(np.ascontiguousarray(values).view(np.uint32))
        return [chr(point) for point in points], inverse
    if values.dtype.kind in "bu" and values.max() < 1 << 16:
        small = values.view(np.uint8) if values.dtype.kind == "b" else values
        present = np.zeros(int(small.max()) + 1, dtype=bool)
        present[small] = True
        return np.flatnonzero(present).tolist(), (np.cumsum(present) - 1).astype(np.uint16)[small]
    require_memory(8 * values.size, "configs", "Save it as uint8, or split it")
    different = np.unique(values)
    return different.tolist(), np.searchsorted(different, values)


def number_states(values: NDArray[Any] | list[list[str]], rows: RowNames, notation: Notation, notes: list[str]) -> Ints:
    """States from 0 for a (rows, elements) table of numbers or text. Any conversion is added to `notes`."""
    if notation.elements not in (None, len(values[0])):
        raise InputError(
            f"the configurations have {len(values[0])} elements, but the antenna has {notation.elements}. Give each "
            "element one column or digit, leading zeros included; begin hex with 0x."
        )
    written, inverse = _coded(values)
    keys = [_key(value) for value in written]
    order = [_key(state) for state in notation.states] if notation.states else _usual_order(set(keys), notation)
    if len(set(order)) < len(order) or not 2 <= len(order) <= 256:
        raise InputError("--states must list from 2 to 256 different values, the one for state 0 first.")
    unknown = np.array([key not in order for key in keys])
    if unknown.any():
        row, element = np.argwhere(unknown[inverse])[0]
        found = _shown(keys[inverse[row, element]])
        listed = [_shown(key) for key in sorted(set(keys) - {""}, key=lambda key: (isinstance(key, str), key))]
        # A value that few cells have is a slip, not a state.
        fewest = np.bincount(inverse.ravel()).min()
        usual = "" not in keys and len(listed) > 1 and fewest > max(inverse.size / len(keys) / 20, len(keys) > 2)
        orders = [listed, listed[::-1]] if len(listed) == 2 and isinstance(keys[0], str) else [listed]
        raise NeedsOptions(
            f"{rows[row]} has {f'the state {found}' if found else 'no state'} for element {element + 1}, among the "
            f"values {', '.join(listed[:8])}. Write states as 0, 1, ... or, to import others, list them from state 0 "
            "upwards with --states.",
            {f"If {states[0]} is state 0": {"states": states} for states in orders if usual},
        )
    if order != list(range(len(order))):
        notes.append("States were converted: " + ", ".join(f"{_shown(k)} is {i}" for i, k in enumerate(order)) + ".")
    states: Ints = np.array([order.index(key) for key in keys], dtype=np.uint8)[inverse]
    return np.ascontiguousarray(states[:, ::-1]) if notation.reverse else states


def _key(value: Any) -> str | float:
    text = str(value).strip().lower()
    number = float(value) if isinstance(value, bool) else to_number(text)
    return text if number is None or not np.isfinite(number) else number


def _shown(key: str | float) -> str:
    return key[:20] if isinstance(key, str) else f"{key:.15g}"


def _usual_order(found: set[str | float], notation: Notation) -> list[str | float]:
    """What stands for state 0, 1, ... where that is beyond doubt; else plain numbering, which some value will fail."""
    words = list(SWITCH_WORDS)
    pairs: list[tuple[str | float, str | float]] = [*zip(words[::2], words[1::2], strict=True), (-1.0, 1.0)]
    for pair in pairs:
        if found & (set(pair) - {1.0}) and 0 not in found:
            return list(pair)
    if notation.renumber and len(found) > 1 and found == set(range(1, len(found) + 1)):
        return list(range(1, len(found) + 1))
    if not notation.renumber:
        return list(range(256))
    unbroken = next(state for state in range(257) if state not in found)
    # A small multi-bit set may skip a state, but 0 and 5 alone are volts, and 11 among 0 and 1 is a slip.
    return list(range(min(256, max(8, unbroken)) if unbroken >= 2 else 2))
