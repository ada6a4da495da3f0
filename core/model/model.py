"""A calibrated antenna: one multiport network for each frequency, and where it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, Text
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.base.frequencies import describe_grid, find_frequency, list_frequencies
from dmacal.core.base.threads import own_threads
from dmacal.core.model.info import ModelInfo
from dmacal.core.model.network import Multiport
from dmacal.core.model.probes import geometry_fault
from dmacal.core.model.ties import Ties


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """`frequency_hz` is (K,), NaN where unknown. `info` is plain JSON: method, data, accuracies and verdict.

    The model knows an entry of R or T only if that entry was measured. Its networks hold some number for the others
    too, and `predict` gives NaN in their place.
    """

    networks: tuple[Multiport, ...]
    frequency_hz: Real
    positions_m: Real | None = None
    info: ModelInfo = field(default_factory=ModelInfo)
    known: Bools | None = None  # (feeds + positions, feeds): the entries of R, then of T; None if it knows them all
    phase: bool = True  # false if T was fitted to powers: each position then has an unknown phase
    ties: Ties | None = None
    polarisation: Text | None = None  # (positions,): "x" or "y"
    elements_m: Real | None = None  # (elements, 3)
    angles_deg: Real | None = None  # (positions, 2): a turntable's azimuth and elevation, in place of `positions_m`
    range_m: float | None = None  # with `angles_deg`: how far away the probe was; None for the far field

    def __post_init__(self) -> None:
        # The script inside a registered model takes one network out of several, and leaves all their frequencies.
        if len(self.networks) == 1 < np.size(self.frequency_hz):
            object.__setattr__(self, "frequency_hz", np.array([np.nan]))
        if fault := self._fault():
            raise ValueError(fault)

    def _fault(self) -> str | None:
        if not self.networks or np.shape(self.frequency_hz) != (len(self.networks),):
            return f"it has {len(self.networks)} networks for {np.size(self.frequency_hz)} frequencies"
        if len({(network.s.shape, network.loads.shape) for network in self.networks}) > 1:
            return "its networks differ in size"
        for name, values, shape in (
            ("known", self.known, (self.feeds + self.positions, self.feeds)),
            ("elements_m", self.elements_m, (self.elements, 3)),
            ("tie_leader", self.ties.leader if self.ties else None, (self.elements,)),
            ("tie_states", self.ties.states if self.ties else None, (self.elements, self.states)),
        ):
            if values is not None and np.shape(values) != shape:
                return f"{name} has shape {np.shape(values)}, and the networks need {shape}"
        return geometry_fault(self, self.positions)

    def __repr__(self) -> str:
        sizes = f"{self.feeds} feeds, {self.elements} elements of {self.states} states, {self.positions} positions"
        return f"<Model: {sizes}, {describe_grid(self.frequency_hz)}, verdict {self.info.get('verdict', 'unknown')}>"

    @property
    def has_r(self) -> bool:
        """Whether it knows any entry of R."""
        return self.known is None or bool(self.known[: self.feeds].any())

    @property
    def feeds(self) -> int:
        return self.networks[0].feeds

    @property
    def elements(self) -> int:
        return self.networks[0].elements

    @property
    def states(self) -> int:
        return self.networks[0].states

    @property
    def positions(self) -> int:
        return self.networks[0].positions

    def at(self, frequency_hz: float | None = None) -> Multiport:
        """The network at one of the model's frequencies. A model of one frequency needs none named."""
        return self.networks[self.frequency_index(frequency_hz)]

    def select_frequency(self, index: int) -> "Model":
        """One frequency, as `Measurements.select_frequency` gives."""
        return replace(self, networks=(self.networks[index],), frequency_hz=self.frequency_hz[[index]])

    def frequency_index(self, frequency_hz: float | None) -> int:
        """Which of `networks` is `at` that frequency."""
        if frequency_hz is None and len(self.networks) == 1:
            return 0
        if frequency_hz is not None and (index := find_frequency(self.frequency_hz, frequency_hz)) is not None:
            return index
        if np.isnan(self.frequency_hz).all():
            remedy = "Leave out --frequency-hz, or state them" if len(self.networks) == 1 else "State them"
            raise InputError(
                f"The model does not record its frequencies. {remedy} with `dmacal export MODEL --out NEW.npz "
                "--frequency-hz HZ,...`."
            )
        known = list_frequencies(self.frequency_hz, frequency_hz)
        raise InputError(f"Choose one of the model's frequencies with --frequency-hz: {known}.")

    def valid_configs(self, configs: ArrayLike) -> Ints:
        """Configurations as (Q, elements) states of this antenna, or an error that says why they are not."""
        table = np.atleast_2d(np.asarray(configs))
        if table.ndim != 2 or table.shape[1] != self.elements:
            raise InputError(
                f"The configurations have shape {table.shape}, but the model has {self.elements} elements. "
                "Give one row for each configuration and one column for each element."
            )
        wrong = np.flatnonzero(~np.isin(table, np.arange(self.states)).all(axis=1))
        if len(wrong):
            raise InputError(
                f"Configuration {numbered(wrong)} has a state that the model lacks: its states are the whole numbers "
                f"from 0 to {self.states - 1}."
            )
        valid = table.astype(np.uint8)
        if self.ties is not None:
            self.ties.require_kept(valid)
        return valid

    @own_threads()
    def predict(self, configs: ArrayLike, positions: Sequence[int] | None = None) -> tuple[Complex, Complex]:
        """R (Q, K, feeds, feeds) and T (Q, K, positions, feeds) at the model's K frequencies."""
        table = self.valid_configs(configs)
        reflected, radiated = zip(*(network.respond(table, positions) for network in self.networks), strict=True)
        r, t = np.stack(reflected, axis=1), np.stack(radiated, axis=1)
        if self.known is not None:
            unknown_t = ~self.known[self.feeds :]
            r[:, :, ~self.known[: self.feeds]] = np.nan
            t[:, :, unknown_t if positions is None else unknown_t[np.asarray(positions, dtype=int)]] = np.nan
        return r, t
