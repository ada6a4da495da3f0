"""A proven limit on the intensity at one position, whatever the configuration and the feed signal.

The best intensity is the power of the position's row of T. That row is what reaches the feeds of the transposed
network when the position alone sends a wave. There, give each element one wave w for each of its states but 0. That
wave is either 0, or the state's load times the wave a that reaches the element, and then the element's other waves are
0. So in every configuration one of w and Σ w / load − a is 0, and so is one of w and the sum of the others. (A pair for
every two waves proves little more, in many times the time.) Let the real vector v hold 1 and the waves' real and
imaginary parts. Each such pair then gives four conditions of the form v_p (q v) = 0, for some row q. If

    μ e₁ e₁ᵀ + Σ ν (e_p q + its transpose) − GᵀG

is positive definite for some μ and ν, the intensity ‖G v‖² is below μ. An interior-point method looks for the least
such μ. It need not be trusted: a Cholesky factorisation checks whatever it finds. The idea of such a bound is that of
Salmi et al., arXiv 2601.20017.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.base.threads import own_threads
from dmacal.core.model.network import Multiport

MOST_CONDITIONS = 520  # pairs of which one is 0; the time goes as their cube, and is a few minutes here
_MOST_STEPS = 60  # it takes about 15 where there is a bound
_GAP = 1e-4  # 0.0004 dB from the least μ, which is below the last digit shown
_TO_THE_EDGE = 0.95  # of the longest step that keeps a matrix positive definite
_ROUNDING = 1e-13  # times its trace, more than building and factorising a matrix can add to an eigenvalue


class NoBoundError(Exception):
    """Its message says why there is none."""


@dataclass(frozen=True, eq=False)
class _Terms:
    """The matrices Σ ν_c (e_p q_c + its transpose), as a linear map of the unknowns ν. The first of those is μ.

    `rows` is (matrices, terms, size).
    """

    places: Ints
    rows: Real

    def matrices(self, unknowns: Real) -> Real:
        weights = (self.places == np.arange(self.rows.shape[2])[:, None]) * unknowns
        return 2 * _symmetric(weights @ self.rows)

    def adjoint(self, matrices: Real) -> Real:
        traces: Real = 2 * np.einsum("mcw,mcw->c", self.rows, matrices[:, self.places])
        return traces

    def hessian(self, x: Real, y: Real) -> Real:
        """The matrix of `adjoint(Sym(x matrices(·) y))`. Each term has rank two, so it is made entry by entry."""
        total, places = np.zeros((len(self.places), len(self.places))), self.places
        for rows, *pair in zip(self.rows, x, y, strict=True):
            seen = [rows @ matrix for matrix in pair]
            crossed = seen[0].take(places, axis=1) * seen[1].T[places]
            total += crossed + crossed.T
            for one, other in zip(seen, pair[::-1], strict=True):
                total += one @ rows.T * other.take(places, axis=1)[places]
        return total


@own_threads()
def intensity_bound(network: Multiport, position: int) -> float:
    """An intensity at this position that no configuration exceeds, for a feed signal of unit norm."""
    terms, field = _conditions(network.referenced, position)
    size = float((field**2).sum())
    return size * _least_proven(terms, field.T @ field / size) if size else 0.0


def _conditions(network: Multiport, position: int) -> tuple[_Terms, Real]:
    """The terms and G, for waves that are scaled to about 1."""
    feeds, ports = network.feeds, network.ports
    element, state = np.nonzero(network.loads)
    loads, count = network.loads[element, state], len(element)
    transposed = network.s[np.r_[ports + position, feeds + element]].T
    reaching, scale = transposed[feeds + element], np.r_[1.0, np.zeros(count)]
    for _ in range(2):  # the waves straight from the position, then with those of one scattering
        scale[1:] = abs(loads) * np.sqrt(power(reaching) @ scale**2)
    scale[1:] = np.maximum(scale[1:], 1e-6 * scale[1:].max(initial=0) or 1.0)
    alike = element[:, None] == element
    others = alike & ~np.eye(count, dtype=bool)
    # Of an element's only two waves, each would give the same pair.
    rivals = np.flatnonzero((others.sum(axis=1) > 1) | np.triu(others).any(axis=1))
    if count + len(rivals) > MOST_CONDITIONS:
        raise NoBoundError("the antenna has too many elements and states for a proof to be found in a few minutes")
    unit, waves = np.eye(1 + count, dtype=complex), 1 + np.r_[:count, rivals]
    rest = others[rivals] @ unit[1:] * scale / scale[1 + rivals, None]
    # With sag the matrix is linear in the share of elements on, so a proof for shares 0 and 1 covers all between.
    inverses = [1 / loads] if network.sag is None else [1 / loads, 1 / loads + network.sag[element]]
    own = [(alike * inverse @ unit[1:] - reaching) * scale * (loads / scale[1:])[:, None] for inverse in inverses]
    partners = [_in_parts(np.vstack([part, rest])) for part in own]
    rows = np.stack([np.vstack([_in_parts(unit[:1])[0] / 2, part, part]) for part in partners])
    places = np.r_[0, waves, waves, waves + count, waves + count]
    return _Terms(places, rows), _in_parts(transposed[:feeds] * scale)


def _in_parts(rows: Complex) -> Real:
    """Rows that act on (1, w), as twice as many that act on (1, Re w, Im w): the real parts, then the imaginary."""
    both = np.hstack([rows, 1j * rows[:, 1:]])
    return np.vstack([both.real, both.imag])


def _least_proven(terms: _Terms, target: Real) -> float:
    """Mehrotra's primal-dual method, which needs no feasible start."""
    cost = np.eye(1, len(terms.places))[0]
    identity: Real = np.tile(np.eye(len(target)), (len(terms.rows), 1, 1))
    unknowns: Real = np.zeros_like(cost)
    primal, slack, proven = identity, identity, np.inf
    # Where there is no bound the iterates run away, and where there is, they end too near the edge to factorise.
    with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(over="raise", invalid="raise"):
        for _ in range(_MOST_STEPS):
            proven = min(proven, _proven_by(terms, unknowns, target))
            if np.vdot(primal, slack) < _GAP * proven < np.inf:
                break
            infeasible = terms.matrices(unknowns) - target - slack
            unknowns, primal, slack = _step(terms, cost, unknowns, primal, slack, infeasible)
    if proven == np.inf:
        raise NoBoundError("the model's coupling is not provably passive, so a resonance cannot be ruled out")
    return proven


def _proven_by(terms: _Terms, unknowns: Real, target: Real) -> float:
    """The least μ that these ν prove, from a Schur complement; infinity if they prove none."""
    matrices = terms.matrices(np.r_[0, unknowns[1:]]) - target
    if not _is_definite(waves := matrices[:, 1:, 1:]):
        return np.inf
    through = matrices[:, :1, 1:] @ np.linalg.solve(waves, matrices[:, 1:, :1])
    least = float((through - matrices[:, :1, :1]).max()) * (1 + _GAP / 2)
    matrices[:, 0, 0] += least
    return least if _is_definite(matrices) else np.inf


def _step(
    terms: _Terms, cost: Real, unknowns: Real, primal: Real, slack: Real, infeasible: Real
) -> tuple[Real, Real, Real]:
    whiten_primal, whiten_slack = (np.linalg.inv(np.linalg.cholesky(matrix)) for matrix in (primal, slack))
    inverse = whiten_slack.mT @ whiten_slack
    hessian = terms.hessian(primal, inverse)
    hessian += np.diag(1e-12 * hessian.diagonal())

    def towards(aim: Real) -> tuple[Real, Real, Real]:
        wanted = terms.adjoint(_symmetric((aim - primal @ infeasible) @ inverse)) - cost
        change = np.linalg.solve(hessian, wanted)  # SciPy's Cholesky would bring a second BLAS, to fight ours
        of_slack = terms.matrices(change) + infeasible
        of_primal = _symmetric((aim - primal @ of_slack) @ inverse) - primal
        length = _length(whiten_slack, of_slack)
        return length * change, _length(whiten_primal, of_primal) * of_primal, length * of_slack

    _, of_primal, of_slack = towards(np.zeros_like(primal))
    gap, left = np.vdot(primal, slack), np.vdot(primal + of_primal, slack + of_slack)
    centre = min(float(left / gap), 1.0) ** 2 * gap / (primal.shape[0] * primal.shape[1])
    change, of_primal, of_slack = towards(centre * np.eye(primal.shape[1]) - of_primal @ of_slack)
    return unknowns + change, primal + of_primal, slack + of_slack


def _length(whiten: Real, change: Real) -> float:
    """How much of a change, up to all of it, a positive definite matrix can take."""
    lowest = float(np.linalg.eigvalsh(whiten @ change @ whiten.mT).min())
    return _TO_THE_EDGE / max(-lowest, _TO_THE_EDGE)


def _is_definite(matrices: Real) -> bool:
    """The proof."""
    margin = _ROUNDING * float(abs(matrices.trace(axis1=1, axis2=2)).max())
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices - margin * np.eye(matrices.shape[1]))).all())
    except np.linalg.LinAlgError:
        return False


def _symmetric(matrices: Real) -> Real:
    part: Real = (matrices + matrices.mT) / 2
    return part
