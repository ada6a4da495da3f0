"""A user's own objective, from its name on the command line."""

import runpy
import sys
from importlib import import_module
from pathlib import Path

from dmacal.core.base.errors import InputError
from dmacal.core.beamform.objectives import OwnFunction
from dmacal.core.beamform.request import OBJECTIVES


def load_objective(name: str) -> OwnFunction | str:
    """The function at "package.module:function" or "file.py:function". A built-in objective keeps its name."""
    if name in OBJECTIVES:
        return name
    source, _, attribute = name.rpartition(":")
    if not source or not attribute.isidentifier():
        raise InputError(f"--objective is {name!r}; give focus, rate, package.module:function or file.py:function.")
    script = Path(source if source.endswith(".py") else f"{source}.py")
    folder = str(script.parent.resolve())
    sys.path.append(folder)  # for the modules beside it
    try:
        # A function that is run from its file travels to Ray's workers whole, so they need no copy of that file.
        local = source.endswith(".py") or script.is_file()
        names = runpy.run_path(str(script)) if local else vars(import_module(source))
    except Exception as error:  # loading runs the user's code
        raise InputError(f"Cannot load the objective from {source} ({type(error).__name__}: {error}).") from error
    finally:
        sys.path.remove(folder)
    function: OwnFunction | None = names.get(attribute)
    if not callable(function):
        raise InputError(f"{source} has no function {attribute}. Define {attribute}(r, t) there, or check the name.")
    return function
