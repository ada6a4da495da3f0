#!/usr/bin/env bash
# An MLflow server on PostgreSQL, for several benches that share one registry. docs/registry.md has the set-up.
#
#   MLFLOW_BACKEND_STORE_URI=postgresql://mlflow:PASSWORD@127.0.0.1/mlflow serve.sh ARTIFACT_FOLDER [mlflow server options]
#
# The database's URI comes from the environment, so that its password shows in no process list.
set -euo pipefail

refuse() {
    echo "Error: $1" >&2
    exit 2
}

[[ $# -ge 1 && $1 != -* ]] || refuse "Name the folder for artifacts: $0 ARTIFACT_FOLDER [mlflow server options]"
[[ ${MLFLOW_BACKEND_STORE_URI:-} == postgresql* ]] ||
    refuse "Set MLFLOW_BACKEND_STORE_URI to the database: postgresql://USER:PASSWORD@HOST/DATABASE"
command -v mlflow >/dev/null || refuse "mlflow is not on PATH. Activate the environment that has dmacal's postgres extra."
mkdir -p -- "$1"
artifacts=$(cd -- "$1" && pwd)
shift

# SQLAlchemy 2.1 takes a bare postgresql:// to mean psycopg 3, and the postgres extra installs psycopg2.
export MLFLOW_BACKEND_STORE_URI=${MLFLOW_BACKEND_STORE_URI/#postgresql:/postgresql+psycopg2:}
export MLFLOW_DISABLE_TELEMETRY=true DO_NOT_TRACK=true MLFLOW_MODEL_CATALOG_URI=
export MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false # several idle processes, for features that dmacal does not use

# A later option wins, so the caller's --host, --port or --workers replace these.
exec mlflow server --host 127.0.0.1 --port 5000 --workers 2 --artifacts-destination "$artifacts" "$@"
