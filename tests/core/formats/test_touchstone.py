import pickle
from pathlib import Path

import numpy as np
import pytest
import skrf

from dmacal.core.base.arrays import complex_noise
from dmacal.core.base.errors import InputError
from dmacal.core.formats.touchstone.folder import read_sweep
from dmacal.core.formats.touchstone.sparameters import split_ports
from dmacal.core.simulate.touchstone_antenna import touchstone_antenna

ROW = "1 .1 0 .2 0 .3 0 .4 0"
KEYSIGHT = "!CSV A.01.01\r\n!Keysight Technologies,N5242A\r\n\r\nBEGIN CH1_DATA\r\n{}\r\nEND\r\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.s2p"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sweep(tmp_path / name)

    return read


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.s2p", f"# GHz S RI R 50\n{ROW}\n"),
        ("a.S2P", f"  #  ghz\ts ri  r 50  \r\n{ROW} ! a note\r\n"),
        ("a.s2p", f"\ufeff# GHz S RI R 50\n{ROW}"),
        ("a.s2p", f"! café\n# GHz S RI\n{ROW}\n".encode("latin-1")),
        ("a.s2p", f"# RI R 50 S\n{ROW}\n".encode("utf-16")),
        ("a.s2p", "# MHz S RI R 50,0\n1000,0 0,1 0 0,2 0 0,3 0 4,0E-1 0\n"),
        ("a.s2p", "# GHz S RI R 50\n1, 0.1, 0, 0.2, 0, 0.3, 0, 0.4, 0\n,,\n"),
        ("a.s2p", f"# GHz S RI R 50\n{ROW}\n! noise\n0.5 1 .5 10 .2\n"),
        ("a.s2p", "# GHz S RI R 50\n1 .1 0 .2 0\n.3 0 .4 0\n"),
        (
            "a.ts",
            "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
            "[Number of Frequencies] 1\n[Network Data]\n1 .1 0 .3 0 .2 0 .4 0\n[End]\n",
        ),
        (
            "a.csv",
            KEYSIGHT.format(
                "Freq(Hz),S11(REAL),S11(IMAG),S12(REAL),S12(IMAG),S21(MAG),S21(DEG),S22(REAL),S22(IMAG)\r\n"
                "1000000000,.1,0,.3,0,.2,0,.4,0"
            ),
        ),
    ],
)
def test_s21_is_two_tenths(read, name, content):
    sweep = read(content, name)
    assert sweep.frequency_hz.tolist() == [1e9]
    assert sweep.at_50_ohm().tolist() == [[[0.1, 0.3], [0.2, 0.4]]]


def test_decibels_and_degrees(read):
    assert read("# Hz S DB R 50\n1e6 -6.0206 90\n", "a.s1p").s.item() == pytest.approx(0.5j, abs=1e-6)
    sweep = read(KEYSIGHT.format("Freq(MHz);S33(DB);S33(DEG)\r\n1;-6,0206;90"), "a.csv")
    assert (sweep.ports, sweep.frequency_hz[0]) == ((3,), 1e6)
    assert sweep.s.item() == pytest.approx(0.5j, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "ohms"),
    [
        ("# GHz S RI R 75\n1 .2 0\n", 112.5),
        ("# GHz Z RI R 75\n1 2 0\n", 150),
        ("# GHz S RI\n1 .2 0\n! Port Impedance 20 0\n", 30),
        ("# GHz S RI\n1 0,2 0\n! Port Impedance 20,0 0\n", 30),
        ("# GHz S RI\n1 .2 0\n! Port Impedance 20 10\n", 30 + 15j),  # HFSS's travelling waves, not power waves
    ],
)
def test_renormalised_to_50_ohm(read, text, ohms):
    assert read(text, "a.s1p").at_50_ohm().item() == pytest.approx((ohms - 50) / (ohms + 50))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.s2p", "", "no option line"),
        ("a.s2p", ROW, "no option line"),
        ("a.s2p", "# GHz S RI R 50\n! nothing\n", "no data"),
        ("a.s2p", f"# THz S RI R 50\n{ROW}", "option line"),
        ("a.s1p", "# GHz S RI R 50\n1 nan 0\n", "NaN"),
        ("a.s1p", "# GHz S MA R 50\n1 inf 0\n", "infinite"),
        ("a.s1p", "# GHz S RI R 50\n1 .1 zero\n", "line 2 has 'zero'"),
        ("a.s2p", f"# GHz S RI R 50\n{ROW}\n{ROW}\n", "repeated"),
        ("a.s2p", f"# GHz S RI R 50\n2{ROW}\n{ROW}\n", "out of order"),
        ("a.s1p", "# GHz S RI R 50\n2 .1 0\n1 .1 0\n", "out of order"),
        ("a.s2p", f"# GHz S RI R 50\n{ROW}\n2 .1 0 .2", "cut short"),
        ("a.s2p", "# GHz S RI R 50\n1 .1 0\n2 .1 0\n3 .1 0\n", "wrong number of ports"),
        ("a.s1p", f"# GHz S RI R 50\n{ROW}\n", "wrong number of ports"),
        ("a.s1p", "# Hz S RI R 50\n1,000 0.1 0.2\n", "comma"),
        ("a.s1p", "# GHz Y RI R 50\n1 2 0\n", "Y-parameters"),
        ("a.s1p", "# GHz S RI\n1 .1 0\n! Port Impedance 20 0\n2 .1 0\n", "contradict"),
        ("a.ts", "[Version] 2.0\n# GHz S RI\n[Number of Ports] 1\n[Number of Frequencies] 2\n1 .1 0\n", "contradict"),
        ("a.csv", "a,b\n1,2\n", "no column of frequencies"),
        ("a.csv", KEYSIGHT.format("Freq(Hz),S11(DB)\r\n1,-3"), "magnitude and phase"),
        ("a.csv", KEYSIGHT.format("Freq(Hz),S11(DB),S11(DEG)\r\n1,-3"), "line 6 has 2 cells"),
        ("a.csv", KEYSIGHT.format("Freq(Hz),S11(DB),S11(DEG)\r\n1,NaN,0"), "NaN"),
        ("a.csv", KEYSIGHT.format("Freq(Hz),S11(DB),S11(DEG)\r\n1,-3,10")[:-8], "cut short"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(read, name, text, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read(text, name)


@pytest.mark.parametrize("protocol", [0, 4])
def test_a_pickle_is_not_run(read, tmp_path, protocol):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    with pytest.raises(InputError, match=r"a\.s2p"):
        read(pickle.dumps(Touch(), protocol))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "text",
    [
        "# GHz S RI R 50\n1 .1 0 .01 0 0 0 0 0",
        "# GHz S DB R 50\n1 -20 0 -40 0 -200 45 -200 45",
        "# GHz S DB R 50\n1 -20 0 -40 0 0 0 0 0",
        "# GHz S DB R 50\n1 -20 0 -40 0 -inf 0 -inf 0",
    ],
)
def test_unmeasured_zeros_are_never_data(read, text):
    r, t = split_ports(read(text), [1], [2], [])
    assert (r.item(), t.item()) == pytest.approx((0.1, 0.01))
    with pytest.raises(InputError, match=r"S22 was not measured.*--feeds 1 --probes 2"):
        split_ports(read(text), [1, 2], [], [])
    with pytest.raises(InputError, match="renormalising"):
        split_ports(read(text.replace("R 50", "R 75")), [1], [2], [])


def test_reciprocity_gives_t_where_only_the_probe_was_driven(read):
    notes = []
    assert split_ports(read("# GHz S RI\n1 .1 0 0 0 .3 0 .4 0"), [1], [2], notes)[1].item() == 0.3
    assert notes == ["S21 was not measured, so S12 stands for it (reciprocity)."]


def test_a_mode_below_cut_off_is_refused(read):
    with pytest.raises(InputError, match="cut-off"):
        read("# GHz S RI\n1 .2 0\n! Port Impedance 0 30\n", "a.s1p").at_50_ohm()


@pytest.fixture
def solver_file(tmp_path):
    s = 0.2 * complex_noise(np.random.default_rng(0), (2, 6, 6))
    network = skrf.Network(frequency=skrf.Frequency.from_f([1e9, 2e9], unit="hz"), s=s, z0=75)
    network.write_touchstone(tmp_path / "design.s6p")
    network.renormalize(50)
    return tmp_path / "design.s6p", network


def test_an_antenna_from_a_solver_agrees_with_scikit_rf(solver_file):
    path, network = solver_file
    loads, config = [0.9, -0.8j], [1, 0, 1]
    antenna = touchstone_antenna(path, feeds=[5, 2], probes=[3], loads=loads)
    for port, state in reversed(list(zip([0, 3, 5], config, strict=True))):
        load = skrf.Network(frequency=network.frequency, s=np.full((2, 1, 1), loads[state]), z0=50)
        network = skrf.network.connect(network, port, load, 0)
    r, t = antenna.predict([config])  # ports 2, 3 and 5 remain
    assert np.allclose(r[0], network.s[:, [2, 0]][:, :, [2, 0]])
    assert np.allclose(t[0, :, 0], network.s[:, 1, [2, 0]])
    assert touchstone_antenna(path, feeds=[1], probes=[], loads=loads, frequency_hz=2e9).frequency_hz.tolist() == [2e9]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"feeds": [7]}, "no port 7"),
        ({"probes": [1]}, "named twice"),
        ({"feeds": [1, 2, 3, 4, 5]}, "Leave some"),
        ({"loads": [50, 0]}, "reflection coefficient"),
        ({"loads": [1, 1]}, "different load"),
        ({"frequency_hz": 1.9e9}, "nearest is --frequency-hz 2000000000"),
    ],
)
def test_an_impossible_antenna_is_refused(solver_file, options, cause):
    with pytest.raises(InputError, match=cause):
        touchstone_antenna(solver_file[0], **{"feeds": [1], "probes": [6], "loads": [1, -1]} | options)


@pytest.mark.parametrize("order", ["12_21", "21_12"])
@pytest.mark.parametrize("half", ["Upper", "Lower"])
def test_a_two_port_triangle_is_mirrored(read, order, half):
    keywords = f"[Number of Ports] 2\n[Two-Port Data Order] {order}\n[Number of Frequencies] 1\n[Matrix Format] {half}"
    sweep = read(f"[Version] 2.0\n# GHz S RI R 50\n{keywords}\n[Network Data]\n1 .1 0 .2 0 .4 0\n[End]", "a.ts")
    assert sweep.s.tolist() == [[[0.1, 0.2], [0.2, 0.4]]]


@pytest.mark.parametrize(
    "text",
    [
        KEYSIGHT.format("Freq(Hz),S11 Log Mag(dB),S11 Phase(deg)\r\n1e9,-20,90"),
        "freq[Hz];db:Trc1_S11;ang:Trc1_S11;\n1e9;-20;90;",
        "freq[Hz];re:Trc1_S11;im:Trc1_S11;\n1e9;0;0.1;",
    ],
)
def test_analysers_csv_exports(read, text):
    assert read(text, "a.csv").s.item() == pytest.approx(0.1j)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.s1p", "!Data is not renormalized\n# GHz S MA\n1 .1 0", "not renormalised, but gives no port impedances"),
        ("a.s1p", "# GHz S RI R 50\n1 .1 0\n2 +9.91000E+037 0", "line 3 .* instrument's NaN"),
        ("a.csv", KEYSIGHT.format("Freq(Hz),S11(DB),S11(DEG)\r\n1,9.9e37,0"), "instrument's NaN"),
        ("a.s1p", "# GHz S DB R 50\n1 759.92 0", "NaN"),
        ("a.s1p", "# GHz S RI R 50\n1 .1 0 .2 0", "five columns"),
        ("a.mdf", "BEGIN ACDATA\n# GHz S RI R 50\n1 .1 0\nEND", "MDIF"),
        ("a.csv", "! DATA Freq,S11\nBEGIN\n1,.1,0\nEND", "FieldFox"),
    ],
)
def test_what_other_programs_write_is_named(read, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, name)
