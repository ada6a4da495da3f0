"""The verdict on a fit: from rows that it did not train on, against the noise that it measured."""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.assess.metrics import Comparison, decibels
from dmacal.core.data.noise import Noise

VERDICTS = ("good", "limited", "failed")
NEAR_CEILING_DB = 4.0  # the model's own error is then at most 1.5 times the noise
NEAR_CEILING_SCAN_DB = 7.0  # a scan inherits the error of Phase 1, and a short one is judged with a row less
USABLE_DB = 15.0  # an error of 18% of the variation
GOOD_AT_LEAST_DB = 25.0  # however noisy the bench
GOOD_ANYWAY_DB = 70.0  # however quiet
_RMS_ALLOWANCE_DB = 3.0  # entries differ in size, which alone puts the RMS figure a little below ζ
_OVERSTATED = 1.5  # noise this far above the whole error cannot be that of these rows


@dataclass(frozen=True)
class Judgement:
    """Of R or of T, at one frequency. `reasons` say what limits it, and what to measure next."""

    verdict: str
    zeta_db: float | None  # on the validation rows, whose noise counts as error
    own_zeta_db: float | None  # without that noise, as far as the rows can tell it from the model's error
    ceiling_db: float | None
    short: bool  # whether the model, rather than the noise, is what limits the accuracy
    reasons: tuple[str, ...] = ()
    allowance_db: float = NEAR_CEILING_DB
    expected_db: float | None = None  # on evenly random configurations, without noise
    narrow: bool = False  # whether the measured configurations are so alike that the validation rows flatter it

    def doubted(self, reason: str) -> "Judgement":
        """At best limited, for this reason."""
        return replace(self, verdict=worst(self.verdict, "limited"), reasons=(*self.reasons, reason))


def worst(*verdicts: str) -> str:
    return max(verdicts, key=VERDICTS.index)


def own_share(found: Comparison, noise: Noise) -> float:
    """The share of the validation rows' squared error that may be the model's: what the noise leaves, plus one standard
    deviation of that difference."""
    error = float(found.error.mean())
    if noise.variance is None or noise.variance > _OVERSTATED * error:
        return 1.0
    doubt = np.sqrt(error**2 / found.samples + noise.variance**2 / noise.samples)
    return min((max(error - noise.variance, 0) + doubt) / max(error, 1e-300), 1.0)


def graded(name: str, found: Comparison, noise: Noise, allowance_db: float) -> Judgement:
    zeta, ceiling = found.zeta_db, None if noise.variance is None else found.ratio_db(noise.variance)
    signal = np.maximum(found.signal - (noise.variance or 0.0), 0)
    own = max(zeta, replace(found, signal=signal).ratio_db(own_share(found, noise) * found.error))
    # ζ is a mean of ratios, in which a few bad entries hardly show, and it ignores offsets. The RMS error shows both.
    overall = decibels(float(np.sqrt(found.signal).mean()) / max(found.mean_square**0.5, 1e-150))
    least = min(zeta, overall + _RMS_ALLOWANCE_DB)
    near = least >= GOOD_ANYWAY_DB or (ceiling is not None and least >= ceiling - allowance_db)
    doubt_db = 10 * np.log10(1 + found.samples**-0.5)  # one standard deviation of a figure from so few errors
    verdict = "failed" if own - doubt_db < USABLE_DB else "good" if near else "limited"
    judgement = Judgement(verdict, zeta, own, ceiling, not near, allowance_db=allowance_db)
    if near and own < GOOD_AT_LEAST_DB:
        return judgement.doubted(
            f"{name} is limited by noise, which is only {ceiling:.0f} dB below its variation. Measure again with more "
            "power, a narrower IF bandwidth or averaging, and check that each sweep belongs to its configuration."
        )
    return judgement


def extrapolated(judgement: Judgement, expected_db: float, gap_db: float) -> Judgement:
    """The lower figure counts: a posterior does not see a wrong form or a local minimum, nor do the validation rows
    see where no measurement went. `gap_db` is how much larger the posterior's error is there."""
    if (zeta_db := judgement.zeta_db) is None:
        return judgement
    flattered = zeta_db >= USABLE_DB and expected_db < min(zeta_db - judgement.allowance_db, GOOD_ANYWAY_DB)
    narrow = flattered and gap_db > NEAR_CEILING_DB
    verdict = "failed" if expected_db < USABLE_DB else "limited" if narrow or expected_db < GOOD_AT_LEAST_DB else "good"
    if worst(verdict, judgement.verdict) != judgement.verdict and not narrow:
        judgement = judgement.doubted(f"On evenly random configurations, expect a ζ of only {expected_db:.0f} dB.")
    return replace(judgement, verdict=worst(judgement.verdict, verdict), expected_db=expected_db, narrow=narrow)
