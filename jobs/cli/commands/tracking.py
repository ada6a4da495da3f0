"""`models list`, `models promote`, `models rollback`, `sync` and `ui`."""

from contextlib import suppress
from typing import Annotated

import typer

from dmacal.jobs.cli.options import Json
from dmacal.jobs.cli.printing import aligned, show

Registered = Annotated[str, typer.Argument(metavar="NAME", help="The registered model.")]


def _decibels(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}"


def list_command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Only this model.")] = None, as_json: Json = False
) -> None:
    """Show each version with its accuracies and verdict."""
    from dmacal.jobs.tracking.mlflow_io.settings import store_name
    from dmacal.jobs.tracking.models import list_models

    versions = list_models(name)
    headings = "name, version, alias, verdict, ζ_R (dB), ζ_T (dB), method, note, form, predicts, registered (UTC)"
    rows = [headings.split(", ")]
    rows += [
        [
            found.name,
            str(found.version),
            ",".join(found.aliases) or "-",
            found.verdict or "-",
            _decibels(found.zeta_r_db),
            _decibels(found.zeta_t_db),
            found.method or "-",
            "simulated" if found.simulated else "-",
            found.form or "-",
            found.predicts or "-",
            found.created[:16].replace("T", " "),
        ]
        for found in versions
    ]
    table = "\n".join(aligned(rows))
    empty = "No model is registered yet. `dmacal fit` and `dmacal run` register theirs."
    text = f"{table if versions else empty}\nStore: {store_name()}"
    show({"store": store_name(), "versions": versions}, text, as_json=as_json)


def promote_command(
    name: Registered,
    version: Annotated[int, typer.Argument(metavar="VERSION", help="As `models list` shows it.")],
    data: Annotated[
        str | None, typer.Option("--data", metavar="DATA", help="Score it and the champion on these measurements.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Promote it even if it is failed or worse.")] = False,
    as_json: Json = False,
) -> None:
    """Make a version the one that models:/NAME@champion means."""
    from dmacal.jobs.calibrate.promote import promote

    result = promote(name, version, data=data, force=force)
    undo = f" `dmacal models rollback` goes back to version {result.replaced}." if result.replaced else ""
    show(result, f"models:/{name}@champion is version {version}.{undo}", as_json=as_json)


def rollback_command(name: Registered, as_json: Json = False) -> None:
    """Undo the last promotion."""
    from dmacal.jobs.tracking.models import rollback

    result = rollback(name)
    show(result, f"models:/{name}@champion is version {result.champion} again.", as_json=as_json)


def sync_command(as_json: Json = False) -> None:
    """Log the records that were kept while MLflow was out of reach."""
    from dmacal.jobs.tracking.sync import sync

    result = sync()
    count = len(result.logged)
    lines = [
        f"Logged {count} record{'s' * (count != 1)} to {result.store}." if count else "Nothing waits to be logged."
    ]
    lines += [f"Registered {logged.model_uri}." for logged in result.logged if logged.model_uri]
    show(result, "\n".join(lines), as_json=as_json)


def ui_command(
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="Default: 5000, or any that is free.")] = None,
    as_json: Json = False,
) -> None:
    """Serve MLflow's pages of your runs and models on this machine, until Ctrl-C."""
    from dmacal.jobs.tracking.ui import ui

    with ui(port=port) as pages:
        where = f"They show {pages.store}. Ctrl-C ends them." if pages.served else "That server has pages of its own."
        show(pages, f"Open {pages.url}\n{where}", as_json=as_json)
        with suppress(KeyboardInterrupt):
            pages.wait()
