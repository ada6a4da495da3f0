"""The suite that every stage passes."""

import time

import numpy as np
import pytest

from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, unconfirmed
from dmacal.actors.simulators.bench import STAGES
from dmacal.actors.simulators.stages.fluidnc import FluidNcServer
from dmacal.actors.simulators.stages.grbl import GrblServer
from dmacal.actors.simulators.stages.newport import NewportServer
from dmacal.actors.simulators.stages.zaber import ZaberServer

every_stage = pytest.mark.parametrize("kind", STAGES.values(), ids=STAGES)


def point(server, x, y):
    """At these fractions of the travel."""
    return tuple(low + part * (high - low) for part, (low, high) in zip((x, y), server.travel, strict=True))


def go(stage, target):
    stage.start_move(*target)
    while not stage.arrived():
        pass


def homed(lab, server, **settings):
    stage = lab.connect(lab.serve(server), **settings)
    stage.home()
    return stage


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (GrblServer, {}),
        (GrblServer, {"stored": {10: 0}}),  # reports work positions
        (GrblServer, {"stored": {13: 1, 23: 1}, "resets_on_open": False}),  # reports inches; x homes downwards
        (GrblServer, {"stored": {23: 3}, "origin_at_switch": True, "boot_s": 0.05}),
        (GrblServer, {"mega": True, "boot_s": 0.1}),
        (FluidNcServer, {}),
        (FluidNcServer, {"mpos_mm": -40.0, "old": True}),
        (NewportServer, {}),
        (NewportServer, {"unit": 3, "queue_length": 1}),
        (NewportServer, {"unit": 4}),
        (ZaberServer, {}),
        (ZaberServer, {"one_device": True, "chatty": True, "moves_unhomed": True}),
    ],
)
def test_it_goes_where_it_is_sent(lab, kind, options):
    server = kind(size=(0.3, 0.2), **options)
    stage = homed(lab, server)
    for x, y in [(0, 0), (1, 1), (1, 1), *np.random.default_rng(0).random((4, 2))]:
        go(stage, point(server, x, y))
        assert not server.moving
        assert server.position == pytest.approx(point(server, x, y), abs=3e-6)
        assert stage.position() == pytest.approx(server.position, abs=3e-6)


def test_coarse_steps_are_allowed_for(lab):
    server = GrblServer(stored={100: 5.0, 101: 5.0})
    go(homed(lab, server), (-0.10009, -0.1))
    assert server.position == pytest.approx((-0.1, -0.1))


@pytest.mark.parametrize(
    ("kind", "options"), [*((k, {}) for k in STAGES.values()), (ZaberServer, {"moves_unhomed": 1})]
)
def test_it_neither_moves_nor_knows_its_place_before_homing(lab, kind, options):
    server = lab.serve(kind(**options))
    stage, start = lab.connect(server), server.position
    with pytest.raises(InstrumentError, match="must be homed"):
        stage.position()
    stage.connect()
    with pytest.raises(InstrumentError, match=r"must be homed|MOTOR NOT ENABLED"):
        stage.start_move(*point(server, 0.4, 0.4))
    assert server.position == start


@every_stage
@pytest.mark.parametrize("y", [-0.001, 1.001, np.nan])
def test_a_target_beyond_the_travel_is_refused_before_anything_is_sent(lab, kind, y):
    server = kind()
    stage = homed(lab, server)
    server.heard.clear()
    with pytest.raises(InstrumentRefusal, match=r"y = .* outside its travel"):
        stage.start_move(*point(server, 0.5, y))
    assert not server.heard
    go(stage, point(server, 0.5, 0.5))


@every_stage
@pytest.mark.parametrize("fault", [None, "garbled", "drop"])
def test_it_stops_midway_even_after_a_fault(lab, kind, fault):
    server = kind(size=(30.0, 30.0))
    stage = homed(lab, server)
    server.real_time, start = True, server.position
    stage.start_move(*point(server, 0.3, 0.3))
    while server.position == start:
        time.sleep(0.001)
    if fault:
        server.inject(fault)
        with pytest.raises(InstrumentError):
            stage.position()
    stage.stop()
    assert not server.moving
    if not fault:
        assert stage.position() == pytest.approx(server.position, abs=3e-6)
        server.real_time = False
        go(stage, point(server, 0.6, 0.6))
        assert server.position == pytest.approx(point(server, 0.6, 0.6), abs=3e-6)


@every_stage
def test_a_move_that_was_stopped_has_not_arrived(lab, kind):
    server = kind(size=(30.0, 30.0))
    stage = homed(lab, server)
    server.real_time = True
    stage.start_move(*point(server, 0.3, 0.3))
    assert not stage.arrived()
    stage.stop()
    with pytest.raises(InstrumentError, match="instead of"):
        stage.arrived()


@every_stage
def test_moves_and_homing_have_a_deadline(lab, kind):
    server = kind(size=(300.0, 300.0))
    stage = homed(lab, server)
    go(stage, point(server, 0.3, 0.3))
    server.real_time, stage._motion_timeout_s = True, 0.01
    with pytest.raises(InstrumentError, match="still moving"):
        go(stage, point(server, 0.9, 0.9))
    stage.connect()
    with pytest.raises(InstrumentError, match="still homing"):
        stage.home()
    stage.stop()
    assert not server.moving


@pytest.mark.parametrize("after", [0, 2])
@pytest.mark.parametrize(("kind", "fault"), [(kind, fault) for kind in STAGES.values() for fault in kind.faults])
def test_every_fault_is_noticed_and_cured_by_starting_again(lab, kind, fault, after):
    server = kind()
    stage = homed(lab, server)

    def work():
        for target in (point(server, 0.2, 0.7), point(server, 0.8, 0.1)):
            go(stage, target)
            assert server.position == pytest.approx(target, abs=3e-6)
        if fault == "homing_fails":
            stage.home()

    through = lab.suffer(server, stage, fault, after, work, stage.home)
    # A dwell's `ok` may rightly take its time, and a stage that knows of a push makes up for it in its next move.
    assert not through or (kind, fault) in [(GrblServer, "late"), (ZaberServer, "pushed")]


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        (kind, fault)
        for kind in STAGES.values()
        for fault in kind.faults
        if fault in ("reset", "alarm", "stall", "pushed")
    ],
)
def test_a_position_that_is_lost_at_rest_is_noticed(lab, kind, fault):
    server = kind()
    stage = homed(lab, server)
    server.inject(fault)
    with pytest.raises(InstrumentError, match=r"homed|restarted|limit switch|stalled|pushed"):
        stage.position()


def test_grbl_without_homing_is_refused(lab):
    with pytest.raises(InstrumentRefusal, match=r"set \$22=1"):
        lab.connect(lab.serve(GrblServer(stored={22: 0})))


def test_grbl_gets_no_settings_and_no_carriage_returns(lab):
    server = GrblServer()
    go(homed(lab, server), (-0.1, -0.1))
    assert not [line for line in server.heard if "=" in line or not line]


def test_grbl_notices_that_the_end_of_homing_was_lost(lab):
    server = lab.serve(GrblServer())
    stage = lab.connect(server)
    server.inject("timeout")
    with lab.impatient(stage), pytest.raises(InstrumentError, match="never confirmed"):
        stage.home()


def test_newport_in_encoder_counts_is_refused(lab):
    with pytest.raises(InstrumentRefusal, match="Set its unit to mm"):
        lab.connect(lab.serve(NewportServer(unit=0)))


def test_grbl_with_hard_limits_is_kept_off_its_switches(lab):
    server = GrblServer(stored={21: 1})
    stage = homed(lab, server)
    with pytest.raises(InstrumentRefusal, match=r"-0\.299 to -0\.001 m"):
        stage.start_move(0.0, -0.1)
    go(stage, (-0.299, -0.001))
    stage._travel = server.travel  # the trap
    with pytest.raises(InstrumentError, match="a limit switch was hit"):
        go(stage, (0.0, -0.1))


@pytest.mark.parametrize("cycle", [0, -1])
def test_fluidnc_without_a_homing_switch_is_refused(lab, cycle):
    with pytest.raises(InstrumentRefusal, match="axes/x is not homed on a switch"):
        lab.connect(lab.serve(FluidNcServer(cycle=cycle)))


def test_fluidnc_is_waited_for_while_it_joins_its_network(lab):
    server = lab.serve(FluidNcServer(boot_s=1.5, mega=True))  # which a byte too soon would hold up for good
    assert "FluidNC" in lab.make("grbl", **server.settings, boot_s=0.7, timeout_s=2.0).connect()


def test_fluidnc_is_not_sent_beyond_its_switch(lab):
    stage = homed(lab, FluidNcServer())
    with pytest.raises(InstrumentRefusal, match=r"0 to 0\.3 m"):
        stage.start_move(-0.1, -0.1)


@pytest.mark.parametrize(("fault", "resets_on_open"), [("garbled", True), ("garbled", False), ("drop", False)])
def test_grbl_comes_to_rest_before_it_is_reset(lab, fault, resets_on_open):
    server = GrblServer(size=(30.0, 30.0), resets_on_open=resets_on_open)
    stage = homed(lab, server)
    server.real_time = True
    stage.start_move(-10.0, -10.0)
    time.sleep(0.1)  # up to speed
    server.inject(fault)
    with pytest.raises(InstrumentError):
        stage.position()
    stage.stop()
    assert (server.moving, server.emergency_stops) == (False, 0)


@pytest.mark.parametrize("factor", [0.5, 1.25])
def test_a_zabers_microstep_is_checked_against_its_length(lab, factor):
    server = lab.serve(ZaberServer(size=(0.2032, 0.2032)))
    right = server.settings["microstep_m"]
    assert not unconfirmed(lab.connect(server, length_m=0.2))
    with pytest.raises(InstrumentRefusal, match=r"travel in y .* `length_m` is 0\.2"):
        lab.connect(server, length_m=0.2, microstep_m=[right, factor * right])
    assert f"{factor * 0.2032:.4g} m" in unconfirmed(lab.connect(server, length_m=None, microstep_m=factor * right))


@pytest.mark.parametrize("baud", [19200, 921600])
def test_newport_is_found_on_its_rs232_and_its_usb_port(lab, baud):
    server = lab.serve(NewportServer())
    stage = lab.connect(server, port=lab.serial_port(server.port, baud), timeout_s=1.0)
    stage.home()
    go(stage, (0.01, 0.02))
    assert server.position == pytest.approx((0.01, 0.02))
