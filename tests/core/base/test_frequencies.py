import numpy as np

from dmacal.core.base.frequencies import list_frequencies


def test_a_long_grid_is_listed_around_the_frequency_that_was_asked_for():
    grid = np.arange(1.0, 101)
    assert list_frequencies(grid, 50.4) == "..., 45, 46, 47, 48, 49, 50, 51, 52, 53, 54, 55, 56, ..."
    assert list_frequencies(grid, 500).endswith("99, 100")
    assert list_frequencies(grid).startswith("1, 2, ")
    assert list_frequencies(grid[:3], 7) == "1, 2, 3"
