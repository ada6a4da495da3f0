"""Candidates from a fresh start, which owe nothing to an earlier one."""

from dataclasses import replace

import numpy as np

from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.estimate.blocks.coupling import Coupling
from dmacal.core.estimate.blocks.layout import offsets_of
from dmacal.core.estimate.search.candidates import Candidate, Search, preferred
from dmacal.core.estimate.search.starts import carried, perturbed, random_network, symmetrised, uncoupled_network
from dmacal.core.model.network import Multiport


def first_candidate(search: Search, neighbour: Multiport | None, *, symmetric: bool) -> Candidate:
    """`neighbour` is a network of nearly the same data. R is `symmetric` but for its noise and its ports' tracking."""
    usable = symmetric or not search.blocks.ports.reciprocal
    if neighbour and usable and neighbour.s.shape == (plain := _uncoupled_start(search, search.blocks)).s.shape:
        start = min(plain, neighbour, carried(neighbour, plain), key=search.loss)
        if start is not plain:
            return search.candidate(start, search.blocks)
    layout = search.plenty < 0.5 and search.responses.places_m is not None
    return direct_candidate(search, layout=layout) if symmetric else relaxed_candidate(search, layout=layout)


def uncoupled_candidate(search: Search, blocks: Blocks) -> Candidate:
    """Powers have no regression to start from, and their fit has minima that differ."""
    blocks, responses = replace(blocks, coupling=Coupling("none")), search.training
    if not responses.power_only:
        return search.candidate(_uncoupled_start(search, blocks, by_regression=True), blocks)
    return preferred(*(search.candidate(random_network(responses, search.rng), blocks) for _ in range(4)))


def _uncoupled_start(search: Search, blocks: Blocks, *, by_regression: bool = False) -> Multiport:
    responses, tracking = search.training, np.ones(blocks.ports.receiver_count, dtype=complex)
    if blocks.ports.tracking is not None:
        tracking[: responses.reflected] = blocks.ports.tracking
    responses = replace(responses, values=responses.values / tracking[:, None])
    start = uncoupled_network(responses, symmetric=blocks.ports.reciprocal, by_regression=by_regression)
    start.s[: responses.reflected] *= tracking[: responses.reflected, None]
    return start


def _start(search: Search, blocks: Blocks) -> Multiport:
    """Without coupling at first, and later with a weak random one. With one entry, C = 0 lies on a saddle where the
    source and the receiver see the elements alike."""
    again = blocks.form in search.tried
    search.tried.add(blocks.form)
    if search.responses.power_only:
        start = uncoupled_candidate(search, search.blocks).network
    else:
        start = _uncoupled_start(search, blocks, by_regression=again and search.rng.random() < 0.3)
    saddle = search.responses.means.size == 1 and not blocks.symmetric and blocks.coupling.offsets is None
    return perturbed(start, search.rng, symmetric=blocks.symmetric) if again or saddle else start


def _laid_out(search: Search, blocks: Blocks, layout: bool) -> Blocks:
    if not layout or (places := search.responses.places_m) is None:
        return blocks
    return replace(blocks, coupling=replace(blocks.coupling, offsets=offsets_of(places, symmetric=blocks.symmetric)))


def direct_candidate(search: Search, *, layout: bool = False) -> Candidate:
    blocks = _laid_out(search, search.blocks, layout)
    found = search.candidate(_start(search, blocks), blocks)
    # Only now can the ports' signs be made to agree with the layout.
    return preferred(found, search.candidate(found.network, blocks)) if layout else found


def relaxed_candidate(search: Search, *, layout: bool = False) -> Candidate:
    """With C free the way to the minimum is far smoother. So fit that, and then tie it as far as the data bear."""
    blocks = _laid_out(search, search.blocks.in_form("general"), layout)
    general = search.candidate(_start(search, blocks), blocks)
    if not search.blocks.symmetric:
        return general
    best, network = general if "general" in search.forms else None, general.network
    for tied in dict.fromkeys(
        [search.blocks.in_form("ports") if search.blocks.ports.reciprocal else search.blocks, search.blocks]
    ):
        if tied.form not in search.forms:
            continue
        tracking = (
            np.ones(tied.ports.source_count, dtype=complex) if tied.ports.tracking is None else tied.ports.tracking
        )
        start = symmetrised(network, tracking if tied.ports.reciprocal else None)
        found = search.candidate(start, _laid_out(search, tied, layout), 2 * best.loss if best else np.inf)
        best, network = preferred(best or found, found), found.network
        if best is not found:
            break
    return best or general
