"""How large a problem may be. What is past the limits, or past this machine's memory, is refused at once."""

from dmacal.core.base.errors import InputError
from dmacal.core.base.memory import require_memory
from dmacal.core.data.measurements import Measurements

MOST_ELEMENTS, MOST_FEEDS, MOST_STATES = 4096, 64, 32


def memory_needed(data: Measurements) -> int:
    """Bytes for a fit at one frequency, beyond the data: copies of W, and square matrices of the ports."""
    ports = data.feeds + data.elements
    return 40 * len(data.configs) * data.feeds * ports + 250 * ports**2 + 32 * data.positions * ports


def require_size(feeds: int, elements: int, states: int, source: str) -> None:
    for count, most, name in (
        (elements, MOST_ELEMENTS, "elements"),
        (feeds, MOST_FEEDS, "feeds"),
        (states, MOST_STATES, "states"),
    ):
        if count > most:
            raise InputError(
                f"{source} has {count} {name}, and dmacal fits at most {most}. If that count is wrong, check the "
                "arrays' axes and that states are numbered from 0; else calibrate the antenna in parts."
            )


def require_feasible(data: Measurements) -> None:
    require_size(data.feeds, data.elements, data.states, data.source)
    require_memory(memory_needed(data), f"Fitting {data.source}", "Use fewer sweeps or a larger machine")
