"""The simulated antenna on the analyser's ports, as the controller has really set it and the stage really sees it."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dmacal.core.base.arrays import Complex, Real, complex_noise
from dmacal.core.model.probes import wrapped_deg
from dmacal.core.simulate.twin import Twin

# The latched outputs; and if the probe moves, its x and y or its two angles, and the polarisation at each of its ports.
Probe = tuple[float, float, tuple[str | None, ...]]
State = tuple[bytes | None, Probe | None]

_PROBE_REFLECTION = 0.12 - 0.07j
_OPEN_REFLECTION = 0.97 - 0.1j
_LEAKAGE = 1e-12  # between any two ports: a real analyser never reads an exact 0
_ON_GRID_M = 5e-5  # the twin knows the field only at its positions; farther from one than this, the field is wrong
_METRES_PER_DEG = 1e-3  # at the rim of a small antenna


class WiredAntenna:
    """Feeds come first, then the probe's ports or a fixed receiver for each position, then maybe an open port."""

    def __init__(
        self,
        twin: Twin,
        *,
        outputs: Callable[[], bytes | None],
        probe: Callable[[], Probe] | None,
        clock: Callable[[], float],
        rng: np.random.Generator,
    ) -> None:
        self._twin, self._outputs, self._probe, self._clock = twin, outputs, probe, clock
        truth = twin.truth
        self._feeds = truth.feeds
        self._used = truth.feeds + (truth.positions if probe is None else len(probe()[2]))
        self.ports = self._used + self._used % 2
        self._rng = rng
        self._respond = lru_cache(maxsize=max(1, 256 // len(truth.networks)))(self._solve)  # scans repeat themselves

    def state(self) -> State:
        return self._outputs(), self._probe() if self._probe else None

    def measure(self, state: State, frequency_hz: Real, ports: list[int]) -> Complex:
        (r, t), feeds, known = self._respond(state[0]), self._feeds, self._twin.truth.frequency_hz
        if state[1] is not None:
            t = np.concatenate([self._at_probe(t, state[1], way) for way in state[1][2]], axis=1)
        if np.isnan(known).any():
            nearest = np.minimum(np.arange(len(frequency_hz)), len(known) - 1)
            r, t = r[nearest], t[nearest]
        else:
            nearest = np.abs(frequency_hz[:, None] - known).argmin(axis=1)
            detuning = np.round(frequency_hz - known[nearest], -2)[:, None, None]
            delay = np.exp(-2j * np.pi * detuning * 1e-8)  # likewise wrong at a frequency that the twin lacks
            r, t = r[nearest] * delay, t[nearest] * delay
        # Each receiver is measured in both directions, with noise of its own.
        receiving = [port for port in ports if feeds <= port < self._used]
        rows = t[:, [port - feeds for port in receiving] * 2].transpose(1, 0, 2)
        now = np.full(max(1, len(rows)), self._clock())
        r, rows = self._twin.observe(r[None], rows, now[:1], now[: len(rows)], self._rng)
        fed = [port for port in ports if port < feeds]
        own, end = len(fed), len(fed) + len(receiving)
        s = self._twin.noise_t * complex_noise(self._rng, (len(frequency_hz), len(ports), len(ports)))
        s[:, :own, :own] = r[0][:, fed][:, :, fed]
        s[:, own:end, :own] = rows[: len(receiving), :, fed].transpose(1, 0, 2)
        s[:, :own, own:end] = rows[len(receiving) :, :, fed].transpose(1, 2, 0)
        for index in range(own, len(ports)):
            s[:, index, index] += _PROBE_REFLECTION if index < end else _OPEN_REFLECTION
        s[s == 0] = _LEAKAGE
        return s

    def _solve(self, outputs: bytes | None) -> tuple[Complex, Complex]:
        truth = self._twin.truth
        config = np.zeros((1, truth.elements), dtype=int)  # with the outputs off, no diode is biased
        if outputs is not None:
            width = (truth.states - 1).bit_length()
            bits = np.unpackbits(np.frombuffer(outputs, np.uint8), bitorder="little")[: truth.elements * width]
            config[0] = np.minimum(bits.reshape(-1, width) @ (1 << np.arange(width)), truth.states - 1)
        r, t = zip(*(network.respond(config) for network in truth.networks), strict=True)
        return np.concatenate(r), np.concatenate(t)

    def _at_probe(self, t: Complex, probe: Probe, way: str | None) -> Complex:
        truth = self._twin.truth
        if truth.angles_deg is not None:
            distance = np.linalg.norm(wrapped_deg(truth.angles_deg - probe[:2]), axis=1) * _METRES_PER_DEG
        elif truth.positions_m is not None and t.shape[1]:
            distance = np.linalg.norm(truth.positions_m[:, :2] - probe[:2], axis=1)
        else:  # nowhere to be: the first position, or nothing to receive
            return t[:, :1] if t.shape[1] else np.zeros((len(t), 1, self._feeds), dtype=complex)
        if way is not None:
            distance[truth.polarisation != way] = np.inf
        nearest = int(distance.argmin())
        row = t[:, nearest : nearest + 1]
        return row if distance[nearest] <= _ON_GRID_M else row * np.exp((-50 - 400j) * distance[nearest])
