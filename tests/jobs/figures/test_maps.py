import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dmacal.jobs.figures.maps import COLOURS, draw_levels


@pytest.mark.parametrize("across", [[-0.02, 0, 0.02], [-0.03, 0, 0.01]], ids=["even", "uneven"])
def test_each_level_is_drawn_at_its_own_position(across):
    rng = np.random.default_rng(0)
    positions_m = rng.permutation([[x, y, 0.3] for x in across for y in (0.01, 0.03)])
    levels, canvas = rng.random(6), FigureCanvasAgg(Figure())
    panel = canvas.figure.subplots()
    draw_levels(panel, positions_m, levels, Normalize(0, 1), [])
    canvas.draw()
    x, y = panel.transData.transform(1e3 * positions_m[:, :2]).astype(int).T
    np.testing.assert_allclose(np.asarray(canvas.buffer_rgba())[::-1][y, x], COLOURS(levels, bytes=True), atol=1)
