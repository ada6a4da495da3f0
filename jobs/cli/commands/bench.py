"""The commands that use a bench, or stand in for one."""

import re
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from dmacal import jobs
from dmacal.core.base.errors import InputError
from dmacal.jobs.cli.options import (
    Address,
    BenchName,
    Force,
    Json,
    PlanName,
    Random,
    RigFile,
    Scans,
    Seed,
    SetAside,
    Tests,
    Until,
    numbers,
)
from dmacal.jobs.cli.printing import show, target_text

if TYPE_CHECKING:
    from dmacal.jobs.bench.doctor import Diagnosis

_CAVITY, _SOLVER, _BENCH = "A chaotic cavity", "Or a field solver's network", "The bench"


def init(
    out: Annotated[str, typer.Option(help="The file to write.")] = "rig.toml",
    bench: Annotated[
        str,
        typer.Option(
            help="reference (a port for every feed), switched (two ports and a switch), cables (two ports, moved by "
            "hand), surface (transmission only), power (a level meter) or turntable (a rotary stage)."
        ),
    ] = "reference",
    force: Force = False,
) -> None:
    """Write a commented rig file, to describe your bench in."""
    print(f"Wrote {jobs.init(out, bench=bench, force=force)}. Edit it, then try it with `dmacal doctor`.")


def simulate(
    out: Annotated[str | None, typer.Option(help="Write the rig file here too.")] = None,
    bench: BenchName = None,
    feeds: Annotated[int | None, typer.Option(help="Default: 7.", rich_help_panel=_CAVITY)] = None,
    elements: Annotated[int | None, typer.Option(help="Default: 96.", rich_help_panel=_CAVITY)] = None,
    states: Annotated[int | None, typer.Option(help="Of each element. Default: 2.", rich_help_panel=_CAVITY)] = None,
    grid: Annotated[
        str | None, typer.Option(help="COLUMNSxROWS, or none for R only. Default: 11x11.", rich_help_panel=_CAVITY)
    ] = None,
    touchstone: Annotated[str | None, typer.Option(help="A many-port file.", rich_help_panel=_SOLVER)] = None,
    feed_ports: Annotated[str | None, typer.Option(help="Such as 1,2.", rich_help_panel=_SOLVER)] = None,
    probe_ports: Annotated[
        str | None, typer.Option(help="Fixed receivers. All other ports are elements.", rich_help_panel=_SOLVER)
    ] = None,
    loads: Annotated[
        str | None,
        typer.Option(help="Each state's reflection coefficient, such as 0.9,-0.8+0.1j.", rich_help_panel=_SOLVER),
    ] = None,
    frequency_hz: Annotated[
        str | None,
        typer.Option(help="19e9, or a list with commas, or START:STOP:POINTS. Default: 19e9, or the file's."),
    ] = None,
    snr_r_db: Annotated[float, typer.Option(help="R over its noise; inf for none.", rich_help_panel=_BENCH)] = 54.8,
    snr_t_db: Annotated[float, typer.Option(help="The same for T.", rich_help_panel=_BENCH)] = 50.0,
    drift_deg_per_hour: Annotated[float, typer.Option(help="Of each cable's phase.", rich_help_panel=_BENCH)] = 0.0,
    analyser: Annotated[
        str, typer.Option(help="keysight, rohde-schwarz, ena, copper-mountain or librevna.", rich_help_panel=_BENCH)
    ] = "keysight",
    stage: Annotated[
        str, typer.Option(help="grbl, newport, zaber, or none for fixed receivers.", rich_help_panel=_BENCH)
    ] = "grbl",
    real_time: Annotated[
        bool, typer.Option("--real-time", help="Take as long as instruments do.", rich_help_panel=_BENCH)
    ] = False,
    seed: Seed = 0,
    force: Force = False,
) -> None:
    """Serve a simulated bench on loopback until Ctrl-C, and print a rig file for it."""
    from dmacal.jobs.base.console import say
    from dmacal.jobs.base.signals import unwinding

    if touchstone and any(value is not None for value in (feeds, elements, states, grid)):
        raise InputError("With --touchstone, the file gives the antenna's size. Use --feed-ports and --probe-ports.")
    serving = jobs.simulate(
        out=out,
        bench=bench or "reference",
        feeds=7 if feeds is None else feeds,
        elements=96 if elements is None else elements,
        states=2 if states is None else states,
        grid=_grid(grid or "11x11"),
        frequency_hz=_frequencies(frequency_hz) if frequency_hz else None,
        snr_r_db=snr_r_db,
        snr_t_db=snr_t_db,
        drift_deg_per_hour=drift_deg_per_hour,
        touchstone=touchstone,
        feed_ports=numbers(feed_ports, "--feed-ports"),
        probe_ports=numbers(probe_ports, "--probe-ports"),
        loads=_loads(loads) if loads else (),
        analyser=analyser,
        stage=None if stage == "none" else stage,
        real_time=real_time,
        seed=seed,
        force=force,
    )
    with serving as served, suppress(KeyboardInterrupt, SystemExit), unwinding():
        print(served.text, end="", flush=True)
        say(f"Serving a simulated bench for {served.rig or 'that rig file'}. Ctrl-C ends it.")
        _wait_for_ever()


def _wait_for_ever() -> None:
    while True:
        time.sleep(0.2)  # short, since a signal may land on another thread and not wake this one


def _grid(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+) ?[x×,] ?(\d+)", "0x0" if text in ("none", "0") else text.lower())
    if not match:
        raise InputError(f"--grid is {text!r}; give columns and rows, such as 11x11, or none.")
    return int(match[1]), int(match[2])


def _frequencies(text: str) -> list[float]:
    with suppress(ValueError):
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        start, stop, points = text.split(":")
        if 2 <= (count := int(points)) <= 100_000:
            return [float(start) + (float(stop) - float(start)) * index / (count - 1) for index in range(count)]
    raise InputError(f"--frequency-hz is {text!r}; give 19e9, or 18e9,19e9,20e9, or START:STOP:POINTS.")


def _loads(text: str) -> list[complex]:
    try:
        return [complex(part.replace(" ", "").replace("i", "j")) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--loads is {text!r}; give a complex number for each state, such as 0.9,-0.8+0.1j.") from None


def doctor(
    rig: Annotated[str, typer.Argument(metavar="RIG", help="A rig file.")],
    plan: PlanName = "fast",
    random: Random = None,
    scans: Scans = None,
    tests: Tests = None,
    no_move: Annotated[bool, typer.Option("--no-move", help="Neither home nor move the stage.")] = False,
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Try every instrument, and estimate how long the plan takes. Homes and moves the stage."""
    found = jobs.doctor(rig, plan=plan, random=random, scans=scans, tests=tests, move=not no_move, address=address)
    show(found, _describe(found), as_json=as_json)
    if not found.ok:
        raise typer.Exit(1)


def _describe(found: "Diagnosis") -> str:
    rows = [(one.kind, "FAILED" if one.problem else f"{one.identity} ({one.driver})") for one in found.instruments]
    if found.correction is not None:
        rows.append(("ports", ", ".join(map(str, found.ports)) + f" of {found.port_count}" * bool(found.port_count)))
        rows.append(("correction", "on" if found.correction else "OFF"))
        rows.append(("matrix order", "agrees with single traces"))
    elif any(one.kind == "analyser" and not one.problem for one in found.instruments):
        rows.append(("correction", "unknown"))
    if found.paths > 1:
        agreeing = "" if found.path_agreement_db is None else f", which agree to {found.path_agreement_db:.1f} dB"
        by_hand = f"; a person is asked {found.by_hand} times, and only the first setting was tried"
        rows.append(("paths", f"{found.paths}{agreeing}{by_hand * bool(found.by_hand)}"))
    if found.noise is not None:
        blocks = {name: snr for name, snr in (("R", found.snr_r_db), ("T", found.snr_t_db)) if snr is not None}
        block = next(iter(blocks))
        above = ", and ".join(f"{name} varies {snr:.1f} dB above its noise" for name, snr in blocks.items())
        toggles = f"{found.toggles_tried} tried; the median changes {block} {found.toggle_db:.1f} dB above noise"
        rows.append(("toggles", toggles))
        rows.append(("noise", f"{found.noise:.2g} in {block}; {above}"))
    if found.sweep_s is not None:
        moving = "" if found.move_s is None else f", {found.move_s:.2f} s a move"
        moving += "" if found.switch_s is None else f", {found.switch_s:.2f} s a change of path"
        rows.append(("speed", f"{1e3 * found.sweep_s:.1f} ms a sweep{moving}"))
    lasting = "" if found.duration_s is None else f", about {_duration(found.duration_s)}"
    lasting += " and the person's time" * bool(lasting and found.by_hand)
    rows.append((f"plan {found.plan}", f"{found.sweeps} sweeps{lasting}"))
    lines = [f"{name:<14}{text}" for name, text in rows]
    lines += [f"Warning: {text}" for text in found.warnings] + [f"Problem: {text}" for text in found.problems]
    bench = "The simulated bench" if found.simulated else "The bench"
    return "\n".join([*lines, f"{bench} is {'ready' if found.ok else 'not ready'}."])


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def acquire(
    out: Annotated[str, typer.Option(help="The measurement folder.")],
    rig: RigFile = None,
    bench: BenchName = None,
    plan: PlanName = "fast",
    random: Random = None,
    scans: Scans = None,
    tests: Tests = None,
    until: Until = None,
    configs: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="In place of a plan, your own configurations: a table, or an .npz."),
    ] = None,
    seed: Seed = 0,
    address: Address = None,
    force: SetAside = False,
    as_json: Json = False,
) -> None:
    """Measure a plan, or your own configurations, into a folder. Run again, it resumes."""
    done = jobs.acquire(
        rig,
        out=out,
        bench=bench,
        plan=plan,
        random=random,
        scans=scans,
        tests=tests,
        until=until,
        configs=configs,
        seed=seed,
        address=address,
        force=force,
    )
    text = f"{done.folder} holds all {done.sweeps} {'simulated ' * done.simulated}sweeps of the {done.plan} plan"
    text += f"; {done.measured} measured now, in {_duration(done.seconds)}." if done.measured else " already."
    if done.faults:
        text += f"\nRecovered from {done.faults} fault(s)."
    if done.stability_db is not None:
        text += f"\nStability: {done.stability_db:.1f} dB at worst."
    if done.until:
        text += f"\n{target_text(done.until)}"
    show(done, text, as_json=as_json)
    if until is not None and done.until and done.until.reason:
        raise typer.Exit(1)
