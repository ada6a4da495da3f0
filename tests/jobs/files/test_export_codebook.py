"""A codebook's header, compiled, against the bytes that the drivers put on the wire."""

import re
import subprocess
import tomllib

import numpy as np
import pytest

from dmacal.actors.driver_spec import DriverSpec
from dmacal.actors.drivers.base.serial_link import SerialLink
from dmacal.actors.rig_file import read_rig
from dmacal.core.base.errors import InputError
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import make_codebook
from dmacal.jobs.bench.simulate import simulated_rig, write_rig
from dmacal.jobs.files.export_codebook import export_codebook

PRINT = """
#include <stdio.h>
#include "2 x.h"
#include "2 x.h"
int main(void) { return fwrite(codebook_2_x_patterns, CODEBOOK_2_X_BYTES, CODEBOOK_2_X_BEAMS, stdout) == 0; }
"""


@pytest.fixture
def book(twin, tmp_path):
    return make_codebook(twin.truth, restarts=1, out=tmp_path / "book", track=False)


def rewire(path, **changes):
    tables = tomllib.loads(path.read_text())
    tables["controller"] |= changes
    write_rig(tables, path)


@pytest.mark.system
def test_the_compiled_header_holds_what_the_driver_sends(twin, book, tmp_path, monkeypatch):
    path, sent, write = tmp_path / "rig.toml", [], SerialLink.write
    monkeypatch.setattr(SerialLink, "write", lambda link, text: sent.append(text) or write(link, text))
    with simulated_rig(twin, path):
        rewire(path, wiring=[int(n) for n in np.random.default_rng(0).permutation(16)[:14] + 1], inverted=[3])
        rig = read_rig(path)
        driver = DriverSpec.of(rig, "controller").make()
        driver.connect()
        sent.clear()
        for levels in rig.patterns(book.config):
            driver.set_outputs(levels)
        on_the_wire = [re.search("V([0-9A-F]{4})", frame)[1] for frame in sent]
        driver.close()
    export_codebook(tmp_path / "book", tmp_path / "2 x.h", path, force=False)
    export_codebook(tmp_path / "book.csv", tmp_path / "x.hex", path, force=False)
    (tmp_path / "main.c").write_text(PRINT)
    subprocess.run(["cc", "-std=c99", "-pedantic", "-Wall", "-Werror", "main.c"], cwd=tmp_path, check=True)
    compiled = subprocess.run([tmp_path / "a.out"], capture_output=True, check=True).stdout
    assert len(on_the_wire) == 6
    assert compiled == bytes.fromhex("".join(on_the_wire))
    assert (tmp_path / "x.hex").read_text().split() == on_the_wire


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"encoding": "bytes", "order": "lsb-first"}, "0520"),
        ({"encoding": "hex", "order": "backward"}, "2005"),
        ({"encoding": "bits", "order": "backward", "separator": ","}, "8014"),
        ({"encoding": "bits"}, "A004"),
    ],
)
def test_a_described_controller_gets_its_own_order(twin, tmp_path, settings, expected):
    fixed = {number: int(number in (1, 3, 14)) for number in range(1, 15)}
    make_codebook(twin.truth, pairs=[[1]], fixed=fixed, out=tmp_path / "book", track=False)
    with simulated_rig(twin, tmp_path / "rig.toml"):
        settings |= {"port": "COM5", "outputs": 14, "command": "{pattern}"}
        rewire(tmp_path / "rig.toml", driver="described", settings=settings)
    export_codebook(tmp_path / "book", tmp_path / "x.hex", tmp_path / "rig.toml", force=False)
    assert (tmp_path / "x.hex").read_text() == f"{expected}\n"


def test_without_a_rig_each_element_takes_its_bits_in_order(twin, book, tmp_path):
    truth = make_twin(feeds=1, elements=5, states=4, grid=(1, 1)).truth
    make_codebook(truth, fixed={1: 1, 2: 0, 3: 0, 4: 1, 5: 1}, out=tmp_path / "four", track=False)
    notes = export_codebook(tmp_path / "four", tmp_path / "x.hex", None, force=False)
    assert ((tmp_path / "x.hex").read_text(), "No --rig" in notes[0]) == ("0141\n", True)
    with simulated_rig(twin, tmp_path / "rig.toml"), pytest.raises(InputError, match="Name the rig of their antenna"):
        export_codebook(tmp_path / "four", tmp_path / "y.h", tmp_path / "rig.toml", force=False)
    with pytest.raises(InputError, match="not a table of beams"):
        export_codebook(tmp_path / "rig.toml", tmp_path / "y.h", None, force=False)
    with pytest.raises(InputError, match="--force"):
        export_codebook(tmp_path / "book", tmp_path / "x.hex", None, force=False)
