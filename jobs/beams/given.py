"""A beam that needs no search: a row of a saved table, or a configuration as the user gives it."""

import os
import re
from collections.abc import Sized
from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from dmacal.core.base.arrays import Complex, Ints
from dmacal.core.base.errors import InputError, in_file
from dmacal.core.base.files import PathLike
from dmacal.core.base.frequencies import describe_grid, find_frequency
from dmacal.core.beamform.beam import find_beam
from dmacal.core.beamform.files.beam_table import read_beam, table_file
from dmacal.core.beamform.options import BeamOptions, whole
from dmacal.core.beamform.request import Request, fixed_states, make_request
from dmacal.core.formats.tables.columns import read_configs
from dmacal.core.model.model import Model
from dmacal.jobs.base.console import say

# A configuration, and its feed signal or precoder.
Given = tuple[Ints, Complex]


def one_config(model: Model, config: PathLike | ArrayLike, row: int | None) -> Ints:
    """From the states, as numbers or as text, or from a `row` of a file of configurations."""
    if isinstance(config, str) and re.fullmatch(r"\d[\d ,]*", config):
        config = [int(state) for state in (re.findall(r"\d+", config) if re.search("[ ,]", config) else config)]
    elif isinstance(config, str | os.PathLike):
        notes: list[str] = []
        source, config = config, read_configs(config, elements=model.elements, states=model.states, notes=notes)
        for note in notes:
            say(f"{source}: {note}")
    table = model.valid_configs(config)
    if row is None and len(table) > 1:
        raise InputError(f"There are {len(table)} configurations. Choose one with --row.")
    return np.asarray(table[whole(1 if row is None else row, "--row", 1, len(table)) - 1])


def config_request(
    model: Model, options: BeamOptions, config: PathLike | ArrayLike, row: int | None
) -> tuple[Request, Given]:
    """The feed signal is the best that this configuration allows; without users there is none."""
    states, network = one_config(model, config, row), model.at(options.frequency_hz)
    if not (_asked(options) & {"users", "toward", "nulls", "null_toward", "objective"} or model.positions == 1):
        options = replace(options, objective=configuration)
    request = make_request(model, options)
    _require_fixed(request, states)
    beam = find_beam(network, replace(request, fixed=fixed_states(model, dict(enumerate(states.tolist(), 1)))))
    return request, (states, beam.x if beam.precoder is None else beam.precoder)


def configuration(r: Complex, t: Complex) -> float:
    """The objective of a configuration that is set for no user."""
    return 0.0


def saved_request(model: Model, options: BeamOptions, path: PathLike, row: int | None) -> tuple[Request, Given]:
    """With the users, nulls, fixed elements and noise that the beam was saved with. One for a band is taken at one of
    its frequencies, by default the middle."""
    if _asked(options) - {"frequency_hz", "seed"}:
        raise InputError("A saved beam has its own users, nulls and options. Leave them out, or leave out --beam.")
    saved = read_beam(path, row, precoder=True)
    band_hz, x, frequency_hz = saved.settings.get("band_hz"), saved.x, options.frequency_hz or saved.frequency_hz
    with in_file(table_file(path)):
        if known := band_hz or [*filter(None, [saved.frequency_hz])]:
            index = len(known) // 2 if frequency_hz is None else find_frequency(np.array(known), frequency_hz)
            if index is None:
                raise InputError(f"its beam is for {describe_grid(np.array(known))}. Leave out --frequency-hz.")
            frequency_hz, x = known[index], x[index : index + 1] if x.ndim > 1 else x
        feeds = x.shape[-2] if x.ndim > 1 else len(x) or model.feeds
        if (feeds, len(saved.config)) != (model.feeds, model.elements):
            raise InputError(
                f"its beam is for {feeds} feeds and {len(saved.config)} elements, but the model has {model.feeds} and "
                f"{model.elements}. Name the beam's own model."
            )
        states, noise_db = model.valid_configs(saved.config)[0], saved.settings.get("noise_db")
        has_nulls = bool(saved.nulls or saved.null_targets)
        options = BeamOptions(
            users=saved.users,
            nulls=saved.nulls,
            toward=[target.direction_deg or () for target in saved.targets],
            null_toward=[target.direction_deg or () for target in saved.null_targets],
            polarisation=saved.polarisation,
            objective=configuration if not has_nulls else None if noise_db is None else "rate",
            noise_db=noise_db,
            fixed={int(element): state for element, state in saved.settings.get("fixed", {}).items()},
            seed=options.seed,
            frequency_hz=frequency_hz,
        )
        return make_request(model, options), (states, x)


def _asked(options: BeamOptions) -> set[str]:
    """The options that were given."""
    values = {field.name: (getattr(options, field.name), field.default) for field in fields(options)}
    return {
        name for name, (value, usual) in values.items() if (len(value) if isinstance(value, Sized) else value != usual)
    }


def _require_fixed(request: Request, states: Ints) -> None:
    for element, state in request.fixed.items():
        if states[element] != state:
            raise InputError(f"The configuration has element {element + 1} in state {states[element]}, against --fix.")
