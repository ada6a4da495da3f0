"""The entry point: lists the commands, and turns errors into a message and an exit status."""

import atexit
import gc
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any

import typer

from dmacal.core.base.errors import DmacalError, InputError
from dmacal.jobs.base.signals import unwinding
from dmacal.jobs.cli.commands import (
    ablation,
    beams,
    bench,
    calibrate,
    check,
    compare,
    files,
    report,
    run,
    sensing,
    setup,
    status,
    tracking,
)
from dmacal.jobs.cli.encoding import spelling_out

# By panel, in the order of --help.
_COMMANDS: dict[str, dict[str, Any]] = {
    "Start here": {"run": run.run, "status": status.status},
    "Measure": {"init": bench.init, "simulate": bench.simulate, "doctor": bench.doctor, "acquire": bench.acquire},
    "Calibrate": {
        "check": check.check,
        "fit": calibrate.fit,
        "refresh": calibrate.refresh,
        "score": calibrate.score,
        "compare": compare.compare,
        "ablate": ablation.ablate,
        "report": report.report_command,
    },
    "Use a model": {
        "predict": calibrate.predict,
        "beamform": beams.beamform,
        "pattern": beams.pattern,
        "apply": beams.apply,
        "experiment": beams.experiment,
        "terminate": calibrate.terminate,
    },
    "Sense": {"sequence": sensing.sequence, "image": sensing.image, "locate": sensing.locate},
    "Files": {"import": files.import_, "export": files.export},
    "Records": {"ui": tracking.ui_command, "sync": tracking.sync_command},
    "Set up": {"firmware": setup.firmware, "node": setup.node},
}
_PASSES_OPTIONS_ON = {"node": {"allow_extra_args": True, "ignore_unknown_options": True}}
_STOPPED_BY = {129: "SIGHUP", 130: "Ctrl-C", 143: "SIGTERM"}


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"dmacal {version('dmacal')}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Calibrate a programmable antenna: measure it, fit a multiport-network model, predict and focus."""


def _application() -> typer.Typer:
    top = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for panel, commands in _COMMANDS.items():
        for name, command in commands.items():
            top.command(name, rich_help_panel=panel, context_settings=_PASSES_OPTIONS_ON.get(name))(command)
    models = typer.Typer(help="List the registered models, and choose the champion.", no_args_is_help=True)
    models.command("list")(tracking.list_command)
    models.command("promote")(tracking.promote_command)
    models.command("rollback")(tracking.rollback_command)
    top.add_typer(models, name="models", rich_help_panel="Use a model")
    return top


app = _application()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if arguments is None:  # the process is ours
        # Loading libraries and drawing make many objects and little garbage, and at the end none needs collecting.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    with spelling_out():
        return _run(words)


def _run(words: list[str]) -> int:
    try:
        with unwinding():
            app(words, prog_name="dmacal")
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        if status in _STOPPED_BY:
            with suppress(OSError):  # after SIGHUP there is no terminal
                print(f"Stopped by {_STOPPED_BY[status]}.", file=sys.stderr)
        return status
    except (DmacalError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        if "--json" in words:
            print(json.dumps({"error": str(error)}))
        return 2 if isinstance(error, InputError) else 1
    return 0
