"""What a user asks for, checked against the model and turned from numbers and metres into array indices."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Bools, Progress, no_progress
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.base.frequencies import SAME_FREQUENCY, describe_grid
from dmacal.core.beamform.aim import aim
from dmacal.core.beamform.bound import intensity_bound
from dmacal.core.beamform.drives import Drive, coherent_feeds, drives, known_entries
from dmacal.core.beamform.objectives import Focus, Goal, Own, OwnFunction
from dmacal.core.beamform.options import BeamOptions, is_number, whole
from dmacal.core.beamform.positions import known_positions, locate
from dmacal.core.beamform.rate import SumRate
from dmacal.core.beamform.search import Networks, Optimum, optimise, untied, with_fixed
from dmacal.core.field.targets import Target, sheet_of
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport, terminate
from dmacal.core.model.ties import Ties

SEARCHES, OBJECTIVES = ("tabu", "descent"), ("focus", "rate")
_PATIENCE = 20  # moves without a new best, after which a tabu search ends
_MOST_RESTARTS, _MOST_WEIGHT = 100_000, 1e12
_MOST_NOISE_DB = 250
_UNKNOWN_PHASES = "T was fitted to powers, so the phases between the feeds are unknown"


@dataclass(frozen=True, eq=False)
class Request:
    """One search, with everything counted from 0, and what it must know of the model besides its network."""

    objective: Goal
    fixed: dict[int, int]  # of a group of tied elements, the leader
    restarts: int
    search: str
    seed: int
    bound: bool
    drives: tuple[Drive, ...]  # the beam uses the feeds of one of these
    ties: Ties | None
    reflection_known: Bools  # (feeds,): whether the model knows all that a feed reflects
    relative: bool  # the model was fitted to powers, against whatever reference they had
    notes: tuple[str, ...]
    targets: tuple[Target, ...] = ()  # they count as positions, after the model's own
    warnings: tuple[str, ...] = ()
    frequency_hz: tuple[float | None, ...] = (None,)  # each as `Model.at` takes it
    noise: float | None = None  # at a user, over the fed power
    from_pilots: bool = False  # the users' fields are posterior means

    @property
    def nulls(self) -> tuple[int, ...]:
        return self.objective.nulls

    def networks(self, model: Model) -> list[Multiport]:
        return [model.at(frequency_hz) for frequency_hz in self.frequency_hz]

    def solve(self, networks: Networks, progress: Progress = no_progress) -> Optimum:
        """The beam with the best prediction, for networks that have the targets among their positions."""
        band, fixed = untied(networks, self.ties, self.fixed)
        patience = _PATIENCE if self.search == "tabu" else 0
        found = [
            optimise(
                band, one, fixed=fixed, restarts=self.restarts, patience=patience, seed=self.seed, progress=progress
            )
            for one in self.objective.searches(self.drives)
        ]
        best = max(found, key=lambda optimum: optimum.score)
        return replace(best, config=self.ties.expand(best.config)) if self.ties else best

    def limit(self, network: Multiport) -> float:
        """An intensity that the weakest user exceeds in no configuration. It takes no account of the other users, the
        nulls or the reflection."""
        (network,), fixed = untied(network, self.ties, self.fixed)
        if network.sag is None:  # else the fixed elements' loads are not fixed, and the bound is that of free ones
            network = with_fixed(network, fixed)
        limits = []
        for drive in self.drives:
            silent = {feed: 0j for feed in range(network.feeds) if feed not in drive}
            driven = replace(network, s=terminate(network.s, silent))
            limits.append(min(intensity_bound(driven, user) for user in self.objective.users))
        return max(limits)


def make_request(model: Model, options: BeamOptions) -> Request:
    """The request that these options stand for, or an error that says why the model cannot meet it."""
    frequency_hz, noise = request_frequencies(model, options), _noise(options)
    aimed = aim(model, replace(options, frequency_hz=frequency_hz[len(frequency_hz) // 2]))
    if aimed.targets:
        for one in frequency_hz:
            sheet_of(model, model.at(one))
    model, options = aimed.model, aimed.options
    goal, usable = _objective(model, options, noise)
    if options.search is not None and options.search not in SEARCHES:
        raise InputError(f"There is no search {options.search!r}; choose {' or '.join(SEARCHES)}.")
    if options.bound and not goal.users:
        raise InputError("--bound limits the intensity at a user. Name one with --users.")
    rugged = goal.is_rugged(max(map(len, usable), default=0))
    return Request(
        objective=goal,
        fixed=fixed_states(model, options.fixed or {}),
        restarts=whole(options.restarts, "The number of restarts", 1, _MOST_RESTARTS),
        search=options.search or ("tabu" if rugged else "descent"),
        seed=whole(options.seed, "The seed", 0, 2**63 - 1),
        bound=options.bound,
        drives=usable,
        ties=model.ties,
        reflection_known=np.asarray(known_entries(model)[: model.feeds].all(axis=0)),
        relative=not model.phase,
        notes=_notes(model, usable) + aimed.notes,
        targets=aimed.targets,
        warnings=aimed.warnings,
        frequency_hz=frequency_hz,
        noise=noise,
        from_pilots=model.info.get("expected_beam_loss_db") is not None,
    )


def band_frequencies(model: Model, band: Any, frequency_hz: float | None) -> tuple[float | None, ...]:
    """Those of the model, as `Model.at` takes them: one that is named, those within a band, or else all."""
    grid = model.frequency_hz
    if band is not None and frequency_hz is not None:
        raise InputError("Choose one of --band and --frequency-hz.")
    whole_band = band is None or (isinstance(band, str) and band == "all")
    if frequency_hz is not None or (whole_band and len(grid) == 1) or np.isnan(grid).any():
        model.at(frequency_hz)
        return (frequency_hz,)
    try:
        low, high = (0, np.inf) if whole_band else map(float, band.split(",") if isinstance(band, str) else band)
    except (TypeError, ValueError):
        raise InputError(f"--band is {band!r}. Give LOW,HIGH in hertz, such as 18e9,19e9, or all.") from None
    inside = (grid >= low * (1 - SAME_FREQUENCY)) & (grid <= high * (1 + SAME_FREQUENCY))
    if not inside.any():
        raise InputError(f"The model has no frequency from {low:.10g} to {high:.10g} Hz, only {describe_grid(grid)}.")
    return tuple(grid[inside].tolist())


def request_frequencies(model: Model, options: BeamOptions) -> tuple[float | None, ...]:
    if options.objective == "rate":
        return band_frequencies(model, options.band, options.frequency_hz)
    if options.band is not None:
        raise InputError("--band goes with --objective rate. Any other beam is for one --frequency-hz.")
    model.at(options.frequency_hz)
    return (options.frequency_hz,)


def _noise(options: BeamOptions) -> float | None:
    if options.noise_db is None:
        return None
    if not (is_number(options.noise_db) and abs(options.noise_db) <= _MOST_NOISE_DB):
        raise InputError(f"--noise-db is {options.noise_db!r}; give decibels within ±{_MOST_NOISE_DB}, such as -70.")
    if options.objective in (None, "focus"):
        raise InputError("--noise-db has no effect on focusing. Add --objective rate, or leave it out.")
    return float(10 ** (options.noise_db / 10))


def _objective(model: Model, options: BeamOptions, noise: float | None) -> tuple[Goal, tuple[Drive, ...]]:
    """With the drives that it may use."""
    users, nulls = locate(model, options.users, "user"), locate(model, options.nulls, "null")
    weight = options.reflection_weight
    if not (is_number(weight) and 0 <= weight <= _MOST_WEIGHT):
        raise InputError(f"The reflection weight is {weight!r}; give a number from 0 to {_MOST_WEIGHT:g}.")
    if callable(options.objective):
        if nulls or weight:
            raise InputError("Your own objective replaces nulls and the reflection weight. Build them into it.")
        own = _own(model, options.objective, users)
        return own, own.drives
    if options.objective not in (None, *OBJECTIVES):
        raise InputError(f"The objective must be focus, rate or a function of R and T, not {options.objective!r}.")
    if not users and len(users := tuple(known_positions(model))) != 1:
        raise InputError(
            "Name a position to focus on, by its number (--users 1) or in metres (--at X,Y), or a direction "
            "(--toward THETA,PHI)."
        )
    if both := sorted(set(users) & set(nulls)):
        raise InputError(f"Position {numbered(both)} is both a user and a null. Leave it out of one of them.")
    focus = Focus(users, nulls, float(weight))
    if options.objective != "rate":
        return focus, _focus_drives(model, focus)
    if noise is None:
        raise InputError(
            "--objective rate needs --noise-db: the noise at a user over the total power fed, such as -70."
        )
    if weight or options.bound:
        raise InputError("--reflection-weight and --bound are for focusing. Leave them out of --objective rate.")
    return SumRate(users, nulls, noise), _focus_drives(model, focus)


def _own(model: Model, function: OwnFunction, users: tuple[int, ...]) -> Own:
    known = known_entries(model)
    unknown = ~np.vstack([known[: model.feeds], known[model.feeds :][list(users) or slice(None)]])
    usable = _drives(model, users) if users else ()
    return Own(function, users, usable, unknown if unknown.any() else None, len(coherent_feeds(model)) > 1)


def _drives(model: Model, positions: tuple[int, ...]) -> tuple[Drive, ...]:
    if usable := drives(model, positions):
        return tuple(usable)
    raise InputError(f"No one feed was measured at all of positions {numbered(positions)}. Ask for fewer at a time.")


def _focus_drives(model: Model, focus: Focus) -> tuple[Drive, ...]:
    positions, nulls = focus.users + focus.nulls, len(focus.nulls)
    usable = _drives(model, positions)
    if focus.reflection_weight and not (usable := tuple(drives(model, positions, reflection=True))):
        measured = "only part of R was" if model.has_r else "R was not"
        raise InputError(f"The reflected power is unknown, since {measured} measured. Leave out --reflection-weight.")
    most = max(map(len, usable))
    if nulls < most:
        return tuple(drive for drive in usable if len(drive) > nulls)
    remedy = "Ask for fewer, or weigh them in an objective of your own."
    if len(coherent_feeds(model)) == model.feeds > 1:
        raise InputError(
            f"{_UNKNOWN_PHASES}, and no feed signal can be set to give a null. Weigh the positions in an objective of "
            "your own."
        )
    measured = " measured at these positions" * (most < model.feeds)
    raise InputError(
        f"Each null uses up one feed and the users need one more, so with {most} feed{'s' * (most > 1)}{measured} the "
        f"most is {most - 1}, not {nulls}. {remedy}"
    )


def _notes(model: Model, usable: tuple[Drive, ...]) -> tuple[str, ...]:
    notes = []
    if len(usable) > 1:
        best = "one feed" if max(map(len, usable)) == 1 else "one group of feeds that R links"
        notes.append(f"{_UNKNOWN_PHASES}: the beam uses the best {best}.")
    if usable and (silent := sorted(set(range(model.feeds)).difference(*usable))):
        notes.append(f"Feed {numbered(silent)} gets no signal: too little of what it does was measured.")
    if model.ties:
        notes.append(f"The elements are set as they were measured, in {len(model.ties.free)} groups.")
    return tuple(notes)


def fixed_states(model: Model, fixed: Mapping[int, int]) -> dict[int, int]:
    """The fixed elements, from 0. One that is tied holds its whole group."""
    held: dict[int, int] = {}
    for number, wanted in fixed.items():
        element = whole(number, "A fixed element", 1, model.elements) - 1
        state = whole(wanted, f"The state of element {number}", 0, model.states - 1)
        if model.ties:
            follows = model.ties.states[element].tolist()
            if state not in follows:
                raise InputError(f"Element {number} was never measured in state {state}, so it cannot be fixed there.")
            if len(set(follows)) == 1:
                continue
            element, state = int(model.ties.leader[element]), follows.index(state)
        if held.setdefault(element, state) != state:
            raise InputError(
                f"Element {number} always switched together with element {element + 1} in the measurements, and the "
                "fixed states split their group. Fix only one element of it."
            )
    return held
