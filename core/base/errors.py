"""The errors that reach a user as one message, without a traceback."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


class DmacalError(Exception):
    """A failure that is understood. Commands exit with status 1."""


class InputError(DmacalError, ValueError):
    """A mistake in a file or an option. Commands exit with status 2."""


class NeedsOptions(InputError):
    """A file that can be read once the user says how. `choices` has `import_data`'s arguments for each case."""

    def __init__(self, message: str, choices: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        super().__init__(message)
        self.choices = choices or {}


def numbered(indices: Iterable[int], most: int = 8) -> str:
    """Array indices as people see them: from 1, and cut short when there are many."""
    numbers = [str(int(index) + 1) for index in indices]
    more = f" and {len(numbers) - most} more" if len(numbers) > most else ""
    return ", ".join(numbers[:most]) + more


@contextmanager
def in_file(path: object) -> Iterator[None]:
    """Put a file's name before the message of any InputError."""
    try:
        yield
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise
