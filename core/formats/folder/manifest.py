"""The manifest of a measurement folder: what was measured, with what, and how far it got."""

import json
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import atomic_write, require_known_version
from dmacal.core.data.measurements import Measurements

FORMAT, VERSION, MANIFEST = "dmacal-measurements", 3, "manifest.json"
SEGMENT_GLOB = "sweeps-*.arrows"


class Segment(BaseModel):
    """`rows` is None while the segment is being written, and after its writer was killed."""

    file: str = Field(pattern=r"^sweeps-\d+\.arrows$")
    rows: int | None = Field(default=None, ge=0)


class Manifest(BaseModel):
    model_config = ConfigDict(extra="allow")  # keys that a later release adds survive a resume

    format: str = FORMAT
    version: int = VERSION
    complete: bool = False
    simulated: bool = False
    elements: int = Field(ge=1)
    feeds: int = Field(ge=1)
    positions: int = Field(ge=0)
    frequency_hz: list[float | None] = Field(min_length=1)
    positions_m: list[tuple[float, float, float]] | None = None
    angles_deg: list[tuple[float, float]] | None = None
    range_m: float | None = None
    phase: bool = True
    polarisation: list[Literal["x", "y"]] | None = None
    elements_m: list[tuple[float, float, float]] | None = None
    aperture_m: tuple[float, ...] | None = None
    paths: int = Field(default=1, ge=1)  # if there are several, each sweep records its own
    plan: dict[str, Any] | None = None  # None for data that dmacal did not measure
    rig: dict[str, Any] | None = None
    sessions: list[dict[str, Any]] = []  # for each start: the instruments' identities and settings
    segments: list[Segment] = []


def manifest_for(data: Measurements) -> Manifest:
    """The manifest of an empty folder for sweeps like these."""
    return Manifest(
        simulated=data.simulated,
        elements=data.elements,
        feeds=data.feeds,
        positions=data.positions,
        frequency_hz=[float(value) if np.isfinite(value) else None for value in data.frequency_hz],
        positions_m=None if data.positions_m is None else data.positions_m.tolist(),
        angles_deg=None if data.angles_deg is None else data.angles_deg.tolist(),
        range_m=data.range_m,
        phase=data.phase,
        polarisation=None if data.polarisation is None else data.polarisation.tolist(),
        elements_m=None if data.elements_m is None else data.elements_m.tolist(),
        aperture_m=data.aperture_m,
        paths=1 if data.path_of_sweep is None else int(data.path_of_sweep.max()) + 1,
    )


def write_manifest(manifest: Manifest, folder: Path) -> None:
    with atomic_write(folder / MANIFEST, keep_old=False) as file:
        file.write(manifest.model_dump_json(indent=1).encode() + b"\n")


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not folder.is_dir():
        raise InputError(f"{folder} {'is not a folder' if folder.exists() else 'does not exist'}. Check the name.")
    try:
        fields = json.loads(path.read_bytes())
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            raise InputError(f"{folder} is not a measurement folder: its {MANIFEST} is another program's.")
        require_known_version(folder, "folder", fields["version"], VERSION)
        return Manifest.model_validate(fields)
    except FileNotFoundError:
        lost = any(folder.glob(SEGMENT_GLOB))
        hint = "Copy the whole folder again" if lost else "`dmacal import` reads other people's files"
        raise InputError(f"{folder} is not a measurement folder: it has no {MANIFEST}. {hint}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        cause = str(error)
        if isinstance(error, ValidationError):
            first = error.errors()[0]
            cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise InputError(f"{path} is truncated or damaged ({cause}). Copy it again.") from None
