"""The top of the page: the verdict, the model's form, and the accuracies against the noise ceiling."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dmacal.core.assess.compatibility import fitted_to
from dmacal.core.assess.findings import data_cautions
from dmacal.core.field.targets import only_config
from dmacal.core.model.model import Model
from dmacal.jobs.reporting.sources import Sources

MEANINGS = {
    "good": "The model predicts configurations that it was not fitted to, close to the limit that the noise sets.",
    "limited": "The model is usable, within limits.",
    "failed": "Do not use this model: it predicts too poorly, or could not be shown to predict at all.",
}
_FORMS = {
    "reciprocal": "a reciprocal antenna behind perfect ports.",
    "ports": "a reciprocal antenna behind any sources and receivers.",
    "general": "the antenna need not be reciprocal.",
}
ROWS = {"test": "test rows", "training": "training rows", "other": "rows that the fit may have seen"}
_SURPRISE_DB = 6.0  # half the accuracy


@dataclass(frozen=True)
class Gauge:
    """The accuracy of R or of T."""

    name: str
    meaning: str
    zeta_db: float
    rows: str  # on which it was found
    own_db: float | None  # on the validation rows, with their noise taken off the error
    ceiling_db: float | None
    ceiling_scope: str  # at which frequency, if there are several
    verdict: str | None
    details: list[str]

    def percent(self, db: float) -> float:
        """Where a figure lies on the gauge's bar."""
        return round(100 * max(0.0, db) / self.full_db, 1)

    @property
    def full_db(self) -> int:
        return max(60, 10 * math.ceil((max(self.zeta_db, self.ceiling_db or 0) + 2) / 10))


def number(info: Mapping[str, Any], key: str) -> float | None:
    value = info.get(key)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def recorded(info: Mapping[str, Any], key: str, kind: type) -> list[Any]:
    """Those entries of a list in `info` that are of this kind, since a file may hold anything."""
    entries = info.get(key)
    return [entry for entry in entries if isinstance(entry, kind)] if isinstance(entries, list) else []


def form(info: Mapping[str, Any]) -> tuple[str, str] | None:
    """The model's form, and what that means."""
    name = info.get("form")
    return (name, _FORMS.get(name, "")) if isinstance(name, str) else None


def meaning(model: Model | None, verdict: str | None) -> str:
    if verdict == "good" and model and only_config(model) is not None:
        return "The antenna is fixed. Its field predicts the positions that were left out of the fit."
    return MEANINGS.get(verdict or "", "The model file records no verdict.")


def known_verdict(value: Any) -> str | None:
    return value if isinstance(value, str) and value in MEANINGS else None


def gauges(sources: Sources) -> list[Gauge]:
    """Test rows lead where there are any, then the validation rows; training rows come last."""
    info, trial, found = sources.model.info if sources.model else {}, sources.trial, []
    worst = ", at the worst frequency" if "by_frequency" in info else ""
    phase = (not sources.model or sources.model.phase) and (not trial or trial.rows.phase)
    for key, quantity in (("r", "reflection at the feeds"), ("t", "radiated field" + "'s magnitude" * (not phase))):
        validated = number(info, f"zeta_{key}_db")
        tried = getattr(trial.accuracy, f"zeta_{key}_db") if trial else None
        figures = [] if validated is None else [(validated, "validation rows" + worst)]
        details = []
        if trial and tried is not None:
            pooled = ", pooled across positions" if key == "t" and trial.accuracy.zeta_t_pooled else ""
            band = ", over all frequencies" if len(trial.rows.frequency_hz) > 1 else ""
            figures.insert(0 if trial.kind == "test" else 1, (tried, ROWS[trial.kind] + pooled + band))
            details = [f"RMS error {getattr(trial.accuracy, f'rms_error_{key}'):.1e} on {ROWS[trial.kind]}"]
        if figures:
            details = [f"{db:.1f} dB on {rows}" for db, rows in figures[1:]] + details
            if (expected := number(info, f"expected_zeta_{key}_db")) is not None:
                details.append(f"{expected:.1f} dB expected on evenly random configurations, without noise{worst}")
            ceiling, verdict = number(info, f"ceiling_{key}_db"), known_verdict(info.get(f"verdict_{key}"))
            own = None if ceiling is None else number(info, f"own_zeta_{key}_db")  # unknown noise was not taken off
            found.append(Gauge(key.upper(), quantity, *figures[0], own, ceiling, worst, verdict, details))
    return found


def cautions(sources: Sources) -> list[str]:
    """What a reader must know before trusting the figures."""
    model, data, trial = sources.model, sources.data, sources.trial
    found = list(sources.faults.values())
    found += data_cautions(sources.prepared) if sources.prepared else []
    if sources.conditions and sources.conditions.correction is False:
        found.append("The analyser's error correction was off, so the model includes the analyser and its cables.")
    if model and data and "data" in model.info and not fitted_to(model, data):
        found.append("The model was fitted to other measurements than these, or to an earlier part of them.")
    if model and trial:
        for key in "rt":
            then, now = number(model.info, f"zeta_{key}_db"), getattr(trial.accuracy, f"zeta_{key}_db")
            if trial.kind != "training" and then is not None and now is not None and now < then - _SURPRISE_DB:
                found.append(
                    f"On the {ROWS[trial.kind]}, {key.upper()} is predicted {then - now:.0f} dB worse than when the "
                    "verdict was given. The verdict does not hold for them: the antenna, its cables or the room may "
                    "have changed."
                )
        if trial.repeated > trial.accuracy.configurations / 10:
            found.append(
                f"{trial.repeated} of the {trial.accuracy.configurations} test configurations are among the training "
                "rows too, so the test may flatter the model."
            )
    return found
