"""One set, written in a random spelling, reads back as the same numbers."""

import csv
import io

import numpy as np
import pytest
import scipy.io

from dmacal.core.base.arrays import complex_noise
from dmacal.core.base.errors import InputError
from dmacal.jobs.files.import_data import import_data

ROWS = 14


class Writer:
    """Somebody's habits, drawn from a seed."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.delimiter = self.pick(",", ";", "\t")
        self.point = "." if self.delimiter == "," else self.pick(".", ",")
        self.configs = self.rng.integers(2, size=(ROWS, self.pick(5, 8, 16, 37)))
        self.configs[0], self.configs[1] = 0, 1

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def numbers(self, values):
        form = self.pick("{:.12g}", "{:+.11E}", "{:.13f}")
        return [form.format(value).replace(".", self.point) for value in values]

    def config_columns(self):
        bits, elements = ["".join(map(str, row)) for row in self.configs], self.configs.shape[1]
        way = self.pick("columns", "bits", "list", "hex", "bytes")
        if way == "columns":
            name, states = self.pick("e{}", "Pin {}", "D{}"), self.pick("01", "12", ("-1", "+1"), ("OFF", "ON"))
            order = self.pick(range(elements), self.rng.permutation(elements))
            return {name.format(i + 1): [states[state] for state in self.configs[:, i]] for i in order}
        if way == "hex":
            cells = list(map(self.pick("0x{:X}", "!0x{:012x}", "{:X}h").format, (int(row, 2) for row in bits)))
        elif way == "bytes":
            form = self.pick("0x{:X}", "0x{:02x}")
            cells = [" ".join(map(form.format, int(row, 2).to_bytes(-(-elements // 8)))) for row in bits]
        else:
            cells = list(map(str, self.configs.tolist())) if way == "list" else bits
        return {self.pick("config", "Pattern", "Codeword", "state"): cells}

    def table(self, path, columns):
        columns = columns | self.config_columns()
        extras = {"Temperature": self.numbers(20 + self.rng.random(ROWS)), "comment": ["fine; again, é"] * ROWS}
        extras["Index"] = range(ROWS)
        columns |= {name: cells for name, cells in extras.items() if self.pick(0, 1)}
        names = self.pick(list(columns), list(columns)[::-1])
        text = io.StringIO(self.pick("", "# bench 2\n", "Monday's run\n\n"))
        text.seek(0, io.SEEK_END)
        quoting = self.pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
        writer = csv.writer(text, delimiter=self.delimiter, quoting=quoting, lineterminator="\n")
        writer.writerows([names, *zip(*(columns[name] for name in names), strict=True)])
        self.save(path, text.getvalue())

    def save(self, path, text):
        text = text.replace("\n", self.pick("\n", "\r\n"))
        path.write_bytes(text.encode(self.pick("utf-8", "utf-8-sig", "utf-16", "cp1252")))

    def place_columns(self, position):
        name, scale = self.pick(("position", None), ("x_mm", 1000), ("X Pos (cm)", 100), ("probe_x [m]", 1))
        return {name: position + 1 if scale is None else self.numbers(0.05 * scale * position)}

    def touchstone(self, path, s):
        (unit, scale), form, version_2 = (
            self.pick(("Hz", 1e9), ("MHz", 1e3), ("GHZ", 1)),
            self.pick("RI", "MA", "dB"),
            self.pick(False, True),
        )
        ports, by_column = s.shape[1], s.shape[1] == 2 and (not version_2 or self.pick(False, True))
        lines = [self.pick("!", "! Port impedance: 50 ohm", "! Gamma sweep, #3", "! Port 1 = horn")]
        lines += ["[Version] 2.0"] * version_2 + [f"# {unit} S {form}{self.pick('', ' R 50', ' r 50.0')}"]
        if version_2:
            lines += [f"[Number of Ports] {ports}"]
            lines += [f"[Two-Port Data Order] {'21_12' if by_column else '12_21'}"] * (ports == 2)
            lines += [f"[Number of Frequencies] {len(s)}"]
            lines += ["[Begin Information]", "1 2 3", "[End Information]"] * self.pick(0, 1) + ["[Network Data]"]
        for frequency, matrix in enumerate(s.mT if by_column else s, 1):
            size = 20 * np.log10(abs(matrix)) if form == "dB" else abs(matrix)
            pairs = np.stack((matrix.real, matrix.imag) if form == "RI" else (size, np.angle(matrix, deg=True)), -1)
            rows = [" ".join(self.numbers(row)) for row in pairs.reshape(1 if ports < 3 else ports, -1)]
            lines += [f"{frequency * scale:.0f}\t" + "\n ".join(rows) + self.pick("", " ! ok")]
        self.save(path, "\n".join(lines + ["[End]"] * version_2) + self.pick("", "\n"))

    def read(self, source, out, **options):
        data = import_data(source, out=out, elements=self.configs.shape[1], **options).data
        assert np.array_equal(data.configs, self.configs)
        return data


@pytest.mark.parametrize("seed", range(60))
def test_a_log(tmp_path, seed):
    writer = Writer(seed)
    t, position = 0.01 * complex_noise(writer.rng, (ROWS,)), np.arange(ROWS) % 3
    db, degrees = 20 * np.log10(abs(t)), np.angle(t, deg=True)
    readings = writer.pick(
        {"Power (dBm)": db},
        {"rx_power_mW": abs(t) ** 2},
        {"RSSI": db},
        {"S21_real": t.real, "S21_imag": t.imag},
        {"S21 (dB)": db, "S21 Phase (deg)": degrees},
        {"magnitude": abs(t), "phase [rad]": np.angle(t)},
    )
    columns = {name: writer.numbers(values) for name, values in readings.items()}
    writer.table(tmp_path / "log.csv", columns | writer.place_columns(position))
    data = writer.read(tmp_path / "log.csv", tmp_path / "d")
    np.testing.assert_allclose(data.t.ravel(), t if len(readings) == 2 else abs(t), rtol=1e-5)
    assert (data.phase, data.t_position.tolist()) == (len(readings) == 2, position.tolist())
    assert data.positions_m is None or data.positions_m[:, 0] == pytest.approx([0, 0.05, 0.1])


@pytest.mark.parametrize("seed", range(25))
def test_a_folder(tmp_path, seed):
    writer = Writer(seed)
    ports, position = writer.pick(2, 3, 4), np.arange(ROWS) % 3
    s, files = complex_noise(writer.rng, (ROWS, 2, ports, ports)), [f"run {row}.s{ports}p" for row in range(ROWS)]
    for name, matrices in zip(files, s, strict=True):
        writer.touchstone(tmp_path / name, matrices)
    writer.table(tmp_path / "configs.csv", writer.pick({}, {"File name": files}) | writer.place_columns(position))
    data = writer.read(tmp_path, tmp_path / "d", probes=[ports])
    np.testing.assert_allclose(data.r, s[:, :, :-1, :-1], atol=1e-9)
    np.testing.assert_allclose(data.t, s[:, :, -1, :-1], atol=1e-9)
    assert data.t_position.tolist() == position.tolist()


@pytest.mark.parametrize("seed", range(25))
def test_arrays(tmp_path, seed):
    writer = Writer(seed)
    frequencies, positions, feeds = writer.rng.integers(1, 4, size=3)
    s = complex_noise(writer.rng, (ROWS, frequencies, feeds + positions, feeds))
    blocks = {"R": (s[:, :, :feeds], "sweep frequency out in"), "T": (s[:, :, feeds:], "sweep frequency position feed")}
    arrays, names, axes = {"configs": writer.configs * writer.pick(1, 1.0) + writer.pick(0, 1), "t": 1.0}, {}, {}
    for name in writer.pick("RT", "R", "T"):
        order, names[name] = writer.rng.permutation(4), writer.pick(name, f"my_{name}")
        arrays[names[name]], axes[name] = blocks[name][0].transpose(order), np.array(blocks[name][1].split())[order]
    path = tmp_path / writer.pick("a.npz", "a.mat")
    np.savez(path, **arrays) if path.suffix == ".npz" else scipy.io.savemat(path, arrays)
    data = writer.read(path, tmp_path / "d", names=names, axes=axes)
    assert np.array_equal(data.r, blocks["R"][0]) if "R" in names else not data.has_r
    assert np.array_equal(data.t, blocks["T"][0].swapaxes(1, 2).reshape(-1, frequencies, feeds)) == ("T" in names)


OTHER_NAMES = (
    "Result",
    "Value",
    "Level",
    "P",
    "aux",
    "m1",
    "Angle (deg)",
    "run",
    "Power",
    "Extra (dB)",
    "stop",
    "n",
    "q",
)


@pytest.mark.parametrize("seed", [*range(80), 658, 833, 1635])
def test_renamed_added_and_reordered_columns_are_right_or_refused(tmp_path, seed):
    writer = Writer(seed)
    rng, places, again = writer.rng, writer.pick(1, 2, 5), writer.pick(1, 1, 3)
    words = rng.permutation(1 << 10)[: writer.pick(8, 30)] | 0x210
    configs = np.unique(words)[:, None] >> np.arange(10)[::-1] & 1
    row, place, repeat = np.indices((len(configs), places, again)).reshape(3, -1)[
        :, writer.pick(slice(None), rng.permutation(len(configs) * places * again))
    ]
    t = ((configs - 0.4) @ complex_noise(rng, (10, places)))[row, place] * 1e-3
    level = np.round(20 * np.log10(abs(t + 1e-5 * complex_noise(rng, t.shape))), 2)
    bits = ["".join(map(str, each)) for each in configs[row]]
    panels = {"Pattern": [cell[:5] for cell in bits], "Pattern 2nd": [cell[5:] for cell in bits]}
    columns = writer.pick({"config": bits}, {"config": bits}, panels) | {"x_mm": 15 * place, "Power (dBm)": level}
    extras = {"Index": np.arange(len(row)), "Trial": repeat, "Temp": 21 + rng.random(len(row)), "Tx": 0 * row - 10}
    extras |= {"Spread": np.round(0.3 * rng.random(len(row)), 2), "Remark": ["ok"] * len(row)}
    columns |= {name: cells for name, cells in extras.items() if rng.random() < 0.4}
    free = list(rng.permutation(OTHER_NAMES))
    named = {(free.pop() if rng.random() < 0.25 else name): cells for name, cells in columns.items()}
    order = rng.permutation(list(named))
    rows = zip(*(named[name] for name in order), strict=True)
    (tmp_path / "log.csv").write_text("\n".join(",".join(map(str, cells)) for cells in [order, *rows]))
    try:
        data = import_data(tmp_path / "log.csv", out=None, dry_run=True).data
    except InputError:
        assert named.keys() != columns.keys() or "config" not in columns
        return
    assert np.array_equal(data.configs, configs[row])
    assert (data.t_position.tolist(), data.phase) == (place.tolist(), False)
    np.testing.assert_allclose(20 * np.log10(data.t.real.ravel()), level)
