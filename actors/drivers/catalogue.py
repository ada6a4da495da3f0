"""Drivers by name: the built-in ones, and a user's own by its import path."""

import difflib
import inspect
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from pydantic import ValidationError

from dmacal.actors.drivers.protocols import Analyser, Controller, Meter, Stage, Switch
from dmacal.core.base.errors import InputError

# Paths rather than classes, so that a stage's process does not load pyvisa.
BUILT_IN: dict[str, dict[str, str]] = {
    "analyser": {
        "keysight": "dmacal.actors.drivers.keysight:Keysight",
        "rohde-schwarz": "dmacal.actors.drivers.rohde_schwarz:RohdeSchwarz",
        "ena": "dmacal.actors.drivers.ena:Ena",
        "copper-mountain": "dmacal.actors.drivers.ena:CopperMountain",
        "librevna": "dmacal.actors.drivers.librevna:LibreVna",
    },
    "meter": {"scpi": "dmacal.actors.drivers.meters:ScpiMeter"},
    "switch": {
        "mini-circuits": "dmacal.actors.drivers.switches:MiniCircuits",
        "scpi": "dmacal.actors.drivers.switches:ScpiSwitch",
    },
    "stage": {
        "grbl": "dmacal.actors.drivers.grbl:Grbl",
        "newport": "dmacal.actors.drivers.newport:Newport",
        "zaber": "dmacal.actors.drivers.zaber:Zaber",
        "rotctld": "dmacal.actors.drivers.rotctld:Rotctld",
        "innco": "dmacal.actors.drivers.innco:Innco",
        "maturo": "dmacal.actors.drivers.innco:Maturo",
    },
    "controller": {
        "shift-register": "dmacal.actors.drivers.shift_register:ShiftRegister",
        "open-source-ris": "dmacal.actors.drivers.described:OpenSourceRis",
        "described": "dmacal.actors.drivers.described:Described",
    },
}
_PROTOCOLS = {"analyser": Analyser, "meter": Meter, "switch": Switch, "stage": Stage, "controller": Controller}


def make_driver(kind: str, driver: str, settings: Mapping[str, Any]) -> Any:
    """An unconnected driver of one `Kind`, by its name or as "package.module:Class".

    An analyser or a meter may be a function.
    """
    name = f"the {kind} driver {driver!r}"
    factory = _load(kind, driver, name)
    if kind in ("analyser", "meter") and inspect.isroutine(factory):
        from dmacal.actors.drivers.functions import FunctionAnalyser, FunctionMeter

        wrapper = FunctionMeter if kind == "meter" else FunctionAnalyser
        _require_known(factory, settings, name, wrapper.SUPPLIED)
        return wrapper(factory, settings)
    _require_known(factory, settings, name)
    try:
        made = factory(**settings)
    except ValidationError as error:
        first = error.errors()[0]
        setting = first["loc"][0] if first["loc"] else "a setting"
        raise InputError(f"{name} cannot take {setting} = {first['input']!r}: {first['msg'].lower()}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} refuses its settings: {error}") from error
    methods = [method for method in dir(_PROTOCOLS[kind]) if not method.startswith("_")]
    if missing := [method for method in methods if not callable(getattr(made, method, None))]:
        raise InputError(f"{name} lacks the methods {', '.join(missing)}, which every {kind} needs")
    return made


def _load(kind: str, driver: str, name: str) -> Callable[..., Any]:
    module, _, attribute = BUILT_IN[kind].get(driver, driver).partition(":")
    if not (module and attribute):
        known = ", ".join(BUILT_IN[kind])
        raise InputError(f"there is no {kind} driver {driver!r}. Use {known}, or your own as package.module:Class")
    try:
        factory: Callable[..., Any] = getattr(import_module(module), attribute)
    except Exception as error:  # importing runs the user's code
        raise InputError(
            f"{name} cannot be loaded ({type(error).__name__}: {error}). "
            "Check the name, and install its package or put its folder on PYTHONPATH"
        ) from error
    if not callable(factory):
        raise InputError(f"{name} is not a class")
    return factory


def _require_known(
    factory: Callable[..., Any], settings: Mapping[str, Any], name: str, supplied: tuple[str, ...] = ()
) -> None:
    try:
        parameters = inspect.signature(factory).parameters.values()
    except ValueError:  # a class written in C; calling it will tell
        return
    named = {
        p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name not in supplied
    }
    unknown = [key for key in settings if key not in named]
    if unknown and not any(p.kind == p.VAR_KEYWORD for p in parameters):
        close = difflib.get_close_matches(unknown[0], named, 1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise InputError(f"{name} has no setting {unknown[0]!r}. {hint}Its settings are: {', '.join(named) or 'none'}")
    if missing := [key for key, p in named.items() if p.default is p.empty and key not in settings]:
        raise InputError(f"{name} needs the setting {missing[0]!r}")
