"""The entry point: loads the commands, and turns errors into a message and an exit status."""

import json
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module

from dmacal.core.errors import DmacalError, InputError
from dmacal.jobs.cli import commands
from dmacal.jobs.cli.app import app

for module in pkgutil.iter_modules(commands.__path__):
    import_module(f"{commands.__name__}.{module.name}")


@app.callback()
def _root() -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        app(words, prog_name="dmacal")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except (DmacalError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        if "--json" in words:
            print(json.dumps({"error": str(error)}))
        return 2 if isinstance(error, InputError) else 1
    return 0
