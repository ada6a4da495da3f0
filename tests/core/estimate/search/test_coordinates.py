from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.estimate.responses import responses_of
from dmacal.core.estimate.search.coordinates import Coordinates
from dmacal.core.estimate.search.fit import blocks_for
from dmacal.core.estimate.solver.problem import linearise
from dmacal.core.simulate.flaws import one_way, with_port_errors, with_sag
from dmacal.core.simulate.twin import Twin, make_twin


@pytest.mark.parametrize(
    ("flaw", "form", "states"),
    [
        (lambda truth: truth, "reciprocal", 4),
        (lambda truth: with_port_errors(truth, gain_db=2, phase_deg=50), "ports", 3),
        (one_way, "general", 3),
        (lambda truth: with_sag(truth, rise=0.3), "reciprocal", 2),
    ],
)
@pytest.mark.parametrize("probes", [[], [1]])
def test_the_fits_coordinates_hold_any_antenna_of_their_form(flaw, form, states, probes):
    truth = flaw(make_twin(feeds=2, elements=6, states=states, grid=(2, 1)).truth)
    responses = responses_of(Twin(truth).unseen(), np.array(probes, dtype=int))
    blocks = blocks_for(responses, form)
    if truth.at().sag is not None:
        blocks = replace(blocks, loads=replace(blocks.loads, sag_about=0.5))
    frame = Coordinates.around(truth.at(), responses, blocks)
    unknowns = frame.unknowns(truth.at())
    assert abs(linearise(unknowns, frame.observations()).residual).max() < 1e-4
    assert abs(responses.errors(frame.network(unknowns))).max() < 1e-5
