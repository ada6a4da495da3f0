"""Fitting the sheet's sources, for all ports at once.

The equations tie the ports together at each position, and the sheet ties the positions together for each port. Each
side is solved exactly, given what the other says, and they take turns until they agree (expectation propagation).

An element in state 0 still carries some current, so the field of one port comes from its neighbours too. That current
is the wave that reaches the element, which the model of R gives, times one unknown: its `leak`. With the leaks taken
out, each port's own field comes from one spot, and a few equations settle it.
"""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.field.equations import Correction, Equations
from dmacal.core.field.prior import Basis, Prior, Smoother
from dmacal.core.model.network import Multiport

_TURNS = 5  # of the two sides, in any round but the last
_STEP = 0.5  # of a turn, which by itself would overshoot
_FIRST_NOISE = 0.01  # of the power of T
_NOISE_FALL = 0.3  # in a round at most: the first rounds could fit anything, and would take the noise for 0
_LEAST_NOISE = 1e-9
_SETTLED_DB, _PATIENCE = 0.75, 3  # the rounds end when so many have gained less than this
_LEAK_SPREAD = 0.1  # between elements, about a common value that is of order 1 at most


@dataclass(frozen=True, eq=False)
class Sources:
    """A fit as it stands, in ports whose waves have unit power."""

    prior: Prior
    strengths: Complex  # (sources, ports), of each port's own field
    fields: Complex  # (positions, ports): each port's own field, with what the sheet cannot give
    variance: Real  # (ports,): of a field that is known from the other positions alone
    noise: float
    reaching: Complex  # (ports, ports): the wave that reaches each element from each other port
    leak: Complex  # (ports,)
    spare: float = 0.0  # the equations from which `noise` was estimated

    @classmethod
    def unknown(cls, basis: Basis, reaching: Complex) -> "Sources":
        ports = len(reaching)
        strengths, fields = (np.zeros((rows, ports), dtype=complex) for rows in (basis.mixing.shape[1], 0))
        leak = np.zeros(ports, dtype=complex)
        return cls(Prior.even(basis, ports), strengths, fields, np.ones(ports), _FIRST_NOISE * ports, reaching, leak)

    @property
    def mixing(self) -> Complex:
        """From the ports' own fields to their whole fields."""
        return np.eye(len(self.leak)) + self.leak[:, None] * self.reaching


def reaching_waves(network: Multiport, scale: Real) -> Complex:
    """`Sources.reaching`, for the ports whose `scale` is not 0. An element's is in units of what it sends when on."""
    ports, load = len(scale), network.loads[np.arange(network.elements), abs(network.loads).argmax(axis=1)]
    reaching = np.zeros((ports, ports), dtype=complex)
    resonance = load / (1 - load * network.block("MM").diagonal())
    reaching[network.feeds :] = resonance[:, None] * network.s[network.feeds : ports]
    np.fill_diagonal(reaching, 0)
    live = scale > 0
    return np.asarray(reaching[np.ix_(live, live)] * scale[live] / scale[live, None])


def fit_to_rows(start: Sources, basis: Basis, around: Ints, rows: Complex, rounds: int) -> Sources:
    """For a scan that settles [S_GF, S_GM] at each position by itself: `rows` (positions, ports)."""
    now, (basis, levels) = start, basis.diagonal(start.prior.profile)
    for number in range(rounds):
        fields = np.linalg.solve(now.mixing.T, rows.T).T
        smoother = Smoother(basis, levels, now.prior, np.zeros(rows.shape[1]))
        solved = smoother.solve(fields)
        now = replace(now, strengths=smoother.strengths(fields, solved), fields=fields, variance=smoother.variance)
        if number < rounds - 1:
            prior = smoother.evidence_update(solved, shared_white=False).focused(now.strengths, around, profile=False)
            now = replace(now, prior=prior, leak=_better_leak(now, smoother, solved))
    return now


def fit_to_equations(
    start: Sources, basis: Basis, around: Ints, equations: Equations, rounds: int, last_turns: int
) -> Sources:
    """For a scan whose positions gain from each other. It ends sooner once the rounds gain nothing."""
    guess: Complex = basis.fields @ (basis.mixing @ start.strengths)
    now = start
    variance_db: list[float] = []
    while True:
        settled = len(variance_db) > _PATIENCE and min(variance_db[:-_PATIENCE]) - min(variance_db) < _SETTLED_DB
        last = settled or len(variance_db) == rounds - 1
        correction = Correction(equations, now.mixing, now.variance, max(now.noise, _LEAST_NOISE * len(now.leak)))
        smoother = Smoother(*basis.diagonal(now.prior.profile), now.prior, correction.variance)
        guess = _agreed(guess, correction, smoother, last_turns if last else _TURNS)
        fields = correction.from_the_data(guess)
        solved = smoother.solve(fields)
        now = replace(now, strengths=smoother.strengths(fields, solved), fields=correction.best(guess))
        noise, spare = correction.noise(now.fields)
        if last:
            return replace(now, noise=noise, spare=spare)
        now = replace(
            now,
            prior=smoother.evidence_update(solved, shared_white=True).focused(now.strengths, around, profile=True),
            variance=smoother.variance,
            noise=max(noise, _NOISE_FALL * now.noise),
            leak=_better_leak(now, smoother, solved),
        )
        variance_db.append(10 * float(np.log10(smoother.variance + correction.variance).mean()))


def _agreed(guess: Complex, correction: Correction, smoother: Smoother, turns: int) -> Complex:
    """The guess that a turn of both sides leaves as it is, by Anderson's acceleration. Plain turns can diverge."""
    unit = np.sqrt(smoother.variance)
    tried, moves = np.empty((2, turns, guess.size), dtype=complex)
    gram = np.zeros((turns, turns), dtype=complex)
    for turn in range(turns):
        tried[turn] = (guess / unit).ravel()
        fields = correction.from_the_data(guess)
        moves[turn] = ((correction.next_guess(fields, smoother.solve(fields)) - guess) / unit).ravel()
        so_far = slice(turn + 1)
        gram[turn, so_far] = moves[so_far] @ moves[turn].conj()
        gram[so_far, turn] = gram[turn, so_far].conj()
        regular = gram[so_far, so_far] + np.diag(1e-10 * gram.diagonal()[so_far].real + 1e-30)
        weights = np.linalg.solve(regular, np.ones(turn + 1))
        step = _STEP if turn < turns - 1 else 0.0  # the last would go unchecked
        guess = (weights @ tried[so_far] + step * (weights @ moves[so_far])).reshape(guess.shape)
        guess *= unit / weights.sum()
    return guess


def _better_leak(now: Sources, smoother: Smoother, solved: Complex) -> Complex:
    """One Gauss-Newton step towards the leaks under which the ports' own fields are likeliest."""
    elements = np.flatnonzero(now.reaching.any(axis=1))
    if not len(elements) or not now.prior.spots.size:  # without spots, no leak is likelier than another
        return now.leak
    reaching = np.linalg.solve(now.mixing.T, now.reaching[elements].T).T
    fields = smoother.basis.mixing @ now.strengths[:, elements]
    # The curvature takes every port's precision to have one shape, which makes it a product of two small matrices.
    precision, energy = smoother.background_precision, power(fields).sum(axis=1) + 1e-30
    shape = (precision / precision.mean(axis=1, keepdims=True)).mean(axis=0)
    weight = precision @ energy / (shape @ energy)
    curvature = ((fields.conj().T * shape) @ fields) * ((reaching.conj() * weight) @ reaching.T)
    slope = (((smoother.basis.fields @ fields).conj().T @ solved) * reaching.conj()).sum(axis=1)
    identity, count = np.eye(len(elements)), len(elements)
    alike = (identity - 1 / count) / _LEAK_SPREAD**2 + identity / count
    leak = now.leak.copy()
    leak[elements] += np.linalg.solve(curvature + alike, slope - alike @ leak[elements])
    return leak
