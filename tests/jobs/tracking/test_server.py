"""infra/mlflow/serve.sh, on a real and throw-away PostgreSQL."""

import os
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import psutil
import pytest
import requests

from dmacal.jobs.calibrate.promote import promote
from dmacal.jobs.tracking.mlflow_io import backlog
from dmacal.jobs.tracking.models import fetch_model, list_models, rollback
from dmacal.jobs.tracking.records import Logged, Record, log
from dmacal.jobs.tracking.sync import sync

SCRIPT = Path(__file__).parents[3] / "infra" / "mlflow" / "serve.sh"


@pytest.fixture(scope="module")
def database(free_port):
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    programs, port = Path(found).resolve().parent, free_port()
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        options = {"cwd": folder, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            options["user"] = "postgres"
            shutil.chown(folder, "postgres")
        Path(folder, "password").write_text("secret")
        Path(folder, "password").chmod(0o644)
        initdb = "-D data -U mlflow --pwfile password -A scram-sha-256 -E UTF8 --no-locale --no-sync"
        subprocess.run([programs / "initdb", *initdb.split()], check=True, **options)
        postgres = f"-D data -h 127.0.0.1 -p {port} -k {folder} -F"
        with subprocess.Popen([programs / "postgres", *postgres.split()], **options) as process:
            try:
                while subprocess.run([programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]).returncode:
                    assert process.poll() is None
                    time.sleep(0.1)
                yield f"postgresql://mlflow:secret@127.0.0.1:{port}/postgres"
            finally:
                process.send_signal(3)  # immediate shutdown


@pytest.fixture(scope="module")
def server(database, http_server, tmp_path_factory):
    home = tmp_path_factory.mktemp("shared registry")
    with (
        http_server([SCRIPT, home / "on the server", "--workers", 1], MLFLOW_BACKEND_STORE_URI=database) as running,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("DMACAL_HOME", str(home))
        patch.setenv("MLFLOW_TRACKING_URI", running[0].replace("//", "//ada:hunter2@"))
        patch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "120")  # a busy machine is not a dead server
        yield *running, home


def query(database, sql, *values):
    import psycopg2

    with psycopg2.connect(database) as connection, connection.cursor() as cursor:
        cursor.execute(sql, values)
        return cursor.fetchall()


def test_the_registry_works_through_the_server(server, database, register, name):
    _, _, home = server
    for version in (1, 2):
        assert register(zeta_r_db=50 + version).model_uri == f"models:/{name}/{version}"
        promote(name, version)
    rollback(name)
    assert fetch_model(f"models:/{name}@champion").info["zeta_r_db"] == 51
    assert query(database, "SELECT alias, version FROM registered_model_aliases WHERE name = %s", name) == [
        ("champion", 1)
    ]
    assert len(list((home / "on the server").rglob("model.npz"))) == 2
    assert not (home / "mlflow.db").exists()
    stored = query(database, "SELECT source FROM model_versions UNION SELECT value FROM tags")
    assert "hunter2" not in str(stored) + "".join(file.read_text() for file in home.rglob("MLmodel"))


def test_the_server_stays_on_loopback_and_hides_its_password(server):
    family = [psutil.Process(server[1].pid), *psutil.Process(server[1].pid).children(recursive=True)]
    listening = {link.laddr.ip for process in family for link in process.net_connections() if link.status == "LISTEN"}
    assert listening == {"127.0.0.1"}
    assert not any("secret" in " ".join(process.cmdline()) for process in family)


@pytest.fixture(scope="module")
def relay(server):
    """A way to the server that, for a request with a word of `fatal` in it, passes it on and drops the answer."""
    url, fatal = server[0], []

    class Relay(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            headers = {"Content-Type": self.headers.get("Content-Type")}
            answer = requests.request(self.command, url + self.path, data=body, headers=headers, timeout=120)
            with suppress(OSError):
                if any(word in self.path + body.decode("latin-1") for word in fatal):
                    self.connection.shutdown(socket.SHUT_RDWR)
                self.send_response_only(answer.status_code)
                self.end_headers()
                self.wfile.write(answer.content)

        do_GET = do_POST = do_PUT = relay

    with HTTPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{relay.server_port}", fatal
        relay.shutdown()


@pytest.mark.parametrize("fatal", ["second_cell_metric", "model-versions/create"])
def test_a_server_that_dies_midway_leaves_nothing_doubled(fatal, relay, database, model_file, name, capfd, monkeypatch):
    cells = [Record(name, metrics={f"{which}_cell_metric": 1}) for which in ("first", "second", "third")]
    history = [{"step": step, "loss": 1.0} for step in range(3)]
    url, dies_at = relay
    monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
    dies_at.append(fatal)
    assert log(Record(name, history=history, children=cells, model=model_file(), model_name=name)) == Logged(None, None)
    dies_at.clear()
    assert "the connection was dropped" in capfd.readouterr().err
    assert ("RUNNING",) in query(database, "SELECT status FROM runs WHERE name = %s", name)
    assert [logged.model_uri for logged in sync().logged] == [f"models:/{name}/1"]
    assert query(database, "SELECT status FROM runs WHERE name = %s", name) == [("FINISHED",)] * 4
    assert query(database, "SELECT count(*) FROM metrics JOIN runs USING (run_uuid) WHERE name = %s", name) == [(6,)]
    assert (len(list_models(name)), backlog.waiting()) == (1, [])


def test_a_database_can_be_the_store_itself(server, database, register, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", database.replace("postgresql:", "postgresql+psycopg2:"))
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "direct")
    assert fetch_model(register().model_uri).elements == 14
    assert list((server[2] / "artifacts").rglob("model.npz"))


@pytest.mark.parametrize(("arguments", "cause"), [([], "Name the folder"), (["out"], "Set MLFLOW_BACKEND_STORE_URI")])
def test_the_script_refuses_an_incomplete_set_up(arguments, cause, tmp_path):
    environment = {"PATH": os.environ["PATH"]}
    done = subprocess.run([SCRIPT, *arguments], env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert cause in done.stderr
