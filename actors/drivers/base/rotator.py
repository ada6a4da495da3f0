"""What the rotary stages' drivers share. They keep their reference while switched off, so none is homed."""

from typing import ClassVar

from dmacal.actors.axes import Unit, place_text
from dmacal.actors.drivers.base.positioner import Point, Positioner
from dmacal.actors.drivers.protocols import InstrumentRefusal


class Rotator(Positioner):
    unit: ClassVar[Unit] = "deg"

    def _home(self) -> None:
        """A reference run could wind the cables, and is the user's to make."""

    def _require_near(self, here: Point, due: Point) -> None:
        # No fault to retry: taking the new reading at its word would wind the cables by one more turn each time.
        if any(abs(abs(a - b) - 360) <= self._tolerance for a, b in zip(here, due, strict=True)):
            raise InstrumentRefusal(
                f"it reads {place_text(here, 'deg')} at {place_text(due, 'deg')}, so it loses count of whole turns. "
                "Look at the cables, and keep the travel clear of the angle at which its reading jumps"
            )
        super()._require_near(here, due)
