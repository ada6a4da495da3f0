import numpy as np
import pytest

from dmacal.core.base.errors import InputError
from dmacal.core.formats.points import read_points
from dmacal.jobs.files.source import read_log


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return tmp_path / "log.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "config,power_dbm\n0010,-20\n1011,-40",
        "Pattern;Power (dBm)\n0x2;-20,0\n0xB;-40,0",
        "timestamp,pattern,RSSI\n2025-04-30 10:00:00,!0x2,-20\n2025-04-30 10:00:01,!0xB,-40",
        "i,e1,e2,e3,e4,P [mW]\n1,0,0,1,0,0.01\n2,1,0,1,1,1e-4",
        "config,tx_power_dbm,rx_power_dbm\n0010,10,-20\n1011,10,-40",
        "config\t|S21| (dB)\n0010\t−20\n1011\t−40",
        "config,power\n,dBm\n0010,-20\n1011,-40",
        "config,power_dbm\n0010,-20 dBm\n0110,\n1011,-40 dBm",
        "config,x_mm,power_dbm\n-,[mm],[dBm]\n0010,5,-20\n1011,5,-40",
        "config,gain_db,power\n0010,30,-20\n1011,30,-40",
        "config,power_mw,power_dbm\n0010,0.01,-20\n1011,0.00,-40",
        "config,magnitude_linear\n0010,0.1\n1011,0.01",
        "config,s11_db\n0010,-20\n1011,-40",
    ],
)
def test_every_way_to_log_two_powers(saved, text):
    data = read_log(saved(text), [])
    assert data.configs.tolist() == [[0, 0, 1, 0], [1, 0, 1, 1]]
    assert data.t.ravel() == pytest.approx([0.1, 0.01])
    assert (data.phase, data.has_r, data.feeds, data.positions) == (False, False, 1, 1)


@pytest.mark.parametrize(
    "text",
    [
        "config,re,im\n01,0,0.1\n11,-0.01,0",
        "config,S21 real,S21 imag\n01,0,0.1\n11,-0.01,0",
        "config,I,Q\n01,0,0.1\n11,-0.01,0",
        "config,s21_db,s21_deg\n01,-20,90\n11,-40,-180",
        "config,mag,phase_rad\n01,0.1,1.5707963268\n11,0.01,3.1415926536",
        "config,s21\n01,0.1j\n11,(-0.01+0j)",
        "config;S21\n01;0 + 0,1i\n11;-0,01 - 0i",
    ],
)
def test_every_way_to_log_two_complex_values(saved, text):
    data = read_log(saved(text), [])
    assert data.t.ravel() == pytest.approx([0.1j, -0.01])
    assert (data.phase, data.has_r) == (True, False)


def test_s_parameters_are_out_then_in(saved):
    data = read_log(saved("config,s31,s41,s32,s42\n01,1j,2j,3j,4j"), [])
    assert data.t[:, 0].imag.tolist() == [[1, 3], [2, 4]]
    data = read_log(saved("config,s11,s21_db\n01,1j,20"), [])
    assert (data.r.item(), data.t.item(), data.phase) == (1j, 10, False)
    assert read_log(saved("config,s11,s21,s12,s22\n01,1j,2j,3j,4j"), []).r[0, 0].imag.tolist() == [[1, 3], [2, 4]]


def test_rows_that_differ_in_feed_or_frequency_make_one_sweep(saved):
    rows = ["01,1,5,0", "01,2,5,20", "01,1,6,40", "11,2,6,60", "01,1,5,80"]
    data = read_log(saved("\n".join(["config,feed,freq_ghz,level_db", *rows])), [])
    assert (data.configs.tolist(), data.frequency_hz.tolist()) == ([[0, 1], [1, 1], [0, 1]], [5e9, 6e9])
    expected = [[[1, 10], [100, np.nan]], [[np.nan, np.nan], [np.nan, 1000]], [[1e4, np.nan], [np.nan, np.nan]]]
    np.testing.assert_allclose(data.t, expected)


def test_positions_are_numbered_alike_in_any_order_of_rows(saved):
    data = read_log(saved("config,x,y,dbm\n01,10,1,0\n01,-5,1,0\n11,10,0,0\n11,9,1,0"), [])
    assert data.t_position.tolist() == [3, 1, 0, 2]


def test_a_place_in_both_polarisations_is_two_positions(saved):
    data = read_log(saved("config,x_cm,pol,dbm\n01,1,Y,0\n01,2,x,0\n11,1,x,0"), [])
    assert data.polarisation[data.t_position].tolist() == ["y", "x", "x"]
    assert data.positions_m[data.t_position, 0].tolist() == [0.01, 0.02, 0.01]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0010,-20\n1011,-40", "no header"),
        ("config,temperature\n01,20\n11,21", "names a reading"),
        ("config,power\n01,3\n11,4", "could be dB, a power or a magnitude"),
        ("config,s21_db,s21_phase\n01,-3,1\n11,-4,2", "degrees or in radians"),
        ("config,gain_db,power\n01,30,-20\n11,40,-40", "both 'gain_db' and 'power' could be"),
        ("config,s21_re\n01,3\n11,4", "lacks its other part"),
        ("config,angle,power_dbm\n01,0,-3\n01,10,-4", "'angle' changes from row to row"),
        ("config,power_dbm\n01,-3\n11,9.91E37", "line 3 .* instrument's NaN"),
        ("config,power_dbm\n01,-3\n11,-999", "line 3 has -999"),
        ("config,power_dbm\n01,-3\n11,timeout", "line 3 has 'timeout'"),
        ("config,power_dbm\n01,-3\n11,-4\nAverage,-3.5", "line 4 is a.* Average row"),
        ("config,freq,power_dbm\n01,5,-3\n01,6,-4", "names no unit"),
        ("config,pos,power_dbm\n01,1,-3\n11,,-4", "line 3 has a reading but no position"),
    ],
)
def test_a_log_that_could_be_misread_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=rf"log\.csv.*{cause}"):
        read_log(saved(text), [])


@pytest.mark.parametrize(
    ("rows", "x_mm"),
    [
        ("01;900;-20.5\n11;1,200;-40", [900, 1200]),
        ("01;900;-20,5\n11;1.200;-40", [900, 1200]),
        ("01;900;-20,5\n11;1,200;-40", [1.2, 900]),
        ("01;1,200.5;-20\n11;1,300;-40", [1200.5, 1300]),
        ("01;1.200,5;-20\n11;2,5;-40", [2.5, 1200.5]),
        ("01;1;-20,125\n11;2;-40,250", [1, 2]),
        ("01;1.200;-20\n11;900;-40", [1.2, 900]),
        ("01;900;-20\n11;1,200;-40", None),
        ("01;1,100;-20.5\n11;1,200;-40", None),
    ],
)
def test_a_thousands_separator_is_not_a_decimal_mark(saved, rows, x_mm):
    log = saved(f"config;x_mm;power_dbm\n{rows}")
    if x_mm is None:
        with pytest.raises(InputError, match=r"line . has '1,.00' as its x_mm.*thousands"):
            read_log(log, [])
    else:
        data = read_log(log, [])
        assert 1000 * data.positions_m[:, 0] == pytest.approx(x_mm)
        assert data.t[0, 0, 0] == pytest.approx(0.1, rel=0.1)


def test_points_from_a_table_or_an_npz(saved, tmp_path):
    where = read_points(saved("z (m);x (mm);y (cm);Polarization\n6;10;-2,5;Y"))
    assert (where["positions_m"].tolist(), where["polarisation"].tolist()) == ([[0.01, -0.025, 6]], ["y"])
    np.savez(tmp_path / "p.npz", positions_m=[1, 2, 3], other=np.array([{}]))
    where = read_points(tmp_path / "p.npz")
    assert (where["positions_m"].tolist(), where["polarisation"]) == ([[1, 2, 3]], None)


@pytest.mark.parametrize(
    ("text", "cause"), [("1,2,3", "header"), ("x,y,z\n1,2,3", "unit"), ("x_m,y_m,z_m\n1,2,3\n1,,3", "line 3 lacks")]
)
def test_points_are_never_guessed(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_points(saved(text))
