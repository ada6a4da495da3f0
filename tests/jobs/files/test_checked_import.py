"""The reading of a file is checked against its numbers. Each refusal's command is run, and must give the truth."""

import json
import shlex
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io

from dmacal.core.base.arrays import complex_noise
from dmacal.core.base.errors import InputError
from dmacal.core.formats.folder.store import read_folder
from dmacal.jobs.files.import_data import import_data
from dmacal.jobs.files.loading import load_data

RNG = np.random.default_rng(7)
WORDS = RNG.permutation(1 << 16)[:12] | 0x8080
CONFIGS = (WORDS[:, None] >> np.arange(16)[::-1]) & 1
BITS = [f"{word:016b}" for word in WORDS]
ANGLES = (-25, 0, 25)


def field(configs, rng, places):
    """Each element adds its own wave at each place."""
    return 0.02 * (configs - 0.4) @ complex_noise(rng, (configs.shape[1], places))


T = field(CONFIGS, RNG, 3)
DB, DEGREES = 20 * np.log10(abs(T)), np.angle(T, deg=True)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(header, *columns, between=","):
    return "\n".join([header, *(between.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def scan(header, *columns):
    """A row for each configuration at each angle."""
    return lines(header, np.repeat(BITS, 3), *(np.broadcast_to(column, T.shape).ravel() for column in columns))


def saved(text, name="log.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def commands(message):
    return [shlex.split(line)[1:] for line in message.splitlines() if line.startswith("  dmacal ")]


def after_asking(dmacal, source, cause):
    """What the first command of the refusal imports."""
    refusal = dmacal("import", source, "--out", "d")
    assert refusal.status == 2
    assert cause in refusal.err
    assert dmacal(*commands(refusal.err)[0]).status == 0
    return read_folder("d"), refusal.err


def assert_one_position(data):
    assert np.array_equal(data.configs, CONFIGS)
    np.testing.assert_allclose(data.t.ravel(), abs(T[:, 0]))


@pytest.mark.parametrize(
    ("header", "columns", "phase"),
    [
        ("config,Angle (deg),Magnitude (dB)", (ANGLES, DB), False),
        ("config,angle_deg,mag_dB,phase_deg", (ANGLES, DB, DEGREES), True),
        ("config,yaw,roll,rssi", (ANGLES, 0.2, DB), False),
        ("config,who,rssi", (("a", "b", "c"), DB), False),
        ("config,phase (deg),power_dbm", ((0, 90, 180), DB), False),
    ],
)
def test_a_column_that_tells_repeats_apart_is_never_dropped(dmacal, header, columns, phase):
    data, message = after_asking(dmacal, saved(scan(header, *columns)), header.split(",")[1])
    assert "unused=" not in message
    assert (data.t_position.tolist(), data.phase) == ([0, 1, 2] * 12, phase)
    np.testing.assert_allclose(data.t.ravel(), T.ravel() if phase else abs(T).ravel())


def test_two_axes_are_both_named_and_a_counter_of_repeats_is_not(dmacal):
    rng = np.random.default_rng(0)
    row, first, second, again = np.indices((12, 2, 3, 2)).reshape(4, -1)
    level = abs(field(CONFIGS, rng, 6)[row, 3 * first + second] + 1e-3 * rng.normal(size=len(row)))
    log = saved(lines("config,k,m1,lift,magnitude_linear", np.array(BITS)[row], again, first, second, level))
    data, message = after_asking(dmacal, log, "'m1' and 'lift'")
    assert ("place=m1,lift" in message, data.positions) == (True, 6)


@pytest.mark.parametrize("noise", [0.02, 0.5])
def test_true_repeats_are_imported_whatever_else_is_logged(noise):
    rng, row = np.random.default_rng(1), np.tile(np.arange(12), 5)
    level = abs(T[row, 0]) + noise * abs(T[:, 0]).std() * rng.uniform(0, 3, 60)
    extras = np.arange(60) // 12, np.arange(60), (np.arange(60) // 7), np.round(40 * level), 21 + rng.random(60)
    log = saved(lines("config,magnitude_linear,trial,n,second,quality,temp", np.array(BITS)[row], level, *extras))
    assert import_data(log, out="d").positions == 1


@pytest.mark.parametrize("matters", [False, True])
def test_without_repeats_a_fit_shows_whether_a_column_matters(dmacal, matters):
    rng = np.random.default_rng(2)
    configs = rng.permutation(1 << 10)[:150, None] >> np.arange(10) & 1
    block = np.arange(150) // 50
    t = field(configs, rng, 3)[np.arange(150), block * matters] + 1e-3 * complex_noise(rng, (150,))
    log = saved(lines("config,desk,re,im", ["".join(map(str, row)) for row in configs], block, t.real, t.imag))
    data = after_asking(dmacal, log, "also on 'desk'")[0] if matters else import_data(log, out="d").data
    assert data.t_position.tolist() == (block * matters).tolist()


def test_an_encoders_last_digits_do_not_hide_an_axis():
    read_back = ANGLES + np.random.default_rng(3).normal(0, 0.01, T.shape)
    with pytest.raises(InputError, match=r"according to 'enc'.*Round it"):
        import_data(saved(scan("config,enc,rssi", read_back, DB)), out="d")


def test_a_return_loss_is_no_place():
    loss = -10.0 - np.arange(12)[:, None]
    log = saved(
        scan("Config,Theta (deg),Gain (dBi),Return Loss (dB),Return Loss (deg)", ANGLES, DB + 30, loss, 7 * loss)
    )
    result = import_data(log, out="d", names={"place": "Theta (deg)"})
    assert (result.positions, result.columns["Return Loss (deg)"]) == (3, "not used")


@pytest.mark.parametrize(
    ("header", "other", "cause"),
    [
        ("config,Power,Outcome", [-7] * 12, "'Power' never changes, whereas 'Outcome'"),
        ("config,Power (dBm),Outcome", -7 + 0.01 * RNG.normal(size=12), "'Outcome' changes with"),
        ("config,Ripple (dB),Max level (dB)", RNG.random(12), "'Max level (dB)' changes with"),
        ("config,n,Outcome", range(12), "names a reading"),
    ],
)
def test_the_wrong_column_is_not_the_reading(dmacal, header, other, cause):
    assert_one_position(after_asking(dmacal, saved(lines(header, BITS, other, DB[:, 0])), cause)[0])


def test_a_log_without_a_header_or_with_a_wrong_unit_gets_its_command(dmacal):
    assert_one_position(after_asking(dmacal, saved(lines("", BITS, DB[:, 0])), "no header")[0])
    log = saved(lines("config,magnitude_linear", BITS, DB[:, 0]))
    assert "--name power_dbm=magnitude_linear" in dmacal("import", log, "--dry-run").err


@pytest.mark.parametrize("states", [(0, 5, 10, 15), (0, 3.3)])
def test_states_that_are_not_counted_get_their_list(dmacal, states):
    configs = np.random.default_rng(4).integers(len(states), size=(12, 3))
    log = saved(lines("e1,e2,e3,rssi", *np.array(states)[configs].T, DB[:, 0]))
    assert np.array_equal(after_asking(dmacal, log, f"--states {','.join(map(str, states))}")[0].configs, configs)
    with pytest.raises(InputError, match=r"dmacal import log\.csv --out log --states 0,"):
        load_data(log)


def test_an_npz_whose_states_skip_says_how_to_number_them(capfd):
    np.savez("a.npz", configs=5 * (CONFIGS[:, :8] + 2 * CONFIGS[:, 8:]), T=T[:, :, None])
    load_data("a.npz")
    assert "dmacal import a.npz --out DIR --states 0,5,10,15" in capfd.readouterr().err


def halves(form):
    return [form.format(word >> 8) for word in WORDS], [form.format(word & 255) for word in WORDS]


@pytest.mark.parametrize(
    "text",
    [
        lines("mask;dbm", map("{{{},{}}}".format, *halves("0b{:08b}")), DB[:, 0], between=";"),
        lines("mask,dbm", map("{} {}".format, *halves("0b{:08b}")), DB[:, 0]),
        lines("Panel0,Panel1,dbm", *halves("0x{:02X}"), DB[:, 0]),
        lines("hex,bits,dbm", map(hex, WORDS), BITS, DB[:, 0]),
        lines("pattern,hex,dbm", range(12), map(hex, WORDS), DB[:, 0]),
        lines('# config\tpower_dbm\n# "Bits"\t"Rx power"\n# 12', BITS, DB[:, 0], between="\t"),
        lines("Run,Day,Start\n4,2030/05/06,08:00\nconfig,S21dB", BITS, DB[:, 0]),
        lines("Frequency,5.3e9\nPower,-10\nconfig,S21dB", BITS, DB[:, 0]),
        lines("Pattern Time (s) RSSI Temperature", BITS, range(12), DB[:, 0], range(20, 32), between=" "),
        lines("  config    Rx power [dBm]\n-------------------------", BITS, DB[:, 0], between="   "),
        lines("| config | dbm |\n|---|---|", [""] * 12, BITS, DB[:, 0], [""] * 12, between="|"),
    ],
    ids=range(11),
)
def test_further_ways_to_write_a_log(text):
    assert_one_position(import_data(saved(text), out="d").data)


@pytest.mark.parametrize(
    "text",
    [
        lines("Pattern,Other side,dbm", *halves("0x{:02X}"), DB[:, 0]),
        lines("config,mask,dbm", *halves("{:08b}"), DB[:, 0]),
        lines(",".join(f"{stem}{i}" for stem in ("e", "sw") for i in range(8)) + ",dbm", *CONFIGS.T, DB[:, 0]),
    ],
    ids=range(3),
)
def test_a_second_panel_is_never_dropped(dmacal, text):
    assert_one_position(after_asking(dmacal, saved(text), "further elements")[0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines("Pattern,dbm", range(12), DB[:, 0]), "patterns of a codebook"),
        (lines("Pattern,dbm", range(1, 6), DB[:5, 0]), "patterns of a codebook"),
        (lines("Pattern Start time RSSI Temp", BITS, range(12), DB[:, 0], range(12), between=" "), "5 words.* 4 cells"),
        (lines("n,config,rssi,temp", BITS, DB[:, 0], range(12)), "4 names.* 3 cells"),
        (lines("config,dbm", BITS, [-80] * 12), "never changes"),
        (lines("config,s21_re,s21_im", BITS, [1] * 12, [2] * 12), "never changes"),
        (lines("config,s21_re,s21_im", BITS, DB[:, 0], DEGREES[:, 0]), "decibels with angles"),
        (scan("config,pos,s21_db,s21_deg", (1, 2, 3), DB, np.angle(T)), "radians"),
        (lines("config,1,2,3", BITS, *DB.T), "numbers alone"),
        (lines("config,s21_db_5.1ghz,s21_db_5.2ghz,s21_db_5.3ghz", BITS, *DB.T), "each frequency its own row"),
        (lines("config,5.1 GHz,5.2 GHz,5.3 GHz", BITS, *DB.T), "its own row, with a column frequency_hz.$"),
        (lines("Pattern,dbm", (f"{i:03d}" for i in range(12)), DB[:, 0]), "patterns of a codebook"),
        (lines("config,power_dbm", BITS, abs(T[:, 0]) ** 2), "unlikely in dB"),
        (lines("config,s21_db,s21_rad", BITS, DB[:, 0], DEGREES[:, 0]), "unlikely in radians"),
        (lines("config,dbm", BITS, DB[:, 0]) + lines("# moved", BITS, DB[:, 1]), "2 parts, the second from line 15"),
    ],
    ids=range(15),
)
def test_a_refusal_names_the_true_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        import_data(saved(text), out="d")


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        ("az=25,az=0,az=-25", True),
        ("rssi_az25,rssi_az0,rssi_az-25", True),
        ("25°,0°,-25°", False),
        ("25,0,-25", False),
        ("pan=25,pan=0,pan=-25", False),
        ("power_25,power_0,power_-25", False),
        ("theta=25 (dB),theta=0 (dB),theta=-25 (dB)", False),
    ],
)
def test_a_column_for_each_angle(names, kept):
    data = import_data(saved(lines(f"config,{names}", BITS, *DB.T[::-1])), out="d").data
    np.testing.assert_allclose(data.t.reshape(12, 3), abs(T))
    assert data.angles_deg.tolist() == [[-25, 0], [0, 0], [25, 0]] if kept else data.angles_deg is None


def test_columns_of_angles_are_kept_with_their_range():
    import_data(saved(scan("config,Elevation (rad),Az (deg),range_cm,rssi", 0.5, ANGLES[::-1], 150, DB)), out="d")
    data = read_folder("d")
    np.testing.assert_allclose(data.angles_deg[data.t_position[:3]], np.c_[ANGLES[::-1], [np.rad2deg(0.5)] * 3])
    assert (data.range_m, data.positions_m) == (1.5, None)


def test_an_angle_that_goes_with_the_configuration_may_be_where_it_aims(dmacal):
    log = saved(lines("config,azimuth_deg,rssi", BITS, range(-55, 65, 10), DB[:, 0]))
    assert after_asking(dmacal, log, "'azimuth_deg' changes")[0].angles_deg[:2].tolist() == [[-55, 0], [-45, 0]]


def test_a_remedy_keeps_every_column(dmacal):
    data, message = after_asking(dmacal, saved(lines("config,out1,out2,out3", BITS, *DB.T)), "do not say what")
    np.testing.assert_allclose(data.t.reshape(12, 3), abs(T))
    assert len(commands(message)) == 1


def test_a_summary_beside_a_column_for_each_angle_is_asked_about(dmacal):
    saved(lines("config,az=-25,az=0,az=25,mean_dbm", BITS, *DB.T, DB.mean(axis=1)))
    offered = commands(dmacal("import", "log.csv", "--dry-run").err)
    assert [words[-1] for words in offered[1:]] == ["unused=mean_dbm", "unused=az=-25,az=0,az=25"]
    assert dmacal(*offered[1], "--json").json["positions"] == 3


def test_columns_of_hex_under_other_names_may_be_panels(dmacal):
    log = saved(lines("left,right,dbm", *halves("0x{:02X}"), DB[:, 0]))
    assert_one_position(after_asking(dmacal, log, "several elements' bits")[0])


def test_a_column_in_hertz_may_be_the_frequency(dmacal):
    data = after_asking(dmacal, saved(scan("config,band_mhz,dbm", (2400, 2450, 2500), DB)), "'band_mhz'")[0]
    assert (data.frequency_hz.tolist(), data.positions) == ([2.4e9, 2.45e9, 2.5e9], 1)


def test_a_field_solvers_names():
    log = lines(
        'config,"Freq [GHz]","re(S(2,1)) []","im(S(2,1)) []","re(S(1,1)) []","im(S(1,1)) []"',
        BITS,
        [5] * 12,
        T[:, 0].real,
        T[:, 0].imag,
        T[:, 1].real,
        T[:, 1].imag,
    )
    data = import_data(saved(log), out="d").data
    np.testing.assert_allclose(np.c_[data.t.ravel(), data.r.ravel()], T[:, :2])


def test_a_dry_run_shows_each_column_and_writes_nothing(dmacal, tmp_path):
    log = saved(lines("Pattern,Note,Power (dBm)", BITS, ["fine"] * 12, DB[:, 0]))
    shown = [line.split(maxsplit=1) for line in dmacal("import", log, "--dry-run", "--out", "d").out.splitlines()]
    assert shown[1:3] == [["Pattern", "configuration"], ["Note", "not used"]]
    assert dmacal("import", log, "--dry-run", "--json").json["columns"]["Power (dBm)"] == "reading: level in dB"
    assert [file.name for file in tmp_path.iterdir()] == [log]
    assert "--out" in dmacal("import", log).err
    assert "not used" in dmacal("import", log, "--out", "d").err


def test_a_workbook(dmacal):
    book = openpyxl.Workbook()
    for row in [
        ["Tuesday"],
        [],
        ["Index", "Pattern", "Power (dB)"],
        *zip(range(12), map(hex, WORDS), DB[:, 0], strict=True),
    ]:
        book.active.append(row)
    book.create_sheet("notes").append(["bring cables"])
    book.save("log.xlsx")
    assert_one_position(load_data("log.xlsx"))
    settings = book.create_sheet("settings")
    for row in (["power", -10], ["averages", 4]):
        settings.append(row)
    book.save("log.xlsx")
    data, message = after_asking(dmacal, "log.xlsx", "more than one sheet")
    assert commands(message) == [["import", "log.xlsx", "--out", "d", "--table", "Sheet"]]
    assert_one_position(data)


def test_bit_strings_that_a_workbook_holds_as_numbers(tmp_path):
    book = openpyxl.Workbook()
    for row in (["config", "dbm"], [11, -3], [1010, -4]):
        book.active.append(row)
    for cause, number in (("Leading zeros", 11), ("rounded", 1010101010101011)):
        book.active["A2"] = number
        book.save("log.xlsx")
        with pytest.raises(InputError, match=cause):
            load_data("log.xlsx")
    book.active["A2"], book.active["A2"].number_format = 11, "0000"
    book.save("log.xlsx")
    assert load_data("log.xlsx").configs.tolist() == [[0, 0, 1, 1], [1, 0, 1, 0]]
    with zipfile.ZipFile("other.xlsx", "w") as archive:
        archive.writestr("a", "b")
    with pytest.raises(InputError, match="not a workbook"):
        load_data("other.xlsx")


RECORDS = [{"pattern": bits, "power_dbm": level} for bits, level in zip(BITS, DB[:, 0], strict=True)]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps({"who": "bench 2", "log": {"runs": RECORDS}}, indent=1),
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps({"config": CONFIGS.tolist(), "rssi": DB[:, 0].tolist()}),
        json.dumps(
            [{"bits": list(map(bool, row)), "rx": {"dbm": db}} for row, db in zip(CONFIGS, DB[:, 0], strict=True)]
        ),
    ],
    ids=range(5),
)
def test_json_records(text):
    assert_one_position(import_data(saved(text, "log.json"), out="d").data)
    with pytest.raises(InputError, match=r"log\.json: it is cut short"):
        load_data(saved(text[:-9], "log.json"))


def test_json_records_within_records():
    runs = [
        {"pattern": bits, "at": [{"az_deg": a, "dbm": db} for a, db in zip(ANGLES, row, strict=True)]}
        for bits, row in zip(BITS, DB, strict=True)
    ]
    data = load_data(saved(json.dumps({"frequency_hz": 5_000_000_000, "runs": runs}), "log.json"))
    np.testing.assert_allclose(data.t.ravel(), abs(T).ravel())
    assert (data.frequency_hz.tolist(), data.angles_deg[:, 0].tolist()) == ([5e9], [-25, 0, 25])


def save_structs(version, records):
    if version == "7":
        cells = np.empty((1, len(records)), dtype=object)
        cells[0] = records
        scipy.io.savemat("lab.mat", {"runs": cells}, do_compression=True)
        return
    with h5py.File("lab.mat", "w", userblock_size=512) as file:
        for number, record in enumerate(records):
            group = file.create_group(f"#refs#/{number}")
            group.attrs["MATLAB_class"] = np.bytes_("struct")
            for name, value in record.items():
                value = np.ascontiguousarray(np.atleast_2d(value).T)
                group[name] = value.view([("real", "f8"), ("imag", "f8")]) if value.dtype.kind == "c" else value
        references = [[file[f"#refs#/{number}"].ref] for number in range(len(records))]
        file.create_dataset("runs", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_matlab_cell_of_structs(dmacal, version):
    r = complex_noise(np.random.default_rng(5), (12, 2, 2))
    save_structs(version, [{"configs": row * 1.0, "R": matrix} for row, matrix in zip(CONFIGS, r, strict=True)])
    data = import_data("lab.mat", out="first").data
    assert np.array_equal(data.r[:, 0], r)
    assert np.array_equal(data.configs, CONFIGS)
    save_structs(version, [{"configs": CONFIGS[q] * 1.0, "T": T[q, g], "turn": g} for q, g in np.ndindex(12, 3)])
    data = after_asking(dmacal, "lab.mat", "according to 'runs.turn'")[0]
    assert (data.t_position.tolist(), data.t.ravel().tolist()) == ([0, 1, 2] * 12, T.ravel().tolist())


def test_arrays_of_other_names_get_the_whole_command(dmacal):
    r = complex_noise(np.random.default_rng(5), (12, 2, 2))
    scipy.io.savemat("lab.mat", {"diodes": CONFIGS, "S": r.transpose(1, 2, 0)})
    data, message = after_asking(dmacal, "lab.mat", "no array 'configs'")
    assert "--name configs=diodes --name R=S --axes R=out,in,sweep" in message
    assert np.array_equal(data.r[:, 0], r)


def folder(tmp_path, suffix, head, first, second):
    """A file for each configuration, with the columns of `first` and `second` as its frequencies."""
    (tmp_path / "in").mkdir()
    for number, pairs in enumerate(zip(first, second, strict=True)):
        between = "," if suffix == "csv" else " "
        saved(lines(head, (1, 2, 3), *pairs, between=between), f"in/{number}.{suffix}")
    saved(lines("config", BITS), "in/configs.csv")
    return "in"


@pytest.mark.parametrize(
    ("suffix", "head", "first", "second", "block"),
    [
        ("csv", "Frequency (Hz),S21_Magnitude,S21_Phase", DB, DEGREES, "t"),
        ("csv", "Frequency (Hz),S11 (dB),S11 Phase", DB, np.angle(T), "r"),
        ("s1p", "! S11 -> S21\n# Hz S DB R 50\n! freq S11[dB] S11[ang]", DB, DEGREES, "t"),
        ("s1p", "! Trace: S21\n# Hz S MA R 50\n! freq magS11 angS11", abs(T), DEGREES, "t"),
    ],
)
def test_sweeps_are_read_by_their_numbers(tmp_path, suffix, head, first, second, block):
    data = import_data(folder(tmp_path, suffix, head, first, second), out="d").data
    np.testing.assert_allclose(getattr(data, block).reshape(12, 3), T)


def test_sweeps_with_a_phase_in_doubt_get_both_commands(dmacal, tmp_path):
    source = folder(tmp_path, "csv", "Freq (Hz),S11 (dB),S11 Phase", DB, np.angle(T) / 3)
    _, in_radians = commands(dmacal("import", source, "--out", "d").err)
    assert dmacal(*in_radians).status == 0
    np.testing.assert_allclose(np.angle(read_folder("d").r.reshape(12, 3)), np.angle(T) / 3)


@pytest.mark.parametrize(
    ("suffix", "head", "first", "second", "cause"),
    [
        ("s1p", "# Hz S MA R 50", T.real, T.imag, "negative magnitudes"),
        ("s1p", "# Hz S RI R 50", abs(T), DEGREES, "format RI.*magnitudes or decibels"),
        ("s1p", "# Hz S DB R 50", 3 * T.real, 3 * T.imag, "format DB.*real and imaginary"),
        ("s1p", "# Hz S DB R 50", abs(T), DEGREES, "format DB.*linear magnitudes"),
        ("s1p", "# Hz S DB R 50", DB, np.angle(T), "radians"),
        ("s1p", "# Hz S DB R 50", DB[[0] * 12], DEGREES[[0] * 12], "never change"),
        ("csv", "Freq(Hz),S11 linear,S11(DEG)", DB, DEGREES, "negative magnitude"),
        ("csv", '!Keysight\n"Time(s)","S11 (DB)","S11 (DEG)"', DB, DEGREES, "time sweep at one frequency"),
    ],
)
def test_sweeps_that_contradict_their_header_are_refused(tmp_path, suffix, head, first, second, cause):
    with pytest.raises(InputError, match=cause):
        import_data(folder(tmp_path, suffix, head, first, second), out="d")


def test_a_folders_table_is_checked_against_its_sweeps(dmacal, tmp_path):
    (tmp_path / "in").mkdir()
    for number, (q, g) in enumerate(np.ndindex(12, 3)):
        r, t = 9 * T[q, 0], 1e-3 * T[q, g]
        saved(f"# Hz S RI R 50\n1 {r.real} {r.imag} {t.real} {t.imag} {t.real} {t.imag} .1 0", f"in/{number}.s2p")
    saved(scan("config,stop", ANGLES), "in/configs.csv")
    refusal = dmacal("import", "in", "--out", "d", "--probes", 2)
    assert commands(refusal.err) == [["import", "in", "--out", "d", "--probes", "2", "--name", "place=stop"]]
