"""What every actor has: one driver, whose failures all become one kind of fault."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dmacal.actors.driver_spec import DriverSpec
from dmacal.actors.drivers.protocols import (
    InstrumentRefusal,
    Kind,
    unconfirmed,
)
from dmacal.core.base.errors import DmacalError, InputError

SLICE_S = 1.0  # a call hands back what it has after this long


class Fault(DmacalError):
    """One instrument's failure. `final`: trying again would not help. `lost`: its actor must be replaced."""

    def __init__(self, kind: Kind, cause: str, final: bool = False, lost: bool = False) -> None:
        super().__init__(kind, cause, final, lost)
        self.kind, self.cause, self.final, self.lost = kind, cause, final, lost

    def __str__(self) -> str:
        named = self.kind in self.cause.partition(": ")[0] and ": " in self.cause  # as the built-in drivers do
        return self.cause if named else f"{self.kind}: {self.cause}"


class Holder:
    """Holds a driver, and refuses to use it after a fault until it is connected again."""

    def __init__(self, spec: DriverSpec) -> None:
        self._spec = spec
        self._driver: Any = None
        self._in_step = False

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Whatever a driver raises becomes a Fault, since the caller may be unable to import its exceptions."""
        if not self._in_step:  # a late reply may be on its way, and a user's driver may not know that
            raise Fault(self._spec.kind, "it has not been connected since its last fault")
        try:
            yield
        except Fault:
            raise
        except Exception as error:
            self._in_step = False
            cause = str(error) if isinstance(error, DmacalError) else f"{type(error).__name__}: {error}"
            final = isinstance(error, InstrumentRefusal | InputError)
            lost = not final and getattr(self._driver, "needs_new_process", False)
            raise Fault(self._spec.kind, cause.rstrip("."), final, lost) from None

    def connect(self) -> dict[str, Any]:
        """The instrument's `identity` and, if there is something that it cannot vouch for, `unconfirmed`."""
        self.close()
        self._in_step = True
        with self._blamed():
            self._driver = self._driver or self._spec.make()
            identity, doubt = str(self._driver.connect()), unconfirmed(self._driver)
            return {"identity": identity} | ({"unconfirmed": doubt} if doubt else {})

    def close(self) -> None:
        if self._driver is not None:
            with suppress(Exception):
                self._driver.close()

    def make_safe(self) -> None:
        """RF off, or the stage stopped; over a fresh link if the old one fails."""
        if self._driver is not None:
            with suppress(Exception):
                self._halt()
                return
        self.connect()
        with self._blamed():
            self._halt()

    def _halt(self) -> None:
        pass
