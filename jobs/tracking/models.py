"""The model registry: which versions there are, which one is champion, and fetching one."""

import re
import tempfile
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.formats.model_file import read_model
from dmacal.core.model.model import Model
from dmacal.jobs.tracking.mlflow_io import link, settings

CHAMPION = "champion"
_URI = re.compile(r"models:/(?P<name>[^/@]+)(?:@(?P<alias>[\w-]+)|/(?P<version>[0-9]{1,9})|/(?P<latest>latest))")


@dataclass(frozen=True)
class Version:
    """A registered model. The accuracies are those of its fit, on rows held out from it; None where unknown."""

    name: str
    version: int
    aliases: list[str]
    verdict: str | None
    zeta_r_db: float | None
    zeta_t_db: float | None
    ceiling_r_db: float | None
    ceiling_t_db: float | None
    method: str | None
    simulated: bool
    antenna: str | None  # its size, in words
    created: str  # ISO 8601, in UTC
    run_id: str | None
    form: str | None
    predicts: str | None  # of R, T and power; None if an earlier release registered it


@dataclass(frozen=True)
class Promotion:
    name: str
    champion: int
    replaced: int | None


def fetch_model(uri: str) -> Model:
    """The model at `models:/NAME@ALIAS` or `models:/NAME/VERSION`. Only its model file is read: no code runs."""
    parts = _URI.fullmatch(uri)
    if not parts:
        raise InputError(f"{uri} names no registered model. Write models:/NAME@ALIAS or models:/NAME/VERSION.")
    name, version = parts["name"], parts["version"] and int(parts["version"])
    with tempfile.TemporaryDirectory() as folder:
        found = ask("download", name=name, version=version, alias=parts["alias"] or parts["latest"], folder=folder)
        resolved = f"models:/{name}/{found['version']}"
        try:
            model = read_model(found["file"])
        except InputError as error:
            raise InputError(str(error).replace(found["file"], resolved)) from None
    return replace(model, info=model.info | {"resolved": resolved})


def list_models(name: str | None = None) -> list[Version]:
    """The versions of one registered model, or of all, oldest first."""
    return sorted(map(_version, ask("versions", name=name)), key=lambda found: (found.name, found.version))


def crown(name: str, version: int, champion: Version | None) -> Promotion:
    """Make a version the champion, in place of the present one."""
    former = ask("champion", name=name) + ([champion.version] if champion else [])
    ask("crown", name=name, version=version, former=former)
    return Promotion(name, version, champion.version if champion else None)


def rollback(name: str) -> Promotion:
    """Undo the last promotion. Each further call goes back one more."""
    versions, champion = standing(name)
    present = champion.version if champion else None
    former = ask("champion", name=name)
    while former and (former[-1] == present or former[-1] not in versions):
        former.pop()
    if not former:
        raise InputError(f"The model {name!r} has no earlier champion. Choose one with `dmacal models promote`.")
    ask("crown", name=name, version=former[-1], former=former[:-1])
    return Promotion(name, former[-1], present)


def ask(operation: str, **arguments: Any) -> Any:
    """An operation of MLflow's that the job cannot do without."""
    try:
        return link.call(operation, **arguments)
    except link.WorkerError as error:
        raise DmacalError(
            f"Cannot use the registry: {error}. Check that MLflow is installed whole, with `pip check`; a model file "
            "works without it."
        ) from None
    except link.StoreError as error:
        is_own = settings.sqlite_file(settings.tracking_uri()) == settings.own_database()
        remedy = "Set DMACAL_HOME to use another folder" if is_own else "Check MLFLOW_TRACKING_URI and the server"
        raise DmacalError(
            f"Cannot use the MLflow registry at {settings.store_name()}: {error}. {remedy}; a model file works "
            "without a registry."
        ) from None


def standing(name: str) -> tuple[dict[int, Version], Version | None]:
    """A model's versions by number, and its champion."""
    if not name:
        raise InputError("The model's name is empty. `dmacal models list` shows the names.")
    versions = {found.version: found for found in list_models(name)}
    return versions, next((found for found in versions.values() if CHAMPION in found.aliases), None)


def _version(found: dict[str, Any]) -> Version:
    tags = found["tags"]

    def number(name: str) -> float | None:
        try:
            return float(tags[name])
        except (KeyError, ValueError):  # anyone may edit a tag
            return None

    sizes = [f"{tags[name]} {name}" for name in ("feeds", "elements", "states") if name in tags]
    return Version(
        name=found["name"],
        version=found["version"],
        aliases=found["aliases"],
        verdict=tags.get("verdict"),
        zeta_r_db=number("zeta_r_db"),
        zeta_t_db=number("zeta_t_db"),
        ceiling_r_db=number("ceiling_r_db"),
        ceiling_t_db=number("ceiling_t_db"),
        method=tags.get("method"),
        simulated=tags.get("simulated") == "True",
        antenna=", ".join(sizes) or None,
        created=datetime.fromtimestamp(found["created_ms"] / 1000, UTC).isoformat(timespec="seconds"),
        run_id=found["run_id"],
        form=tags.get("form"),
        predicts=tags.get("predicts"),
    )
