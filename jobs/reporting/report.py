"""The `report` job: one self-contained HTML page about a calibration."""

import base64
import hashlib
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from dmacal.core.base.files import PathLike, atomic_write
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.prepare import prepare
from dmacal.core.formats.outputs import output_path
from dmacal.core.model.model import Model
from dmacal.jobs.base.console import progress_bar, warn
from dmacal.jobs.base.run_folder import REPORT
from dmacal.jobs.figures.drawing import house_style, render
from dmacal.jobs.files.loading import load_data
from dmacal.jobs.reporting import provenance, summary
from dmacal.jobs.reporting.sections import SECTIONS, SETTLED_BY_THE_DATA, sections
from dmacal.jobs.reporting.sources import Sources, gather
from dmacal.jobs.tracking import records

_RUN_FILES = ("*.npz", "*.json", "*.arrows", "*.parquet", "ablation/*.parquet")
# The SVG links take their address from the picture, so that the page need not hold each picture twice.
_SCRIPT = 'for (const a of document.querySelectorAll("a.svg")) a.href = a.closest("figure").querySelector("img").src'

Drawn = dict[str, dict[str, Any]]  # what the page's template takes of each section, by its name


@dataclass(frozen=True, repr=False)
class Report:
    """The accuracies are the ones that the page leads with."""

    report: Path
    figures: list[Path]
    verdict: str | None
    zeta_r_db: float | None
    zeta_t_db: float | None
    simulated: bool
    left_out: dict[str, str]  # section: why
    resolved: str | None  # the registered version, if the model was named by a URI
    run_id: str | None

    def __repr__(self) -> str:
        zetas = [
            f"ζ_{name} {db:.1f} dB" for name, db in (("R", self.zeta_r_db), ("T", self.zeta_t_db)) if db is not None
        ]
        return f"<Report: {', '.join([str(self.report), f'verdict {self.verdict}', *zetas])}>"


def report(
    folder: PathLike,
    *,
    model: PathLike | Model | None = None,
    data: PathLike | Measurements | None = None,
    test: PathLike | Measurements | None = None,
    out: PathLike | None = None,
    figures: PathLike | None = None,
    frequency_hz: float | None = None,
    track: bool = True,
    force: bool = False,
) -> Report:
    """Write the page for a run's folder, a study's folder, or measurements (a folder or a file) and their model.

    `model` and `data` take the place of the folder's own, and `test` of its test rows. `figures` is a folder that gets
    every figure as PDF and SVG. A broadband model is drawn at `frequency_hz`, by default the middle one.
    """
    path = Path(folder)
    page = Path(out or (path.with_name(f"{path.stem}-report.html") if path.is_file() else path / REPORT))
    inputs = [path, model, data, test, *(file for pattern in _RUN_FILES for file in path.glob(pattern))]
    output_path(page, force=force or _is_ours(page), inputs=inputs)
    files = {(name, kind): Path(figures, f"{name}.{kind}") for name in SECTIONS for kind in ("pdf", "svg") if figures}
    for file in files.values():
        output_path(file, force=force, inputs=inputs)
    if track:
        records.prepare()
    sources = gather(path, model, data, test, frequency_hz)
    return _publish(sources, _draw(sources, SECTIONS, for_print=bool(files)), path, page, files, track=track)


def draw_data(folder: Path) -> Drawn:
    """The sections of a run's page that need no model, for `report_run`."""
    return _draw(Sources("", prepared=prepare(load_data(folder))), SETTLED_BY_THE_DATA, for_print=False)


def draw_sections(folder: Path, names: Collection[str]) -> Drawn:
    """Some sections of a run's page, for `report_run`."""
    return _draw(gather(folder, None, None, None, None), names, for_print=False)


def report_run(folder: Path, elsewhere: Mapping[tuple[str, ...], Callable[[], Drawn]], *, track: bool) -> Report:
    """`report` on a run's folder. `elsewhere` has the sections that another process draws, and a wait for each lot."""
    sources = gather(folder, None, None, None, None)
    drawn = _draw(sources, set(SECTIONS).difference(*elsewhere), for_print=False)
    for wait in elsewhere.values():
        drawn |= wait()
    return _publish(sources, drawn, folder, folder / REPORT, {}, track=track)


def _publish(
    sources: Sources, by_name: Drawn, path: Path, page: Path, files: dict[tuple[str, str], Path], *, track: bool
) -> Report:
    for fault in sources.faults.values():
        warn(f"The report does without this file: {fault}")

    drawn, saved = [by_name[name] for name in SECTIONS if name in by_name], []
    with atomic_write(page, keep_old=not _is_ours(page)) as stream:
        stream.write(_html(sources, drawn).encode(errors="backslashreplace"))
    for section in drawn:
        for kind, content in section.get("files", {}).items() if files else ():
            saved.append(files[section["name"], kind])
            with atomic_write(saved[-1]) as stream:
                stream.write(content)

    info = sources.model.info if sources.model else {}
    zetas = {f"zeta_{gauge.name.lower()}_db": gauge.zeta_db for gauge in summary.gauges(sources)}
    verdict, resolved = summary.known_verdict(info.get("verdict")), info.get("resolved")
    run_id = None
    if track:
        params = {"folder": path.absolute(), "model": sources.model_name or None, "simulated": sources.simulated}
        params |= {"resolved": resolved, "data_sha256": sources.data.digest() if sources.data else None}
        record = records.Record("report", params, zetas, tags={"verdict": verdict}, artifacts=[page])
        run_id = records.log(record).run_id
    left_out = {section["name"]: section["reason"] for section in drawn if "reason" in section}
    accuracies = zetas.get("zeta_r_db"), zetas.get("zeta_t_db")
    return Report(page, saved, verdict, *accuracies, sources.simulated, left_out, resolved, run_id)


def _is_ours(page: Path) -> bool:
    try:
        with page.open("rb") as file:
            return b'<meta name="generator" content="dmacal ' in file.read(200)
    except OSError:
        return False


def _draw(sources: Sources, names: Collection[str], *, for_print: bool) -> Drawn:
    drawn: Drawn = {}
    with house_style(for_print=for_print), progress_bar("Drawing the report") as progress:
        for name, title, content in sections(sources, names):
            if isinstance(content, str):
                drawn[name] = {"name": name, "title": title, "reason": content}
            else:
                files = render(content.figure, simulated=sources.simulated)
                texts = {
                    "caption": content.caption,
                    "notes": content.notes,
                    "table": content.table,
                    "cautions": content.cautions,
                }
                drawn[name] = {"name": name, "title": title, "files": files} | texts
            progress(list(SECTIONS).index(name) + 1, len(SECTIONS))
    return drawn


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _prose(text: object) -> Markup:
    """A message, escaped, with its `commands` set as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _html(sources: Sources, drawn: list[dict[str, Any]]) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"base64": _base64, "prose": _prose}
    here = resources.files("dmacal.jobs.reporting")
    info = sources.model.info if sources.model else {}
    verdict = summary.known_verdict(info.get("verdict"))
    return environment.from_string((here / "page.html.j2").read_text("utf-8")).render(
        css=(here / "page.css").read_text("utf-8"),
        script=_SCRIPT,
        script_hash=_base64(hashlib.sha256(_SCRIPT.encode()).digest()),
        version=metadata.version("dmacal"),
        made=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        name=sources.name,
        has_model=sources.model is not None,
        simulated=sources.simulated,
        antenna=provenance.antenna(sources),
        verdict=verdict,
        meaning=summary.meaning(sources.model, verdict),
        reasons=summary.recorded(info, "reasons", str),
        form=summary.form(info),
        notes=summary.recorded(info, "notes", str),
        cautions=summary.cautions(sources) + [text for section in drawn for text in section.get("cautions", [])],
        gauges=summary.gauges(sources),
        sections=drawn,
        provenance=provenance.provenance(sources),
    )
