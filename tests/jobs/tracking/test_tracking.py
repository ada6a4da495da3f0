import json
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from dmacal.jobs.tracking import records
from dmacal.jobs.tracking.mlflow_io import backlog, link, settings
from dmacal.jobs.tracking.mlflow_io.settings import tracking_uri
from dmacal.jobs.tracking.models import fetch_model, list_models
from dmacal.jobs.tracking.records import Logged, Record, log

SAMPLE = Path(__file__).parents[2] / "samples" / "record-v1"


@pytest.fixture(autouse=True)
def empty_backlog():
    shutil.rmtree(backlog.folder(), ignore_errors=True)
    yield
    shutil.rmtree(backlog.folder(), ignore_errors=True)
    records.failed_at.clear()


def runs_named(client, name):
    return client.search_runs([client.get_experiment_by_name("dmacal").experiment_id], f"run_name = '{name}'")


def test_a_record_arrives_whole_and_quietly(client, name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("tables").mkdir()
    Path("tables/a.csv").write_text("1,2")
    Path("note.txt").write_text("hello")
    capfd.readouterr()
    logged = log(
        Record(
            name,
            params={"seed": np.int64(3), "feeds": np.array([1, 4]), "absent": None, "data": Path("lab ü")},
            metrics={"zeta_r_db": np.float32(50.5), "zeta_t_db": None, "odd": float("nan"), "seconds": 2, "γ (dB)": 1},
            history=[{"step": step, "seconds": 9.0, "train_loss": 1 / (1 + step)} for step in range(700)],
            tags={"verdict": "good"},
            artifacts=["note.txt", "tables"],
            children=[Record("cell", metrics={"z": 1}), Record("cell", tags={"error": "singular"})],
        )
    )
    assert tuple(capfd.readouterr()) == ("", "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["note.txt", "tables"]
    run = client.get_run(logged.run_id)
    assert (run.info.run_name, run.info.status, run.data.tags["verdict"]) == (name, "FINISHED", "good")
    assert run.info.end_time - run.info.start_time == 2000
    assert run.data.params == {"seed": "3", "feeds": "[1, 4]", "data": "lab ü"}
    assert run.data.metrics == {
        "zeta_r_db": 50.5,
        "seconds": 2,
        "γ _dB_": 1,
        "history/seconds": 9,
        "train_loss": 1 / 700,
    }
    assert sorted(point.step for point in client.get_metric_history(logged.run_id, "train_loss")) == list(range(700))
    assert run.info.artifact_uri.startswith(settings.home().as_uri())
    assert [entry.path for entry in client.list_artifacts(logged.run_id, "tables")] == ["tables/a.csv"]
    children = client.search_runs([run.info.experiment_id], f"tags.mlflow.parentRunId = '{logged.run_id}'")
    assert sorted(child.info.status for child in children) == ["FAILED", "FINISHED"]


def test_a_notebooks_own_run_is_left_alone(client, name, monkeypatch):
    import mlflow

    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri())
    experiment = client.create_experiment(name)
    with mlflow.start_run(experiment_id=experiment) as mine:
        logged = log(Record("fit", metrics={"z": 1}))
        assert mlflow.active_run().info.run_id == mine.info.run_id != logged.run_id
    assert client.get_run(mine.info.run_id).data.metrics == {}
    assert "mlflow.parentRunId" not in client.get_run(logged.run_id).data.tags


@pytest.mark.parametrize(
    ("record", "cause"),
    [(Record("fit", artifacts=["gone.txt"]), "gone.txt"), (Record("fit", model="gone.npz"), "gone.npz")],
)
def test_log_never_raises(record, cause, capfd):
    assert log(record) == Logged(None, None)
    assert cause in capfd.readouterr().err


def test_two_commands_make_one_store_together(tmp_path):
    """The folder's name has every character that a URI treats specially."""
    script = "import sys; from dmacal.jobs.tracking.records import Record, log\n"
    script += "print(log(Record('a')).run_id, 'mlflow' in sys.modules)"
    (tmp_path / "work").mkdir()
    home = tmp_path / "50%20 ü?#"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DMACAL_HOME", f"../{home.name}")
        options = {"cwd": tmp_path / "work", "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        commands = [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(2)]
    printed = [command.communicate()[0].split() for command in commands]
    assert [" ".join(words[1:]) for words in printed] == ["False"] * 2
    stored = sqlite3.connect(home / "mlflow.db").execute("SELECT run_uuid FROM runs").fetchall()
    assert sorted(run for (run,) in stored) == sorted(words[0] for words in printed)
    assert sorted(tmp_path.iterdir()) == [home, tmp_path / "work"]
    assert not list((tmp_path / "work").iterdir())


def test_a_relative_store_is_made_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///runs/my.db?timeout=9")
    assert tracking_uri() == f"sqlite:///{tmp_path}/runs/my.db?timeout=9"


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("https://ada:p%40ss@127.0.0.1:1/x", "https://ada:***@127.0.0.1:1/x"),
        ("https://ada:p@s:s/w@127.0.0.1", "https://ada:***@127.0.0.1"),
        ("postgresql://mlflow:mlflow@127.0.0.1/mlflow", "postgresql://mlflow:***@127.0.0.1/mlflow"),
        ("postgresql://127.0.0.1/db?password=abc&user=b", "postgresql://127.0.0.1/db?password=***&user=b"),
        ("http://127.0.0.1:5000", "http://127.0.0.1:5000"),
    ],
)
def test_passwords_are_masked(uri, shown, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert settings.store_name() == shown


@contextmanager
def bad_server(kind):
    """A port that refuses, that accepts and says nothing, or that drips an answer for ever."""
    listener, done = socket.socket(), threading.Event()
    listener.bind(("127.0.0.1", 0))

    def drip():
        with suppress(OSError), listener.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 99999\r\n\r\n")
            while not done.wait(0.1):
                connection.sendall(b" ")

    if kind != "refusing":
        listener.listen()
    if kind == "dripping":
        threading.Thread(target=drip, daemon=True).start()
    with listener:
        yield listener.getsockname()[1]
        done.set()


@pytest.mark.parametrize("kind", ["silent", "dripping"])
def test_an_unreachable_server_costs_one_warning_and_no_record(kind, capfd, monkeypatch):
    with bad_server(kind) as port:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ada:hunter2@127.0.0.1:{port}")
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
        assert [log(Record("fit")), log(Record("score"))] == [Logged(None, None)] * 2
    out, err = capfd.readouterr()
    assert (out, err.count("Warning")) == ("", 1)
    assert f"http://ada:***@127.0.0.1:{port}: no answer" in err
    assert "dmacal sync" in err
    assert len(backlog.waiting()) == 2
    assert "hunter2" not in err + "".join((kept / "record.json").read_text() for kept in backlog.waiting())


def test_a_dead_worker_is_replaced(register):
    worker = link.start()
    worker.process.kill()
    worker.process.wait()
    assert fetch_model(register().model_uri).elements == 14


def test_the_default_wait_is_within_ten_seconds():
    environment = link._environment()
    attempts = 1 + int(environment["MLFLOW_HTTP_REQUEST_MAX_RETRIES"])
    assert attempts * int(environment["MLFLOW_HTTP_REQUEST_TIMEOUT"]) <= 6  # the rest is for loading MLflow


def test_sync_logs_a_kept_record_once_from_its_copies(client, dmacal, name, model_file, tmp_path):
    note, model = tmp_path / "note.txt", model_file()
    note.write_text("as it was")
    with bad_server("refusing") as port, pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
        record = Record(name, artifacts=[note], children=[Record(f"{name}-cell")], model=model, model_name=name)
        assert log(record) == Logged(None, None)
        early = dmacal("sync")
    assert (early.status, len(backlog.waiting())) == (1, 1)
    assert "Connection refused" in early.err
    note.write_text("changed since")
    model.unlink()
    (kept,) = backlog.waiting()
    shutil.copytree(kept, tmp_path / "copy")
    (logged,) = dmacal("sync", "--json").json["logged"]
    assert logged["model_uri"] == f"models:/{name}/1"
    assert Path(client.download_artifacts(logged["run_id"], "note.txt", str(tmp_path))).read_text() == "as it was"
    assert dmacal("sync", "--json").json["logged"] == []
    shutil.copytree(tmp_path / "copy", kept)  # as if sync had been killed before it removed the folder
    assert dmacal("sync", "--json").json["logged"] == [logged]
    assert [len(runs_named(client, name)), len(runs_named(client, f"{name}-cell")), len(list_models(name))] == [1, 1, 1]


def test_the_stored_format_opens_and_a_bad_record_holds_up_no_other(client, dmacal):
    shutil.copytree(SAMPLE, backlog.folder() / "2")
    (backlog.folder() / "1").mkdir()
    (backlog.folder() / "1" / "record.json").write_text('{"format": "dma')
    assert log(Record("fit", metrics={"../outside": 1})).run_id is None
    backlog.waiting()[1].rename(backlog.folder() / "0")
    outcome = dmacal("sync")
    assert outcome.status == 2
    assert f"{backlog.folder() / '1'} was not logged: it is damaged" in outcome.err
    assert f"{backlog.folder() / '0'} was not logged: it refuses" in outcome.err
    (run,) = runs_named(client, "sample-v1")
    assert run.data.metrics["zeta_r_db"] == 54.5
    assert run.info.start_time == json.loads((SAMPLE / "record.json").read_text())["time_ms"]
    assert [entry.path for entry in client.list_artifacts(run.info.run_id)] == ["note.txt"]


def test_ctrl_c_while_logging_keeps_the_record(monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(link, "call", interrupted)
    with pytest.raises(KeyboardInterrupt):
        log(Record("fit"))
    assert len(backlog.waiting()) == 1


def family_of(client, name):
    (parent,) = runs_named(client, name)
    children = client.search_runs([parent.info.experiment_id], f"tags.mlflow.parentRunId = '{parent.info.run_id}'")
    return parent, sorted(child.info.run_name for child in children)


@pytest.mark.parametrize("missed", [(), ("check",), ("fit", "whole"), ("check", "fit", "whole")])
def test_a_job_of_several_is_one_parent_run_whichever_records_wait_for_sync(missed, client, dmacal, name, monkeypatch):
    def send(which, how, record):
        with monkeypatch.context() as patch:
            if which in missed:
                patch.setattr(link, "call", mock.Mock(side_effect=OSError("away")))
            how(record)

    with records.parent_run(name) as whole:
        send("check", log, Record("check"))
        send("fit", log, Record("fit"))
        send("whole", whole.log, Record(name, metrics={"sweeps": 7}))
    log(Record("later"))
    assert len(dmacal("sync", "--json").json["logged"]) == len(missed)
    parent, children = family_of(client, name)
    assert (parent.info.status, parent.data.metrics, children) == ("FINISHED", {"sweeps": 7}, ["check", "fit"])
    assert parent.info.start_time == whole.began_ms


def test_a_parent_run_that_stops_early_is_failed_or_absent(client, name):
    def job(*children):
        with records.parent_run(name):
            for child in children:
                log(Record(child))
            raise OSError("the stage stuck")

    for children in ([], ["check"]):
        with pytest.raises(OSError, match="stuck"):
            job(*children)
    parent, children = family_of(client, name)
    assert (parent.info.status, parent.data.tags["error"], children) == ("FAILED", "the stage stuck", ["check"])


def test_the_run_of_a_killed_command_is_marked_by_the_next_and_a_living_one_is_not(client, name):
    script = (
        "import sys; from dmacal.jobs.tracking.records import *\n"
        "with parent_run(sys.argv[1]): log(Record('check')); print(flush=True); input()"
    )
    with records.parent_run(f"{name}-living"):
        log(Record("check"))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", script, name], **pipes) as command:
            command.stdout.readline()
            command.kill()
        assert family_of(client, name)[0].info.status == "RUNNING"
        link.stop()  # as at the end of a command
        log(Record("next"))
        assert [family_of(client, one)[0].info.status for one in (name, f"{name}-living")] == ["KILLED", "RUNNING"]
