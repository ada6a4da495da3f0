"""Decimal points, decimal commas and thousands separators: 1,200 may be 1.2 or 1200."""

import re
from collections.abc import Callable, Collection, Iterable

_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)(e[-+−]?\d+)?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells show beyond doubt."""
    marks = set()
    for cell in cells:
        if (last := max(cell.rfind("."), cell.rfind(","))) >= 0 and _NUMBER.fullmatch(cell):
            mark = cell[last]
            grouped, once = _GROUPED[mark].fullmatch(cell), cell.count(mark) == 1
            if bool(grouped) != once:  # neither 1,200 nor a date
                marks.add(mark if once else _OTHER[mark])
    return marks


def ungrouped(cells: Collection[str], of_table: Callable[[], set[str]], *, small: bool) -> dict[str, str | None]:
    """A column's cells without thousands separators. None stands for one that could be read in both ways.

    The column's own cells decide, or else the table's. `small` numbers, such as decibels, do not reach thousands.
    """
    plain: dict[str, str | None] = {cell: cell for cell in cells}
    own = decimal_marks(cells)
    hundreds = any(re.fullmatch(r"[-+−]?[1-9]\d\d", cell) for cell in cells)  # as 900 stands beside 1,200
    for mark, other in _OTHER.items():
        grouped = [cell for cell in cells if mark in cell and _GROUPED[mark].fullmatch(cell.partition(other)[0])]
        if not grouped or own == {mark} or (small and not hundreds):
            continue
        shown = own or of_table() or {"."} - {other}
        if shown == {other} and (own or hundreds):
            plain |= {cell: cell.replace(mark, "") for cell in grouped}
        elif mark not in shown or (len(shown) > 1 and (own or hundreds)):
            plain |= dict.fromkeys(grouped)
    return plain
