"""A fitted model on its way to the user: saved, tracked and registered."""

import tempfile
from dataclasses import dataclass, field, fields
from itertools import count
from pathlib import Path
from typing import Any

from dmacal.core.base.arrays import Ints
from dmacal.core.base.files import PathLike
from dmacal.core.formats.model_file import save_model
from dmacal.core.formats.outputs import output_path
from dmacal.core.model.info import FieldInfo, PortError
from dmacal.core.model.model import Model
from dmacal.jobs.base.results import brief
from dmacal.jobs.tracking.records import Record, log, prepare, require_model_name

_FIGURES = [f"{name}_{side}_db" for name in ("zeta", "own_zeta", "expected_zeta", "ceiling") for side in "rt"]


@brief
@dataclass(frozen=True)
class FitResult:
    """The accuracies are on the validation rows; for several frequencies, they are those of the worst."""

    verdict: str
    verdict_r: str | None
    verdict_t: str | None
    reasons: list[str]
    zeta_r_db: float | None
    zeta_t_db: float | None
    ceiling_r_db: float | None
    ceiling_t_db: float | None
    rejected_rows: list[int]
    seconds: float
    simulated: bool
    model: Path | None  # the file
    registered: str | None  # models:/NAME/VERSION
    run_id: str | None
    fitted: Model = field(repr=False)
    form: str = "reciprocal"
    own_zeta_r_db: float | None = None  # with the validation rows' noise taken off the error
    own_zeta_t_db: float | None = None
    port_errors: list[PortError] | None = None  # under the form "ports", where R shows them
    notes: list[str] = field(default_factory=list)
    sources: FieldInfo | None = None  # of the field away from the scanned positions, if there was an aperture
    expected_zeta_r_db: float | None = None  # on evenly random configurations, without noise
    expected_zeta_t_db: float | None = None
    expected_beam_loss_db: float | None = None  # after a refresh from pilots, of the worst user
    next_file: Path | None = None  # a table of `next_configs`
    next_configs: Ints | None = field(default=None, repr=False)  # to measure, if the measured ones were too alike


def ready(out: PathLike | None, name: str, track: bool, force: bool, inputs: list[object]) -> Path | None:
    require_model_name(name)
    path = None if out is None else output_path(out, force=force, inputs=inputs)
    if track:
        prepare()
    return path


def deliver(
    job: str, model: Model, path: Path | None, name: str, track: bool, next_configs: Ints | None = None
) -> FitResult:
    """Save first, then log: a tracking server must never cost a result."""
    if path is not None:
        save_model(model, path, force=True)
    table = None if path is None or next_configs is None else _write_configs(next_configs, path)
    run_id, registered = _log(job, model, name) if track else (None, None)
    info: dict[str, Any] = dict(model.info)
    recorded = {entry.name: info[entry.name] for entry in fields(FitResult) if entry.name in info}
    return FitResult(
        **recorded,
        model=path,
        registered=registered,
        run_id=run_id,
        fitted=model,
        next_file=table,
        next_configs=next_configs,
    )


def _write_configs(configs: Ints, model: Path) -> Path:
    """Beside the model, under a name that is still free: a user may have written readings into an earlier one."""
    names = (model.with_name(f"{model.stem}-next{f'-{number}' if number > 1 else ''}.csv") for number in count(1))
    header = ",".join(f"element_{number}" for number in range(1, configs.shape[1] + 1))
    text = "\n".join([header, *(",".join(map(str, row)) for row in configs.tolist()), ""]).encode()
    path = next(name for name in names if not name.exists() or (name.is_file() and name.read_bytes() == text))
    path.write_bytes(text)
    return path


def _log(job: str, model: Model, name: str) -> tuple[str | None, str | None]:
    info: dict[str, Any] = dict(model.info)
    params: dict[str, Any] = {key: info[key] for key in ("method", "form", "seed", "restarts") if key in info}
    params |= {f"data_{key}": value for key, value in info["data"].items()}
    params |= {"feeds": model.feeds, "elements": model.elements, "states": model.states, "positions": model.positions}
    params |= {"frequencies": len(model.networks), "refreshed_from": info.get("refreshed_from", {}).get("model")}
    with tempfile.TemporaryDirectory() as folder:
        save_model(model, Path(folder, "model.npz"))
        record = Record(
            job,
            params={key: value for key, value in params.items() if value is not None},
            metrics={key: info.get(key) for key in (*_FIGURES, "seconds")}
            | {"rejected_rows": len(info["rejected_rows"])},
            history=info["history"] if job == "fit" else [],
            tags={"verdict": info["verdict"], "simulated": str(info["simulated"]).lower()},
            model=Path(folder, "model.npz"),
            model_name=name,
        )
        logged = log(record)
    return logged.run_id, logged.model_uri
