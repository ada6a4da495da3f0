import numpy as np
import pytest

from dmacal.core.plans.listed import listed_plan
from dmacal.core.plans.paths import Paths


@pytest.mark.parametrize(("positions", "sweeps"), [(0, 1), (3, 3)])
def test_a_list_of_one_configuration_measures_no_other(positions, sweeps):
    config = np.array([[1, 0, 1, 1]], dtype=np.uint8)
    plan = listed_plan(config, ["random"], positions=positions, states=2, paths=Paths.direct(2, min(positions, 1)))
    assert plan.roles.tolist() == ["monitor", *["random"] * sweeps, "monitor"]
    assert (plan.configs == config).all()
