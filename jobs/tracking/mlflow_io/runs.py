"""Writing a record as MLflow runs. Every step can be repeated, so a record that was cut off is simply sent again."""

import os
import re
import socket
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from mlflow.entities import Metric, Param, RunTag, ViewType
from mlflow.exceptions import MlflowException

from dmacal.core.base.errors import InputError
from dmacal.jobs.tracking.mlflow_io import settings, versions
from dmacal.jobs.tracking.mlflow_io.session import Session

_KEY = "dmacal.record"  # the tag by which a record finds the runs of an earlier attempt
_HOST, _PROCESS = "dmacal.host", "dmacal.process"  # of the command that made a run
_PARENT = "mlflow.parentRunId"
_RUNS_PAGE = {"mlflow.experimentKind": "custom_model_development"}  # or the pages open on traces of language models


def log(session: Session, record: dict[str, Any], key: str, time_ms: int, again: bool) -> dict[str, str | None]:
    """Log a record and its children. `again` says that part of it may be there already.

    A record's `parent` names the run to nest it under, which is made if neither its record nor a child came before.
    """
    experiment = experiment_id(session)
    _mark_killed(session, experiment)
    earlier = _earlier_runs(session, experiment, key) if again else {}

    def create(record: dict[str, Any], key: str, parent: dict[str, str]) -> Any:
        tags = {_KEY: key, "mlflow.source.name": "dmacal"} | parent
        tags |= {_HOST: _host(), _PROCESS: _process_tag(os.getppid())}
        began_ms = record.get("began_ms") or time_ms - round(1000 * record.get("metrics", {}).get("seconds", 0))
        return session.client().create_run(experiment, start_time=began_ms, tags=tags, run_name=record["name"])

    def nesting(parent: dict[str, Any]) -> dict[str, str]:
        run = _earlier_runs(session, experiment, parent["key"]).get(parent["key"]) or create(parent, parent["key"], {})
        return {_PARENT: run.info.run_id}

    def write(record: dict[str, Any], key: str, parent: dict[str, str]) -> dict[str, str | None]:
        run = earlier.get(key) or create(record, key, parent)
        run_id, model_uri = run.info.run_id, None
        unfinished = run.info.status in ("RUNNING", "KILLED") and run.info.lifecycle_stage == "active"
        if unfinished:
            _contents(session, run_id, record, time_ms)
            for index, child in enumerate(record["children"]):
                write(child, f"{key}.{index}", {_PARENT: run_id})
        if record["model"]:
            model_uri = versions.registered(session, record["model_name"], run_id) if key in earlier else None
            if unfinished and not model_uri:
                model_uri = versions.register(session, record["model_name"], Path(record["model"]), run)
        if unfinished:
            session.client().set_terminated(run_id, "FAILED" if "error" in record["tags"] else "FINISHED", time_ms)
        return {"run_id": run_id, "model_uri": model_uri}

    try:
        return write(record, key, nesting(record["parent"]) if "parent" in record else {})
    except MlflowException as error:
        if error.error_code == "INVALID_PARAMETER_VALUE":  # the record's fault, not the server's
            raise InputError(f"it refuses the record: {error.message.rstrip('.')}") from None
        raise


def experiment_id(session: Session) -> str:
    """The experiment that gets dmacal's runs, made if need be."""
    name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or "dmacal"
    found = session.client().get_experiment_by_name(name)
    if found is None:
        try:
            folder = settings.artifact_folder()
            return str(session.client().create_experiment(name, folder and folder.as_uri(), _RUNS_PAGE))
        except MlflowException:
            found = session.client().get_experiment_by_name(name)  # another command may have been quicker
            if found is None:
                raise
    if found.lifecycle_stage != "active":
        raise MlflowException(f"its experiment {name!r} is deleted; restore it, or set MLFLOW_EXPERIMENT_NAME")
    return str(found.experiment_id)


def _host() -> str:
    return _name(socket.gethostname())


def _process_tag(pid: int) -> str:
    """With its start, since numbers are used again. Empty if there is no such process."""
    try:
        process = psutil.Process(pid)
        return "" if process.status() == psutil.STATUS_ZOMBIE else f"{pid} {process.create_time():.0f}"
    except psutil.Error:
        return ""


@cache
def _mark_killed(session: Session, experiment: str) -> None:
    """A killed command cannot end its runs, so the next one on its machine does. `sync` can still complete them."""
    query = f"attributes.status = 'RUNNING' and tags.`{_HOST}` = '{_host()}'"
    for run in session.client().search_runs([experiment], query, max_results=200):
        tag = run.data.tags.get(_PROCESS, "")
        if (pid := tag.partition(" ")[0]).isdecimal() and _process_tag(int(pid)) != tag:
            with suppress(MlflowException):  # on a shared server it may be another user's
                session.client().set_terminated(run.info.run_id, "KILLED")


def _earlier_runs(session: Session, experiment: str, key: str) -> dict[str, Any]:
    runs: dict[str, Any] = {}
    token = None
    while True:
        query = f"tags.`{_KEY}` LIKE '{key}%'"
        page = session.client().search_runs([experiment], query, ViewType.ALL, max_results=200, page_token=token)
        runs |= {run.data.tags[_KEY]: run for run in page}
        if not (token := page.token):
            return runs


def _name(key: str) -> str:
    return re.sub(r"[^\w\-. /]", "_", key)[:250]


def _contents(session: Session, run_id: str, record: dict[str, Any], time_ms: int) -> None:
    entities: Any = Metric, Param, RunTag  # MLflow leaves their constructors untyped
    metric, param, tag = entities
    metrics = [metric(_name(name), value, time_ms, 0) for name, value in record["metrics"].items()]
    for index, entry in enumerate(record["history"]):
        step = int(entry.get("step", index))
        for name in entry.keys() - {"step"}:
            # A curve must not hide the result of the same name, as the steps' "seconds" would the fit's.
            label = f"history/{name}" if name in record["metrics"] else name
            metrics.append(metric(_name(label), entry[name], time_ms, step))
    params = [param(_name(name), value) for name, value in record["params"].items()]
    tags = [tag(_name(name), value) for name, value in record["tags"].items()]
    session.client().log_batch(run_id, metrics[:500], params, tags)
    for start in range(500, len(metrics), 500):
        session.client().log_batch(run_id, metrics[start : start + 500])
    for path in map(Path, record["artifacts"]):
        versions.upload(session, run_id, path)
