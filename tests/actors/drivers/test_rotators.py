"""The suite that every rotary stage passes, and Hamlib's own server."""

import os
import shutil
import socket
import subprocess
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmacal.actors.axes import Axis, legs
from dmacal.actors.driver_spec import DriverSpec
from dmacal.actors.drivers.base.driver import wait_until
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal
from dmacal.actors.holder import Fault
from dmacal.actors.instruments import StageActor
from dmacal.actors.simulators.bench import ROTATORS
from dmacal.actors.simulators.stages.rotators import InncoServer, MaturoServer, RotctldServer

every_rotator = pytest.mark.parametrize("kind", ROTATORS.values(), ids=ROTATORS)


def go(stage, *target):
    stage.start_move(*target)
    while not stage.arrived():
        pass


def actor_on(lab, server, *travel, **settings):
    actor = StageActor(DriverSpec("stage", server.driver, lab.serve(server).settings | settings))
    lab._stack.callback(actor.close)
    actor.connect()
    actor.home([Axis("azimuth", "deg", *travel, 0.0, 0.5)])
    return actor


def drive(actor, *target):
    arrived = actor.move(target)
    while not arrived:
        arrived = actor.move(None)
    actor.verify_position(target)


@every_rotator
@pytest.mark.parametrize("axes", [1, 2])
def test_it_goes_where_it_is_sent_and_homing_moves_nothing(lab, kind, axes):
    server = lab.serve(kind(axes=axes))
    stage = lab.connect(server)
    for target in [(-200, 100), (12.3, -4.5), (12.3, -4.5), (12.4, -4.5), (200, 0)]:
        go(stage, *target[:axes])
        stage.home()
        assert not server.moving
        assert server.position == pytest.approx((target[0], target[1] * (axes - 1)), abs=1e-6)
        assert stage.position() == pytest.approx(target[:axes])
    with pytest.raises(InstrumentRefusal, match="azimuth = 201 deg is outside its travel, -200 to 200"):
        stage.start_move(*(201, 0)[:axes])


@every_rotator
@pytest.mark.parametrize("fault", [None, "garbled", "drop"])
def test_it_stops_midway_even_after_a_fault(lab, kind, fault):
    server = lab.serve(kind(axes=2))
    server._ACCELERATION = 6e3
    stage = lab.connect(server, **{"steady_s": 0.05} if kind is RotctldServer else {})
    stage.start_move(190, 90)
    server.real_time = True
    assert wait_until(lambda: min(server.position) > 0, 30)
    if fault:
        server.inject(fault)
        with pytest.raises(InstrumentError):
            stage.position()
    stage.stop()
    assert not server.moving
    assert server.position[0] < 100


@pytest.mark.parametrize("after", [0, 3])
@pytest.mark.parametrize(("kind", "fault"), [(kind, fault) for kind in ROTATORS.values() for fault in kind.faults])
def test_no_fault_leaves_it_at_a_wrong_angle(lab, kind, fault, after):
    server = lab.serve(kind(axes=2))
    stage = lab.connect(server)

    def work():
        for target in ((40.0, 10.0), (-70.0, 20.0)):
            with lab.impatient(stage, min(stage._link.timeout_s, 0.5)):  # for so long, a rotator may be slow to start
                go(stage, *target)
            assert server.position == pytest.approx(target)

    through = lab.suffer(server, stage, fault, after, work, stage.home)
    assert not through or fault in ("reset", "pushed")  # before a move, those do no harm


@every_rotator
def test_a_push_at_rest_is_noticed(lab, kind):
    server = lab.serve(kind())
    go(stage := lab.connect(server), 30)
    server.inject("pushed")
    with pytest.raises(InstrumentError, match=r"at \(27.00°\) instead of \(30.00°\)"):
        stage.position()


@every_rotator
def test_a_table_that_takes_the_shorter_way_does_not_wind_its_cable(lab, kind):
    server = kind(continuous=True)
    actor = actor_on(lab, server, 0, 355)
    for angle in (355, 0, 200, 5):
        drive(actor, angle)
        assert server.position[0] == pytest.approx(angle)
    assert 0 <= min(server.started_from) <= max(server.started_from) <= 355


@every_rotator
def test_a_reading_that_wraps_round_ends_the_run(lab, kind):
    actor = actor_on(lab, kind(continuous=True), 0, 360, timeout_s=0.5)
    with pytest.raises(Fault, match="loses count of whole turns") as fault:
        drive(actor, 360)
    assert fault.value.final


def test_a_table_that_runs_the_wrong_way_is_stopped_at_the_limit_and_then_left_alone(lab, monkeypatch):
    server = InncoServer(real_time=True)
    monkeypatch.setattr(server, "_turn", lambda axis, target: server._move(axis, -target))
    actor = actor_on(lab, server, 0, 180)
    with pytest.raises(Fault, match=r"beyond stage.travel_azimuth_deg = \[0, 180\]") as fault:
        drive(actor, 160)
    assert (fault.value.final, server.moving, server.position[0] > -100) == (True, False, True)
    actor.connect()
    with pytest.raises(Fault, match="turn it back by hand"):
        actor.home(actor._axes)


def test_the_axes_of_the_rig_and_of_the_driver_must_agree(lab):
    with pytest.raises(Fault, match="set up for 2 axes"):
        actor_on(lab, MaturoServer(axes=2), 0, 180)
    with pytest.raises(InstrumentRefusal, match="Correct `devices`"):
        lab.connect(lab.serve(InncoServer()), devices=[3])


@given(*[st.tuples(st.floats(-720, 720), st.floats(-90, 90))] * 2)
def test_legs_are_under_half_a_turn_and_never_overshoot(start, target):
    path = np.array([start, *legs(start, target)])
    assert tuple(path[-1]) == target
    assert (abs(np.diff(path, axis=0)) < 179).all()
    assert ((np.minimum(start, target) <= path) & (path <= np.maximum(start, target))).all()


@pytest.mark.parametrize(
    ("name", "conversation"),
    [
        ("innco", ["LD 1 DV", "CP", "LD 12.3 DG NP", "GO"]),
        ("maturo", ["LD 1 DV", "CP", "LD 12.3 DG NP GO"]),
    ],
)
def test_a_table_is_not_taken_to_have_arrived_before_it_has_started(lab, name, conversation):
    heard, busy = [], []
    known = {"*IDN?": "inncoCO3000/123/1.02", "CL": "-200", "WL": "400", "CP": "12.2"}

    def replies(line):
        heard.append(line := line.strip())
        busy.extend("0011" * line.endswith("GO"))
        reply = (busy.pop(0) if busy else "0") if line == "BU" else known.get(line, "1" * (name == "innco"))
        return f"{reply}\n".encode() if reply else b""

    stage = lab.make(name, port=f"socket://127.0.0.1:{lab.script(replies)}")
    stage.connect()
    heard.clear()
    go(stage, 12.3)
    assert (heard[: len(conversation)], busy) == (conversation, [])


@pytest.fixture
def rotctld():
    """The port of Hamlib's server with its dummy rotator, which turns at 6° a second."""
    if not (shutil.which("rotctld") or os.environ.get("CI")):
        pytest.skip("needs rotctld")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def listening():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(["rotctld", "-m", "1", "-T", "127.0.0.1", "-t", str(port)]) as server:
        try:
            assert wait_until(listening, 30)
            yield port
        finally:
            server.kill()


def plain_position(port):
    with socket.create_connection(("127.0.0.1", port)) as client, client.makefile() as lines:
        client.sendall(b"p\n")
        return float(lines.readline()), float(lines.readline())


@pytest.mark.system
def test_hamlibs_own_server(lab, rotctld):
    address = {"port": f"socket://127.0.0.1:{rotctld}", "steady_s": 0.15}
    both = lab.make("rotctld", **address, axes=["elevation", "azimuth"])
    assert "Hamlib" in both.connect()
    go(both, 1.5, -2.25)
    assert plain_position(rotctld) == both.position()[::-1] == (-2.25, 1.5)
    with pytest.raises(InstrumentRefusal, match="0 to 90 deg"):
        both.start_move(-1, 0)
    both._travel[0] = (-10, 90)
    with pytest.raises(InstrumentRefusal, match="refused set_pos"):
        both.start_move(-1, 0)
    one = lab.make("rotctld", **address)
    one.connect()
    one.start_move(400)
    assert not one.arrived()
    one.stop()
    azimuth, elevation = plain_position(rotctld)
    time.sleep(0.1)
    assert plain_position(rotctld) == (azimuth, elevation)
    assert (-2.25 < azimuth < 100, elevation) == (True, 1.5)
