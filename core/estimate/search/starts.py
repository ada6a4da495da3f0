"""Where the least-squares fit starts: the antenna as it would be without coupling."""

from dataclasses import replace

import numpy as np

from dmacal.core.base.arrays import Complex, complex_noise, power
from dmacal.core.data.measurements import distinct
from dmacal.core.estimate.blocks.layout import Offsets
from dmacal.core.estimate.responses import Responses, symmetric_mean
from dmacal.core.model.network import Multiport

_SPARSE_FIRST = 3  # a regression's weights fall by this power of the elements on, as coupling spoils it ever more
_REGRESSION_RIDGE = 0.1  # for each unknown, in ordinary configurations: keeps a barely determined regression tame
_FILL_ROUNDS = 20  # of filling unmeasured entries from the rank-one fit; it converges by about half a round
_PERTURBATION = 0.1  # the norm of a row of a random C: well below 1, at which a loop would resonate
_FIRST_GUESS = 0.3  # of the variation that random elements give at first, where there is no phase to regress


def uncoupled_network(responses: Responses, *, symmetric: bool, by_regression: bool = False) -> Multiport:
    """The network with C = 0 in which each element adds λ a bᵀ, with λ = 1 for its largest.

    If `symmetric`, a is b at the feeds. Otherwise how the product is split is left to the fit.
    """
    base, changes = (None if by_regression else _toggled(responses)) or _regressed(responses)
    feeds = responses.reflected if symmetric else 0
    if feeds:
        changes[:, :, :feeds] = symmetric_mean(changes[:, :, :feeds])
    changes = _filled(changes)
    strongest = changes[np.arange(len(changes)), power(changes).sum(axis=(2, 3)).argmax(axis=1)]
    left, _, right = np.linalg.svd(strongest[:, :feeds] if feeds else strongest, full_matrices=False)
    a, b = left[:, :, 0], left[:, :, 0] if feeds else right[:, 0]
    sizes = np.einsum("ir,ikrs,is->ik", a.conj(), changes[:, :, : a.shape[1]], b.conj())
    # Noise-free data can hold an exactly dead element, whose waves would be zero and stay zero.
    sizes[sizes == 0] = 1e-9 * max(float(abs(sizes).max()), 1e-30)
    largest = sizes[np.arange(len(sizes)), abs(sizes).argmax(axis=1)][:, None]
    heard = np.einsum("irs,is->ir", strongest[:, a.shape[1] :], b.conj()) / largest
    a, b = np.hstack([a, heard]) * np.sqrt(largest), b * np.sqrt(largest)
    return _network(responses, np.nan_to_num(base), a, b, np.pad(sizes / largest, ((0, 0), (1, 0))))


def random_network(responses: Responses, rng: np.random.Generator) -> Multiport:
    """For magnitudes, which no regression can give a start: their mean, and weak elements of any phase."""
    elements, (receivers, sources) = responses.elements, responses.means.shape
    size = (_FIRST_GUESS**2 * float(np.nanmean(responses.variances)) * 8 / elements) ** 0.25
    a, b = (size * np.exp(2j * np.pi * rng.random((elements, count))) for count in (receivers, sources))
    loads = np.exp(2j * np.pi * rng.random((elements, responses.states)))
    loads[:, :2] = 0, 1
    return _network(responses, np.nan_to_num(responses.means), a, b, loads)


def perturbed(start: Multiport, rng: np.random.Generator, *, symmetric: bool = True) -> Multiport:
    """With a weak random coupling, which is symmetric or else antisymmetric."""
    noise = np.triu(complex_noise(rng, (start.elements,) * 2), 1) * _PERTURBATION / np.sqrt(start.elements)
    noise = noise + noise.T if symmetric else noise - noise.T
    return replace(start, s=start.s + np.pad(noise, ((start.feeds, start.positions), (start.feeds, 0))))


def symmetrised(network: Multiport, tracking: Complex | None = None) -> Multiport:
    """The same antenna with its element ports rescaled so that C is as symmetric as it can be; or all of S but for
    the feeds' `tracking`, if that is given."""
    elements = slice(network.feeds, network.ports)
    square = (
        network.block("MM")
        if tracking is None
        else network.square / np.r_[tracking, np.ones(network.elements)][:, None]
    )
    square = square - np.diag(square.diagonal())
    normal = np.diag(power(square).sum(axis=0)) - square.T.conj() * square
    if tracking is not None:  # the feeds' scale is given
        z = np.linalg.lstsq(normal[elements, elements], -normal[elements, : network.feeds].sum(axis=1))[0]
    else:
        z = np.linalg.eigh(normal)[1][:, 0] * np.sqrt(network.elements)
    return _rescaled(network, np.sqrt(np.where(z == 0, 1, z)))


def periodic(network: Multiport, offsets: Offsets, *, symmetric: bool) -> Multiport:
    """The same antenna with its element ports rescaled so that couplings at one offset are alike, if they can be.

    A symmetric C leaves only each port's sign free. Otherwise, the ports are turned so that the strongest source
    reaches them all in phase: its wave front then changes all the couplings at one offset alike.
    """
    if not symmetric:
        drives = network.block("MF")[:, power(network.block("MF")).sum(axis=0).argmax()]
        return _rescaled(network, np.where(drives == 0, 1, np.sign(drives)))
    coupling = network.block("MM")
    usual = np.sign(np.sqrt(offsets.means(coupling**2))) * (offsets.distance == 0)
    agreement = (np.sign(coupling) * usual.conj()[offsets.group]).real
    return _rescaled(network, np.where(np.linalg.eigh(agreement + agreement.T)[1][:, -1] < 0, -1, 1) + 0j)


def _rescaled(network: Multiport, scale: Complex) -> Multiport:
    elements, s = slice(network.feeds, network.ports), network.s.copy()
    s[:, elements] *= scale
    s[elements] /= scale[:, None]
    return replace(network, s=s)


def carried(neighbour: Multiport, start: Multiport) -> Multiport:
    """This frequency's toggles with the neighbour's coupling, after aligning the free sign of each port."""
    elements, s = slice(start.feeds, start.ports), start.s.copy()
    signs = np.where((start.block("MF") * neighbour.block("MF").conj()).sum(axis=1).real < 0, -1, 1)
    s[elements, elements] = neighbour.block("MM") * signs * signs[:, None]
    return replace(start, s=s)


def _network(responses: Responses, base: Complex, a: Complex, b: Complex, loads: Complex) -> Multiport:
    return responses.network(np.block([[base, a.T], [b, np.zeros((len(b), len(b)))]]), loads)


def _toggled(responses: Responses) -> tuple[Complex, Complex] | None:
    """The reference, and each toggle's change from it (elements, states - 1, ...); None unless all were measured."""
    on, toggles = np.count_nonzero(responses.configs, axis=1), responses.states - 1
    whole = (np.isnan(responses.values) == np.isnan(responses.means)).all(axis=(1, 2))
    if np.count_nonzero(whole & (on <= 1)) < 1 + responses.elements * toggles:
        return None
    single, base = responses.configs[on == 1], responses.values[on == 0][0]
    order = np.argsort(single.argmax(axis=1) * toggles + single.max(axis=1))
    return base, responses.values[on == 1][order].reshape(responses.elements, toggles, *base.shape) - base


def _regressed(responses: Responses) -> tuple[Complex, Complex]:
    """The same by regression on the states. Toggles count most where there are any."""
    configs, shape = responses.configs, responses.means.shape
    design = (configs[:, :, None] == np.arange(1, responses.states)).reshape(len(configs), -1).astype(float)
    values = responses.values.reshape(len(configs), -1)
    found = np.full((1 + design.shape[1], values.shape[1]), np.nan, dtype=complex)
    masks, kind = distinct(np.ascontiguousarray(~np.isnan(values).T).view(np.uint8))
    for number, mask in enumerate(masks.astype(bool)):
        if not mask.any():
            continue
        weight = (0.3 + np.count_nonzero(configs[mask], axis=1)) ** -float(_SPARSE_FIRST)
        weight /= np.quantile(weight, 0.25)
        x, y = design[mask], values[np.ix_(mask, kind == number)]
        middle, mean = np.average(x, axis=0, weights=weight), np.average(y, axis=0, weights=weight)
        weighted = (x - middle).T * weight
        ridge = _REGRESSION_RIDGE * design.shape[1] * np.eye(design.shape[1])
        effects = np.linalg.solve(weighted @ (x - middle) + ridge, weighted @ y)
        found[:, kind == number] = np.vstack([mean - middle @ effects, effects])
    return found[0].reshape(shape), found[1:].reshape(responses.elements, responses.states - 1, *shape)


def _filled(changes: Complex) -> Complex:
    """Matrices that are about of rank one, with their unmeasured entries filled in accordingly."""
    missing = np.isnan(changes)
    if not missing.any():
        return changes
    heard = ~missing.all(axis=-1, keepdims=True) & ~missing.all(axis=-2, keepdims=True)
    guess = np.where(heard, np.nanmean(changes, axis=(-2, -1), keepdims=True), 0)
    for _ in range(_FILL_ROUNDS):
        left, values, right = np.linalg.svd(np.where(missing, guess, changes), full_matrices=False)
        guess = left[..., :1] * values[..., :1, None] * right[..., :1, :]
    return np.where(missing, guess, changes)
