"""A simulated GRBL 1.1 stage."""

import re
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from dmacal.actors.simulators.boot_loader import BootLoader
from dmacal.actors.simulators.server import LINK_FAULTS
from dmacal.actors.simulators.stages.motion import StageServer

_AT_ONCE = "?!~\x18"
_WORD = re.compile(r"([A-Z])([-+]?(?:\d+\.?\d*|\.\d+))")
_PULL_OFF_M = 1e-3


class GrblServer(StageServer):
    """`stored` overrides its $ settings. `false_idle` makes it report Idle while it moves, as some boards have."""

    driver = "grbl"
    faults = (*LINK_FAULTS, "reset", "alarm", "homing_fails")
    _WELCOME: ClassVar[str] = "Grbl 1.1h ['$' for help]"

    def __init__(
        self,
        *,
        stored: Mapping[int, float] | None = None,
        work_offset_mm: tuple[float, float] = (-12.0, -34.0),
        origin_at_switch: bool = False,
        resets_on_open: bool = True,
        boot_s: float = 0.0,
        mega: bool = False,
        false_idle: bool = False,
        **options: Any,
    ) -> None:
        self._stored: dict[int, float] = {1: 25, 10: 1, 13: 0, 20: 1, 21: 0, 22: 1, 23: 0, 27: 1.0}
        self._stored |= {100: 250.0, 101: 250.0, **(stored or {})}
        self._origin_at_switch = origin_at_switch
        super().__init__(**options)
        self._stored |= {130 + axis: 1e3 * (high - low) for axis, (low, high) in enumerate(self.travel)}
        self._work_offset_mm, self._resets_on_open = work_offset_mm, resets_on_open
        self._loader, self._false_idle = BootLoader(boot_s, mega), false_idle
        self.emergency_stops = 0  # resets that came in mid-move
        self._failing_homings = self._reports = 0
        self._line = ""
        self._lines: deque[str] = deque()  # received while an earlier line has yet to earn its `ok`
        self._goal: list[float] = []
        self._feed_m_s = 0.0
        self._state = "Alarm" if self._stored[22] else "Idle"  # or Home, Hold, and Dead: silent until a reset
        self._owing = self._status_asked = False

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | ({} if self._resets_on_open else {"boot_s": 0.01})

    def _lowest(self, size: float) -> float:
        return 0.0 if self._origin_at_switch and self._stored[23] else -size

    def _home(self, axis: int) -> float:
        low, high = self.travel[axis]
        pull_off = 0.0 if self._origin_at_switch else _PULL_OFF_M
        return low + pull_off if int(self._stored[23]) >> axis & 1 else high - pull_off

    def _opened(self) -> None:
        if self._resets_on_open:
            self._suffer("reset")

    def _suffer(self, kind: str) -> None:
        if kind == "homing_fails":
            self._failing_homings += 1
        elif kind == "alarm":
            self._freeze(slip=1e-3)
            self._alarm(1)
        else:
            self.emergency_stops += self.moving
            self._lose_count()
            self._owing = False
            self._loader.start()
            self._restart("Alarm" if self._stored[22] else "Idle", after_s=self._loader.boot_s)

    def _alarm(self, code: int) -> None:
        self._timers.clear()
        self._state = "Dead"
        self._say(f"ALARM:{code}", "[MSG:Reset to continue]")

    def _restart(self, state: str, *, after_s: float = 0.0) -> None:
        lines = [*(["ok"] if self._owing else []), "", self._WELCOME]  # a line that is cut short still gets its `ok`
        lines += ["[MSG:'$H'|'$X' to unlock]"] if state == "Alarm" else []
        self._timers.clear()
        self._lines.clear()
        self._state, self._line, self._goal, self._feed_m_s, self._reports = state, "", [], 0.0, 0
        self._owing = self._status_asked = False
        if after_s:
            self._later(after_s, lambda: None if self._loader.held else self._say(*lines))
        else:
            self._say(*lines)

    def _consume(self, pending: bytearray) -> None:
        for char in "" if self._loader.swallows() else pending.decode("latin-1"):
            if char in _AT_ONCE:
                self._command(char)
            elif char in "\r\n":
                line, self._line = self._line, ""
                self._command(line)
            else:
                self._line += char
        pending.clear()

    def _handle(self, line: str) -> None:
        if line == "\x18":
            self._soft_reset()
        elif self._state == "Dead":
            pass
        elif line == "?":
            self._status_asked = self._state == "Home"
            if not self._status_asked:
                self._answer(self._status())
        elif line == "!":
            if self._state == "Idle":
                self._state = "Hold"
                self._brake(0)
                self._brake(1)
                self._hurry()
        elif line == "~":
            if self._state == "Hold":
                self._state = "Idle"
                self._go()
        else:
            self._lines.append(line)
            self._work()

    def _soft_reset(self) -> None:
        state = "Alarm" if self._state in ("Alarm", "Dead") else "Idle"
        if self.moving or self._state == "Home":
            self._say("ALARM:6" if self._state == "Home" else "ALARM:3")
            self.emergency_stops += 1
            self._freeze(slip=3e-4)
            state = "Alarm"
        self._restart(state)

    def _status(self) -> str:
        state = self._state
        if state == "Hold":
            state = f"Hold:{int(self.moving)}"
        elif state == "Idle" and self.moving and not self._false_idle:
            state = "Run"

        def field(name: str, *mm: float) -> str:
            return f"|{name}:" + ",".join(f"{v / 25.4:.4f}" if self._stored[13] else f"{v:.3f}" for v in (*mm, 0.0))

        x, y = (self._whole_steps(axis, 1e3 * self._count(axis)) for axis in (0, 1))
        dx, dy = self._work_offset_mm
        report = field("MPos", x, y) if int(self._stored[10]) & 1 else field("WPos", x - dx, y - dy)
        report += "|FS:0,0" + (field("WCO", dx, dy) if self._reports % 10 == 0 else "")
        self._reports += 1
        return f"<{state}{report}>"

    def _whole_steps(self, axis: int, mm: float) -> float:
        return round(mm * self._stored[100 + axis]) / self._stored[100 + axis]

    def _work(self) -> None:
        while self._lines and not self._owing and self._state != "Dead":
            line = self._lines.popleft().upper()
            lines = ["error:11"] if len(line) > 79 else self._system(line) if line[:1] == "$" else self._g_code(line)
            if lines:
                self._answer(*lines)

    def _after_motion(self, finish: Callable[[], None]) -> None:
        """Owe the present line's `ok` until the stage stands."""

        def look() -> None:
            self._hurry()
            if self.moving or self._state == "Hold":
                self._later(self._remaining_s() or 0.01, look)
                return
            self._owing = False
            finish()
            self._work()

        self._owing = True
        self._later(0.0, look)

    def _system(self, line: str) -> list[str]:
        if self.moving or self._state == "Hold":
            return ["error:8"]
        if line == "$$":
            shown = {key: f"{v:.3f}" if key >= 27 else int(v) for key, v in sorted(self._stored.items())}
            return [*(f"${key}={value}" for key, value in shown.items()), "ok"]
        if line == "$I":
            return ["[VER:1.1h.20190825:simulated]", f"[OPT:V{'Z' * self._origin_at_switch},15,128]", "ok"]
        if line == "$X":
            self._state = "Idle"
            return ["[MSG:Caution: Unlocked]", "ok"]
        if line != "$H":
            return ["error:3"]
        if not self._stored[22]:
            return ["error:5"]
        if self._failing_homings:
            self._failing_homings -= 1
            self._say("ALARM:9")
            self._owing = True
            self._restart("Alarm")
            return []
        self._state = "Home"
        self._seek_home(0)
        self._seek_home(1)
        self._after_motion(self._homed)
        return []

    def _homed(self) -> None:
        self._state = "Idle"
        self._answer(*([self._status()] if self._status_asked else []), "ok")

    def _g_code(self, line: str) -> list[str]:
        line = line.replace(" ", "")
        if not line:
            return ["ok"]
        if self._state == "Alarm":
            return ["error:9"]
        if _WORD.sub("", line):
            return ["error:2"]
        words = [(letter, float(value)) for letter, value in _WORD.findall(line)]
        codes, values = {value for letter, value in words if letter == "G"}, dict(words)
        if not codes <= {0, 1, 4, 21, 53, 54, 90, 94} or not values.keys() <= set("GXYFP"):
            return ["error:20"]
        if 4 in codes:
            self._after_motion(lambda: self._answer("ok"))
            return []
        self._feed_m_s = values["F"] / 6e4 if "F" in values else self._feed_m_s
        if not values.keys() & {"X", "Y"}:
            return ["ok"]
        if 1 in codes and self._feed_m_s <= 0:
            return ["error:22"]
        goal = [self._count(0), self._count(1)]
        for axis, letter in enumerate("XY"):
            if letter in values:
                offset = 0.0 if 53 in codes else self._work_offset_mm[axis]
                goal[axis] = 1e-3 * self._whole_steps(axis, values[letter] + offset)
        inside = all(low - 1e-5 <= v <= high + 1e-5 for v, (low, high) in zip(goal, self.travel, strict=True))
        if self._stored[20] and not inside:
            self._owing = True
            self._alarm(2)
            return []
        if self._stored[21] and any(self._on_switch(axis, value) for axis, value in enumerate(goal)):
            self._later(0.0, lambda: self._suffer("alarm"))
        self._goal = goal
        if self._state == "Idle":
            self._go()
        return ["ok"]

    def _on_switch(self, axis: int, position: float) -> bool:
        """The homing switch trips one pull-off beyond where homing ends."""
        home, middle = self._home(axis), sum(self.travel[axis]) / 2
        return (position - home) * (1 if home > middle else -1) > _PULL_OFF_M - 1e-6

    def _go(self) -> None:
        for axis, value in enumerate(self._goal):
            self._move(axis, value, self._feed_m_s or 0.05)
