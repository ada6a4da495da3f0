"""The rig file: TOML, checked in full before any instrument is opened."""

import difflib
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from dmacal.actors.driver_spec import DriverSpec
from dmacal.actors.rig import VERSION, Rig
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike, require_known_version
from dmacal.core.formats.tables.text import unix_lines, wide_encoding

_MOST_BYTES = 16 << 20
_BACKSLASH = "A backslash in double quotes begins an escape. Write a Windows path in single quotes, or with slashes"


def read_rig(path: PathLike) -> Rig:
    """The rig in a rig file. One error names everything that is wrong with it."""
    file = Path(path)
    try:
        with file.open("rb") as stream:
            content = stream.read(_MOST_BYTES)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name, or write a rig file with `dmacal init`.") from None
    except OSError as error:
        raise InputError(f"Cannot read the rig file {path}: {error.strerror or error}.") from None
    rig = parse_rig(_tables(_decode(content, str(path)), str(path)), str(path))
    rig._file = file.absolute()
    for kind in rig.instruments:
        try:
            driver = DriverSpec.of(rig, kind).make()
            if kind == "stage" and rig.stage and (unit := getattr(driver, "unit", "m")) != rig.stage.unit:
                own = ' A rotary driver of your own needs the attribute unit = "deg".' * (unit == "m")
                raise InputError(
                    f"the driver {rig.stage.driver!r} counts in {unit}, and the travel is in {rig.stage.unit}.{own}"
                )
        except InputError as error:
            raise InputError(f"{path}, [{kind}]: {error}") from None
    return rig


def parse_rig(tables: dict[str, Any], source: str) -> Rig:
    if isinstance(tables.get("version"), int):
        require_known_version(source, "rig", tables["version"], VERSION)
    try:
        return Rig.model_validate(tables)
    except ValidationError as error:
        problems = [_explain(problem) for problem in error.errors()]
        listed = problems[0] if len(problems) == 1 else "".join(f"\n  {problem}" for problem in problems[:12])
        raise InputError(f"{source}: {listed}") from None


def _decode(content: bytes, source: str) -> str:
    # Unlike `read_text`, this guesses no code page: such letters do no harm in comments, but a value that has some
    # goes to an instrument, so `_tables` refuses it.
    text = content.decode(wide_encoding(content) or "utf-8-sig", errors="replace").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Write a rig file with `dmacal init`.")
    return unix_lines(text.replace("\xa0", " "))  # no-break spaces come with text copied from a web page


def _tables(text: str, source: str) -> dict[str, Any]:
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip()[:80] if at else ""
        remedy = "Text goes in straight quotes, and numbers have a decimal point and no unit"
        if re.search(r'"[^"]*\\', line):
            remedy = _BACKSLASH
        raise InputError(
            f"{source} is not valid TOML: {error}{f': {line!r}' if line else ''}. "
            + ("Save the file as UTF-8." if "\ufffd" in line else f"{remedy}; `dmacal init` writes an example.")
        ) from None
    if "\ufffd" in repr(tables):
        raise InputError(f"{source} has a value with letters in an unknown encoding. Save the file as UTF-8.")
    # Such as "D:\new\table.csa", which is valid, and holds a line feed and a tab.
    for path in re.findall(r'^[^#\n]*=\s*("[A-Za-z]:\\[^"\n]*")', text, flags=re.MULTILINE):
        if "\\" in path.replace("\\\\", ""):
            raise InputError(f"{source} has the value {path}. {_BACKSLASH}.")
    return tables


def _explain(problem: Mapping[str, Any]) -> str:
    path = problem["loc"]
    name = "".join(f" entry {part + 1}" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    if problem["type"] == "extra_forbidden":
        known = _keys(path[:-1])
        close = difflib.get_close_matches(str(path[-1]).lower(), known, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"The keys there are {', '.join(known)}."
        return f"{name} is not a known key. {hint}"
    if problem["type"] == "missing":
        return f"{name if len(path) > 1 else f'[{name}]'} is missing. Add it."
    if problem["type"] == "value_error":
        return f"{f'in [{name}], ' if name else ''}{problem['ctx']['error']}."
    if problem["type"] == "model_type":
        return f"{name} must be a table, headed [{name}]."
    return f"{name} is {str(problem['input'])[:60]!r}: {problem['msg'][0].lower()}{problem['msg'][1:]}."


def _keys(path: tuple[Any, ...]) -> list[str]:
    table: type[BaseModel] = Rig
    for part in filter(lambda part: isinstance(part, str), path):
        annotation: Any = table.model_fields[part].annotation
        table = (get_args(annotation) or (annotation,))[0]
    return list(table.model_fields)


def rig_text(tables: Mapping[str, Any], heading: str = "", brackets: int = 1) -> str:
    """Tables of plain JSON values, as TOML."""
    lines, nested = [f"{'[' * brackets}{heading}{']' * brackets}"] if heading else [], []
    for key, value in tables.items():
        name = f"{heading}.{key}".lstrip(".")
        if isinstance(value, dict):
            nested.append(rig_text(value, name))
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            nested += [rig_text(table, name, brackets=2) for table in value]
        elif value is not None:
            lines.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return "\n".join([*lines, "", *nested])
