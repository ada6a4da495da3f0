import json
import os
from dataclasses import dataclass, replace

# Before NumPy loads: the tests run side by side, and small matrices gain nothing from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ |= {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI"):
    os.environ.pop(name, None)

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from dmacal.core.model.model import Model  # noqa: E402
from dmacal.core.model.ties import Ties  # noqa: E402
from dmacal.core.plans.grid import probe_grid  # noqa: E402
from dmacal.core.plans.plan import make_plan  # noqa: E402
from dmacal.core.simulate.flaws import one_way, with_sag  # noqa: E402
from dmacal.core.simulate.twin import make_twin, with_noise  # noqa: E402
from dmacal.jobs.calibrate.fit import fit  # noqa: E402
from dmacal.jobs.cluster.session import ray_session  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """`pytest -m "not system"` leaves out what needs Ray, and these files."""
    slow = "jobs/cluster jobs/tracking jobs/end_to_end jobs/acquisition infra test_browser test_packaging test_nec"
    for item in items:
        if "ray" in item.fixturenames or any(part in item.nodeid.split("::")[0] for part in slow.split()):
            item.add_marker(pytest.mark.system)
    # The longest files go first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: not any(name in item.nodeid for name in ("/test_run.py", "/test_docs.py")))


@pytest.fixture(scope="session", autouse=True)
def dmacal_home(tmp_path_factory):
    """One MLflow store for the session, since making one takes seconds. Tests give their models names of their own."""
    home = tmp_path_factory.mktemp("home")
    os.environ["DMACAL_HOME"] = str(home)
    return home


@pytest.fixture(scope="session")
def ray():
    """A private Ray for the session, which every job in this process then uses."""
    with ray_session() as module:
        yield module


@pytest.fixture(scope="session")
def twin():
    """A small antenna: 3 feeds, 14 elements, 3 × 2 positions."""
    return make_twin(feeds=3, elements=14, grid=(3, 2))


@pytest.fixture(scope="session")
def fast_data(twin):
    return twin.measure(make_plan("fast", feeds=3, elements=14, positions=6))


@pytest.fixture(scope="session")
def paper_data(twin):
    return twin.measure(make_plan("paper", feeds=3, elements=14, positions=6, random=200, scans=20))


@pytest.fixture(scope="session")
def kinds():
    """A true model of each kind that a fit can give, by name: 3 feeds, 8 elements, 2 × 2 positions."""
    whole = make_twin(feeds=3, elements=8, grid=(2, 2)).truth
    network, ties = whole.at(), Ties(np.arange(8) // 2 * 2, np.tile([0, 1], (8, 1)))

    def without(*entries, model=whole):
        known = np.ones((model.feeds + model.positions, model.feeds), dtype=bool)
        for entry in entries:
            known[entry] = False
        return replace(model, known=known)

    link = replace(make_twin(feeds=1, elements=8, grid=(1, 1)).truth, positions_m=None, frequency_hz=np.array([np.nan]))
    return {
        "one way": one_way(whole),
        "sag": with_sag(whole, rise=0.3),
        "tied": replace(whole, networks=(ties.whole(ties.reduced(network)),), ties=ties),
        "no T": replace(whole, networks=(network.with_radiation(network.s[:0]),), positions_m=None),
        "no R": without(np.s_[:3]),
        "part of R": without((0, 2), (2, 0)),
        "part of T": without((3, 1), 6),
        "power scan": replace(whole, phase=False),
        "power only": replace(without(np.s_[:3]), phase=False),
        "one link": replace(without(0, model=link), phase=False),
    }


@dataclass
class DipoleArray:
    """16 short dipoles, tilted in the plane z = 0, at a wavelength of 1 m. Their field is the textbook's, in spherical
    components about each dipole. The feeds do not radiate."""

    network: object
    elements_m: np.ndarray
    axes: np.ndarray

    def rows(self, points_m, along):
        """[S_GF, S_GM], for probes along these unit vectors."""
        rays = np.asarray(points_m)[:, None] - self.elements_m
        kr = 2 * np.pi * np.linalg.norm(rays, axis=2, keepdims=True)
        radial = 2 * np.pi * rays / kr
        cos = (radial * self.axes).sum(axis=2, keepdims=True)
        e_r = 2 * cos * (1 + 1 / (1j * kr)) / kr**2
        e_theta = 1j * (1 + 1 / (1j * kr) - 1 / kr**2) / kr  # over sin θ, by which the unit vector below is too long
        field = (e_r * radial + e_theta * (cos * radial - self.axes)) * np.exp(-1j * kr)
        return np.pad((field * np.asarray(along)[:, None]).sum(axis=2), ((0, 0), (self.network.feeds, 0)))

    def model(self, points_m, polarisation):
        polarisation = np.broadcast_to(polarisation, len(points_m))
        rows = self.rows(points_m, np.eye(3)[(polarisation == "y").astype(int)])
        networks = (self.network.with_radiation(rows),)
        return Model(
            networks, np.array([299_792_458.0]), points_m, polarisation=polarisation, elements_m=self.elements_m
        )

    def scan(self, polarisations="xy", scans=12, step_m=0.6, across=11):
        points_m = np.tile(probe_grid(across, across, step_m, 1.5), (len(polarisations), 1))
        twin = with_noise(self.model(points_m, np.repeat(list(polarisations), across**2)))
        plan = make_plan("fast", feeds=3, elements=16, positions=len(points_m), scans=scans, tests=0, random=0)
        return twin.measure(plan)


@pytest.fixture(scope="session")
def dipoles():
    rng = np.random.default_rng(0)
    elements_m = probe_grid(4, 4, 0.55, 0) + rng.uniform(-0.05, 0.05, (16, 3)) * [1, 1, 0]
    tilt = rng.uniform(0.1, 0.6, 16)
    network = make_twin(feeds=3, elements=16, grid=(1, 1)).truth.at().referenced
    return DipoleArray(network, elements_m, np.c_[np.cos(tilt), np.sin(tilt), 0 * tilt])


@pytest.fixture(scope="session")
def sheet_model(dipoles):
    """Fitted to a scan of the dipoles in both polarisations. Its valid cone reaches 51°."""
    return fit(dipoles.scan(), aperture="2.3x2.3", track=False).fitted


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def dmacal(capfd):
    """Run a command in this process."""
    from dmacal.jobs.cli.main import main

    def run(*words):
        capfd.readouterr()
        status = main([str(word) for word in words])
        return Outcome(status, *capfd.readouterr())

    return run
