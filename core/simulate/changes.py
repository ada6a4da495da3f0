"""What happens to an antenna after its calibration. Each function takes a true model, and gives another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport


def _each(truth: Model, change: Callable[[Multiport], Multiport]) -> Model:
    return replace(truth, networks=tuple(map(change, truth.networks)))


def cable_moved(truth: Model, feed: int, *, phase_deg: float, gain_db: float = 0.0) -> Model:
    """Waves pass through that feed's cable on their way in, and again on their way out."""

    def moved(network: Multiport) -> Multiport:
        s, gain = network.s.copy(), 10 ** (gain_db / 20) * np.exp(1j * np.deg2rad(phase_deg))
        s[feed] *= gain
        s[:, feed] *= gain
        return replace(network, s=s)

    return _each(truth, moved)


def echo_added(truth: Model, *, level_db: float) -> Model:
    """A wall beside the scan, by which each position also hears the field that goes to another."""
    echo = 10 ** (level_db / 20)
    return _each(truth, lambda one: one.with_radiation(one.radiation + echo * np.roll(one.radiation[::-1], 1, axis=0)))


def retuned(truth: Model, *, share: float) -> Model:
    """Every load's reactance grows by this share, as a varactor's does with its temperature."""

    def warmer(network: Multiport) -> Multiport:
        impedance = (1 + network.loads) / (1 - network.loads)
        impedance = impedance + 1j * share * impedance.imag
        return replace(network, loads=(impedance - 1) / (impedance + 1))

    return _each(truth, warmer)


def element_stuck(truth: Model, element: int, state: int) -> Model:
    def stuck(network: Multiport) -> Multiport:
        loads = network.loads.copy()
        loads[element] = loads[element, state]
        return replace(network, loads=loads)

    return _each(truth, stuck)
