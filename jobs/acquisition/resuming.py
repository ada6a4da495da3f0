"""What a folder records of its start, and holds every later start to."""

from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dmacal.actors.drivers.protocols import Kind
from dmacal.actors.rig import Rig
from dmacal.actors.rig_file import parse_rig
from dmacal.core.base.errors import InputError
from dmacal.core.formats.folder.manifest import MANIFEST, Manifest, read_manifest
from dmacal.core.formats.folder.plan_file import read_plan
from dmacal.core.plans.plan import Plan
from dmacal.jobs.bench.supervisor import differences

_OR_START_AFRESH = "or choose another folder, or pass --force to set this one aside and start again."


def starts(folder: Path) -> int:
    """How often a bench has been started on this folder."""
    return len(read_manifest(folder).sessions) if (folder / MANIFEST).exists() else 0


def begin_session(manifest: Manifest, folder: Path, kind: Kind, found: Mapping[Kind, Any]) -> None:
    """Note the instruments that were `found`. The `kind` that measures must be as it was at the first start."""
    sessions = manifest.sessions
    if sessions and (changed := differences(sessions[0]["instruments"][kind], found[kind])):
        raise InputError(
            f"The {kind} has changed since {folder} was begun: its {changed}. Restore that, {_OR_START_AFRESH}"
        )
    started = datetime.now(UTC).isoformat(timespec="seconds")
    sessions.append({"started": started, "dmacal": version("dmacal"), "instruments": dict(found)})


def new_manifest(rig: Rig, plan: Plan, recipe: dict[str, Any]) -> Manifest:
    return Manifest(
        simulated=rig.simulated,
        elements=rig.elements,
        feeds=rig.feeds,
        positions=rig.positions,
        frequency_hz=list(rig.receiver.frequency_hz),
        positions_m=None if rig.positions_m is None else rig.positions_m.tolist(),
        angles_deg=None if rig.angles_deg is None else rig.angles_deg.tolist(),
        range_m=rig.range_m,
        phase=rig.coverage.phase,
        polarisation=None if rig.polarisation is None else rig.polarisation.tolist(),
        paths=len(rig.signal_paths),
        plan={"name": plan.name, "options": recipe, "sweeps": len(plan) + plan.pending, "sha256": plan.digest()},
        rig=rig.model_dump(mode="json", exclude_none=True),
    )


def state_geometry(manifest: Manifest, rig: Rig) -> bool:
    """The antenna's size shapes no sweep, so a rig may add or correct it later. Returns whether it has."""
    before, places = (manifest.aperture_m, manifest.elements_m), rig.antenna.points()
    manifest.aperture_m = tuple(rig.antenna.aperture_m or ()) or None
    manifest.elements_m = None if places is None else [(x, y, z) for x, y, z in places.tolist()]
    return before != (manifest.aperture_m, manifest.elements_m)


def is_plan(folder: Path) -> bool:
    """Whether plan.npz is one of ours, left by a run that stored no sweep."""
    try:
        read_plan(folder)
    except InputError:
        return False
    return True


def plan_to_resume(folder: Path, manifest: Manifest, rig: Rig, plan: Plan, recipe: dict[str, Any]) -> Plan:
    if manifest.plan is None or manifest.rig is None:
        raise InputError(f"{folder} holds imported measurements. Move them, {_OR_START_AFRESH}")
    before, now = parse_rig(manifest.rig, f"The rig in {folder}").essentials(), rig.essentials()
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if changed:
        listed = "; ".join(f"{key} was {_short(before.get(key))} and is {_short(now.get(key))}" for key in changed[:4])
        raise InputError(f"The rig has changed since {folder} was begun: {listed}. Undo that, {_OR_START_AFRESH}")
    options = manifest.plan["options"]
    # The same options may draw other numbers in another release; the stored plan is the one that counts.
    if options != recipe and manifest.plan["sha256"] != plan.digest():
        words = " ".join(f"--{key} {value}" for key, value in options.items() if value is not None)
        raise InputError(f"{folder} was begun with another plan: {words}. Give those options, {_OR_START_AFRESH}")
    return read_plan(folder)


def _short(value: Any) -> str:
    text = "not set" if value is None else repr(value)
    return text if len(text) <= 60 else f"{text[:56]} ..."
