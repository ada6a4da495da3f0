"""The plan of a measurement folder, kept beside its sweeps so that a resume follows the very same one."""

from pathlib import Path

import numpy as np

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import atomic_write, read_npz
from dmacal.core.plans.plan import Plan

PLAN_FILE = "plan.npz"
_COUNTS = ("seed", "positions", "states", "scans", "tests", "pending")


def write_plan(plan: Plan, folder: Path) -> None:
    counts = {name: np.array(str(plan.seed) if name == "seed" else getattr(plan, name)) for name in _COUNTS}
    arrays = {"name": plan.name, "configs": plan.configs, "role": plan.roles, "position": plan.position, **counts}
    arrays |= {"path": plan.path} | ({} if plan.batch is None else {"batch": plan.batch})
    with atomic_write(folder / PLAN_FILE, keep_old=False) as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def read_plan(folder: Path) -> Plan:
    arrays = read_npz(folder / PLAN_FILE)
    try:
        counts = {name: int(arrays[name].item()) for name in _COUNTS}
        sweeps = {"configs": arrays["configs"], "roles": arrays["role"], "position": arrays["position"]}
        sweeps["path"] = arrays.get("path", np.zeros(len(arrays["role"]), dtype=int))  # version 1 has one path
        return Plan(name=str(arrays["name"]), **sweeps, **counts, batch=arrays.get("batch"))  # type: ignore[arg-type]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / PLAN_FILE} is not a dmacal plan ({error}). Copy it again.") from None
