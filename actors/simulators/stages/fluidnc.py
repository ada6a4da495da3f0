"""A simulated FluidNC stage, which greets as GRBL does but has its travel elsewhere."""

from typing import Any

from dmacal.actors.simulators.stages.grbl import GrblServer


class FluidNcServer(GrblServer):
    """Both axes home downwards, to `mpos_mm`, so the travel lies above that. An `old` one lists only two settings."""

    _WELCOME = "Grbl 3.7 [FluidNC v3.7.8 (wifi) '$' for help]"

    def __init__(self, *, mpos_mm: float = 0.0, old: bool = False, cycle: int = 1, **options: Any) -> None:
        self._mpos_mm, self._old, self._cycle = mpos_mm, old, cycle
        super().__init__(stored={20: 0, 21: 1, 23: 3}, **options)

    def _opened(self) -> None:
        if self._resets_on_open:
            self._say("[MSG:INFO: FluidNC v3.7.8]", "[MSG:INFO: Connecting to STA SSID:lab]")
        super()._opened()

    def _lowest(self, size: float) -> float:
        return 1e-3 * self._mpos_mm

    def _home(self, axis: int) -> float:
        return 1e-3 * self._mpos_mm

    def _system(self, line: str) -> list[str]:
        if line == "$I":
            return ["[VER:3.7 FluidNC v3.7.8:]", "[OPT:PHS]", "[MSG: Machine: simulierte Fräse]", "ok"]
        if line == "$$" and self._old:
            return ["$10=1", "$30=1000", "ok"]
        items = {"$/report_inches": "false"}
        for axis, letter in enumerate("xy"):
            items[f"$/axes/{letter}/steps_per_mm"] = f"{self._stored[100 + axis]:.3f}"
            items[f"$/axes/{letter}/max_travel_mm"] = f"{self._stored[130 + axis]:.3f}"
            items[f"$/axes/{letter}/homing/mpos_mm"] = f"{self._mpos_mm:.3f}"
            items[f"$/axes/{letter}/homing/positive_direction"] = "false"
            items[f"$/axes/{letter}/homing/cycle"] = str(self._cycle)
        return [f"{line.lower()}={items[line.lower()]}", "ok"] if line.lower() in items else super()._system(line)
