"""Users' text files, however their editor, spreadsheet or instrument saved them."""

import codecs
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike, read_bytes
from dmacal.core.base.memory import require_memory

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log")
WORKBOOK_SUFFIXES, JSON_SUFFIXES = (".xlsx", ".xlsm"), (".json", ".jsonl", ".ndjson")
LOG_SUFFIXES = (*TABLE_SUFFIXES, *WORKBOOK_SUFFIXES, *JSON_SUFFIXES)
EMPTY = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")  # what stands in a cell that has no value
PER_HZ = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
NO_VALUE = 1e30  # SCPI instruments write 9.91e37 for NaN, and ±9.9e37 for infinity
MOST_BYTES, MOST_ROWS, MOST_CELLS = 500_000_000, 500_000, 20_000_000
_COPIES = 12  # of a text's bytes, once it is split into lines and numbers
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    (
        b"PK\x03\x04",
        b"\xd0\xcf\x11\xe0",
    ): "a workbook or an archive, not text. Save it as CSV, or as a workbook named .xlsx",
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT", b"\x89HDF"): (
        "a MATLAB or HDF5 file, but a text file is needed here. Write the table as CSV, as with writematrix"
    ),
    (b"\x93NUMPY",): "a NumPy array, but a text file is needed here. Write it with numpy.savetxt",
    (b"PAR1",): "a Parquet file, but a text file is needed here. Write it as CSV",
    (b"\x1f\x8b",): "compressed. Unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a Python pickle, not text. It was not opened, since a pickle can run code. Save its contents as text"
    ),
}


def read_text(path: PathLike) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Latin-1, with no byte-order mark and with \\n ending its lines."""
    head = read_bytes(path, 16) if Path(path).is_file() else b""  # a pipe can be read only once
    for starts, what in _BINARY.items():
        if head.startswith(starts):
            raise InputError(f"{path} is {what}.")
    if (size := Path(path).stat().st_size if head else 0) > MOST_BYTES:
        raise InputError(f"{path} is too large: a text file may have {MOST_BYTES // 10**6} MB. Save arrays in an .npz.")
    require_memory(_COPIES * size, str(path), "Split it, or save arrays in an .npz")
    raw = read_bytes(path, MOST_BYTES if not head else -1)
    try:
        text = _decode(raw)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is damaged {error.encoding} text ({error.reason}). Save it again as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not text, or is damaged: it holds zero bytes. Copy it again, or save it as UTF-8.")
    # Joined files have marks in the middle, and DOS programs end a file with Ctrl-Z.
    return unix_lines(text.replace("\ufeff", "")).rstrip("\x1a")


def unix_lines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def wide_encoding(raw: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that these bytes are in, if any."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:200]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 3:  # UTF-16 with no mark: every other byte of plain letters is zero
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(raw: bytes) -> str:
    if wide := wide_encoding(raw):
        return raw.decode(wide)
    for encoding in ("utf-8", "cp1252"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("latin-1")


def number_in(text: str) -> str:
    """A number's text as Python writes it: with a decimal point, and a hyphen for its sign."""
    return text.replace(",", ".").replace("−", "-")


def require_measured(values: NDArray[Any], lines: Sequence[int]) -> None:
    """Refuse what an instrument writes where it has no value."""
    if (wrong := abs(values) >= NO_VALUE).any():
        raise InputError(
            f"line {lines[int(wrong.argmax())]} has {np.real(values[wrong][0]):g}, which is an instrument's NaN or "
            "overflow, not a measurement. Measure it again, or remove it."
        )


def to_number(text: str) -> float | None:
    """A number written with a decimal point or a decimal comma; None if the text is not one."""
    try:
        return None if "_" in text else float(number_in(text))
    except ValueError:
        return None
