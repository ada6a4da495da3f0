import json
import sys
import tomllib
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from dmacal.actors.driver_spec import DriverSpec
from dmacal.actors.rig_file import parse_rig, read_rig, rig_text
from dmacal.core.base.errors import InputError

TEMPLATE = files("dmacal.actors.templates").joinpath("reference.toml").read_text()


@pytest.fixture
def edited(tmp_path):
    """The template's rig, after replacements in its text."""

    def read(*pairs):
        text = TEMPLATE
        for old, new in zip(pairs[::2], pairs[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "rig.toml").write_text(text, encoding="utf-8")
        return read_rig(tmp_path / "rig.toml")

    return read


def test_the_template_describes_the_reference_bench(edited):
    rig = edited()
    assert (rig.feeds, rig.elements, rig.states, rig.positions, rig.simulated) == (7, 96, 2, 121, False)
    assert rig.targets[[0, 1, -1]].tolist() == [[-0.25, -0.25], [-0.23, -0.25], [-0.05, -0.05]]


def test_the_sample_of_format_1_opens():
    rig = read_rig(Path(__file__).parents[1] / "samples" / "rig-1.toml")
    assert rig.frequency_hz.tolist() == [18e9, 19e9, 20e9]
    assert rig.stimulus.ports == (1, 2, 4)
    # Element 1 is on outputs 3 (low bit) and 1, element 2 on 6 and 5; output 6 is inverted.
    assert rig.patterns(np.array([[1, 0], [2, 3]], np.uint8)).tolist() == [[0, 0, 1, 0, 0, 1], [1, 0, 0, 0, 1, 0]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_editors_encodings_read_alike(tmp_path, edited, encoding, ending):
    expected = edited().model_dump()
    (tmp_path / "saved.toml").write_bytes(f"# 20 °C\n{TEMPLATE}".replace("\n", ending).encode(encoding))
    assert read_rig(tmp_path / "saved.toml").model_dump() == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("averages = 1", "avarages = 1", "analyser.avarages is not a known key. Did you mean averages"),
        ("[watch]", "[wach]", "Did you mean watch"),
        ("settle_s = 0.2", "settle = 0.2", "stage.settle is not a known key. Did you mean settle_s"),
        ("resource =", "resorce =", r"\[analyser\].*Did you mean 'resource'"),
        ('"grbl"', '"gerbil"', r"\[stage\].*grbl, newport, zaber"),
        ('"grbl"', '"__main__:Mine"', "module of its own"),
        ("max_power_dbm = 10", "", "max_power_dbm is missing"),
        ("power_dbm = 0", "power_dbm = 11", "11, above max_power_dbm = 10"),
        ("power_dbm = 0", "power_dbm = nan", "finite"),
        ("power_dbm = 0", "power_dbm = true", "valid number"),
        ("step_m = 0.02", "step_m = 20", "position 1, 2, .* out of range"),
        ("step_m = 0.02", "step_m = 0,02", r"not valid TOML.*line \d+"),
        ("origin_m = [-0.15, -0.15]", "origin_m = [-0.15, -0.10]", "position 111, .* y = 0 m, beyond stage.travel_y_m"),
        ("travel_x_m = [-0.29, -0.01]", "travel_x_m = [0, -0.3]", "lower limit first"),
        ("probe_ports = [8]", "probe_ports = [7]", "port 7 appears more than once"),
        ("probe_ports = [8]", "probe_ports = [0]", "probe_ports entry 1"),
        ("probe_ports = [8]", "", "exactly one port"),
        ("frequency_hz = 19e9", "frequency_hz = 19", "in hertz"),
        ("frequency_hz = 19e9", "frequency_hz = [1e9, 2e9, 4e9]", "equal steps"),
        ("frequency_hz = 19e9", "frequency_hz = { start = 1e9, stop = 2e9 }", "write a range"),
        ("# wiring = [3, 1, 2]", "wiring = [3, 1, 2]", "3 entries, but antenna.elements is 96"),
        ("# wiring = [3, 1, 2]", f"wiring = {[1] * 96}", "output 1 appears more than once"),
        ("# wiring = [3, 1, 2]", f"wiring = {[[1, 2], *range(3, 98)]}", "for element 1"),
        ("# inverted = [1, 2]", "inverted = [97]", "output 97"),
        ("rows = 11", "", "either all of"),
        ("version = 3", "version = 4", "Upgrade"),
    ],
)
def test_a_mistake_is_named(edited, old, new, message):
    with pytest.raises(InputError, match=message) as error:
        edited(old, new)
    assert "rig.toml" in str(error.value)


def test_a_position_exactly_on_a_limit_is_in_range(edited):
    assert edited("travel_x_m = [-0.29, -0.01]", "travel_x_m = [-0.25, -0.05]").positions == 121


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "does not exist"),
        (b"", r"\[antenna\] is missing"),
        (b"PK\3\4\0\0" + bytes(range(1, 200)), "not a text file"),
        (TEMPLATE.replace("my antenna", "Ré").encode("cp1252"), "UTF-8"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    if content is not None:
        (tmp_path / "rig.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_rig(tmp_path / "rig.toml")


def test_only_what_shapes_the_data_is_essential(edited):
    essentials = edited().essentials()
    assert edited("hislip0", "inst0", "retries = 8", "retries = 2", "dbm = 10", "dbm = 5").essentials() == essentials
    for change in ("power_dbm = 0", "power_dbm = 1"), ("step_m = 0.02", "step_m = 0.01"), ("# inverted", "inverted"):
        assert edited(*change).essentials() != essentials


def test_text_is_written_as_valid_toml():
    tables = {"a": True, "b": {"name": 'C:\\new "é"\n', "c": {"x": [1e-9, 19e9]}, "d": [[1, 2]]}}
    assert tomllib.loads(rig_text(tables)) == tables


def test_a_users_driver_travels_to_a_machine_that_lacks_it(tmp_path, edited, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "travelling.py").write_text(
        "from dmacal.actors.drivers.grbl import Grbl\nclass Mine(Grbl):\n    mark = 'mine'\n"
    )
    spec = DriverSpec.of(edited('"grbl"', '"travelling:Mine"'), "stage").portable()
    (tmp_path / "travelling.py").unlink()
    del sys.modules["travelling"]
    assert spec.make().mark == "mine"
    del sys.modules["travelling"]


@pytest.mark.parametrize("path", [r"D:\Users\lab\cal.csa", r"D:\new\table.csa"])
def test_a_windows_path_in_double_quotes_is_explained(edited, path):
    with pytest.raises(InputError, match="in single quotes"):
        edited('# cal_set = "my calibration"', f'cal_set = "{path}"')
    for written in (f"'{path}'", json.dumps(path)):
        assert edited('# cal_set = "my calibration"', f"cal_set = {written}").analyser.settings["cal_set"] == path


TURNING = (Path(__file__).parents[1] / "samples" / "rig-3.toml").read_text()


def test_the_sample_of_format_3_takes_each_angle_on_the_turn_that_its_travel_has():
    rig = read_rig(Path(__file__).parents[1] / "samples" / "rig-3.toml")
    assert (rig.positions, rig.positions_m, rig.range_m, rig.stimulus.wanted) == (16, None, 3, ((1, 1), (2, 1)))
    assert rig.angles_deg[[0, 3, 4, 8]].tolist() == [[-180, 0], [90, 0], [-180, 30], [-180, 0]]
    assert rig.targets.tolist() == [[azimuth, tilt] for tilt in (10, -20) for azimuth in (270, 0, 90, 180)]
    assert "along the elevation" in rig.signal_paths[1].by_hand[0]
    assert parse_rig(rig.model_dump(mode="json", exclude_none=True), "").essentials() == rig.essentials()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0, 355]", "[0, 260]", r"position 1, 5 .* azimuth = -90 deg, beyond stage.travel_azimuth_deg = \[0, 260\]"),
        ("[0, 355]", "[355, 0]", "lower limit first"),
        ("travel_azimuth_deg = [0, 355]", "", "or for a rotary stage, travel_azimuth_deg"),
        ("tolerance_deg = 0.3", "tolerance_m = 0.3", "tolerance_m is not for a stage whose travel is in deg"),
        ("[90, 10]", "90", "one angle for each axis"),
        ("travel_elevation_deg = [-30, 60]\norigin_deg = [90, 10]", "", "several elevations"),
        ("step = 90", "step = -90", "range of angles"),
        ("step = 90", "step = 0", "range of angles"),
        ("step = 90", "points = 4", "range of angles"),
        ("range_m = 3", "distance_m = 3", "For angles, give"),
        (TURNING[TURNING.index("azimuth_deg = {") : TURNING.index("polar")], "positions_m = [[0, 0, 1]]\n", "in m"),
        ('"innco"', '"linear:Stage"', "counts in m, and the travel is in deg"),
    ],
)
def test_a_mistake_about_angles_is_named(tmp_path, monkeypatch, old, new, message):
    monkeypatch.setattr(sys, "path", list(sys.path))
    methods = " = ".join(["connect", "close", "home", "start_move", "arrived", "position", "stop"])
    (tmp_path / "linear.py").write_text(f"class Stage:\n    def __init__(self, **settings): pass\n    {methods} = id\n")
    assert old in TURNING
    (tmp_path / "rig.toml").write_text(TURNING.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_rig(tmp_path / "rig.toml")
