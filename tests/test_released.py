"""What has been released keeps working: names, parameters, commands, flags, JSON keys, and what users stored.

`samples/surface.txt` lists the released surface. At a release, `python tests/test_released.py` prints the new list.
"""

import dataclasses
import inspect
import json
import shutil
import typing
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import typer

from dmacal.core.formats.folder.store import read_folder
from dmacal.core.model.network import Multiport
from dmacal.core.simulate.twin import Twin, make_twin
from dmacal.jobs import acquire, load_model
from dmacal.jobs.bench.simulate import simulated_rig
from dmacal.jobs.cli.main import app

SAMPLES = Path(__file__).parent / "samples"
MEMBERS = {
    "Model": "feeds elements states positions frequency_hz positions_m info predict at valid_configs",
    "Measurements": "configs r roles time_s frequency_hz positions_m t t_row t_position",
    "Multiport": "respond",  # registered models' scripts call it
}


def parameters(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        if parameter.name != "self" and (where or parameter.default is parameter.empty):
            yield f"{name}({parameter.name}{where})"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}={parameter.default!r})"


def keys(name, hint):
    """A result's fields; those that `--json` prints are marked with a colon."""
    for inner in typing.get_args(hint):
        yield from keys(name, inner)
    if dataclasses.is_dataclass(hint) and hint.__name__ not in MEMBERS:
        hints = typing.get_type_hints(hint)
        for field in dataclasses.fields(hint):
            yield f"{name}{':' if field.repr else '.'}{field.name}"
            if field.repr:
                yield from keys(f"{name}:{field.name}", hints[field.name])


def members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [member for member in [*vars(kind), *fields] if not member.startswith("_")]
    yield name
    for member in MEMBERS.get(kind.__name__, " ".join(own)).split():
        if inspect.isfunction(function := getattr(kind, member, None)):
            yield from parameters(f"{name}.{member}", function)
        elif member in own:
            yield f"{name}.{member}"


def flags(name, command):
    yield name
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    yield from (f"{name} <argument {place}>" for place in range(1, len(arguments) + 1))
    for option in command.params:
        yield from (f"{name} {flag}" for flag in option.opts if flag.startswith("-"))
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {word}", inner)


def surface():
    lines = [*flags("dmacal", typer.main.get_command(app)), *members("Multiport", Multiport)]
    for package in ("core", "actors", "jobs"):
        module = import_module(f"dmacal.{package}")
        for name in [*module.__all__, *["TorchModel"] * (package == "core")]:
            if inspect.isclass(public := getattr(module, name)):
                lines += members(f"{package}.{name}", public)
            else:
                lines += parameters(f"{package}.{name}", public)
                lines += keys(f"{name} -> ", typing.get_type_hints(public).get("return"))
    return sorted(set(lines))


def test_the_released_surface_is_whole():
    assert not set((SAMPLES / "surface.txt").read_text().splitlines()) - set(surface())


@pytest.mark.system
def test_the_first_registered_model_still_serves(tmp_path):
    """The sample lacks only its copy of dmacal's source, which is not read where dmacal is installed."""
    import mlflow.pyfunc

    config, folder = [1, 0, 0, 1, 1, 0], shutil.copytree(SAMPLES / "registered-1", tmp_path / "model")
    predicted, beam = mlflow.pyfunc.load_model(str(folder)).predict(
        [{"request": {"config": config, "positions": [2]}}, {"request": {"users": [1]}}]
    )
    r, t = make_twin(feeds=2, elements=6, grid=(2, 1)).truth.predict([config, beam["config"]])
    np.testing.assert_allclose(np.array(predicted["R"]) @ [1, 1j], r[0, 0], atol=2e-3)
    np.testing.assert_allclose(np.array(predicted["T"]) @ [1, 1j], t[0, 0, 1:], atol=0.02 * abs(t).max())
    np.testing.assert_allclose(beam["intensity"], [np.linalg.norm(t[1, 0, 0]) ** 2], rtol=0.02)
    assert load_model(folder / "artifacts" / "model.npz").info["verdict"] == "good"


def test_an_unfinished_folder_of_version_1_resumes(ray, tmp_path):
    folder = Path(shutil.copytree(SAMPLES / "unfinished-1", tmp_path / "lab"))
    before, twin = read_folder(folder), Twin(make_twin(feeds=2, elements=6, grid=(2, 1)).truth)
    assert json.loads((folder / "manifest.json").read_text())["version"] == 1
    with simulated_rig(twin, tmp_path / "rig.toml"):
        done = acquire(tmp_path / "rig.toml", out=folder)
    after = read_folder(folder)
    assert (before.complete, after.complete) == (False, True)
    assert done.measured == len(after.configs) - len(before.configs) > 0
    np.testing.assert_array_equal(after.time_s[: len(before.configs)], before.time_s)
    np.testing.assert_allclose(after.r, twin.truth.predict(after.configs)[0], atol=1e-9)


if __name__ == "__main__":
    print(*surface(), sep="\n")
