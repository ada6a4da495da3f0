"""What a model records of how it was judged."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Bools, Ints
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.prepare import Prepared
from dmacal.core.estimate.pipeline import FrequencyFit
from dmacal.core.estimate.result import FORMS
from dmacal.core.estimate.verdict.grading import VERDICTS, Judgement, worst
from dmacal.core.model.info import FieldInfo, PortError


def summarise(fits: Sequence[FrequencyFit], prepared: Prepared) -> dict[str, Any]:
    """`Model.info` for the fits at each frequency. The worst frequency speaks for the model."""
    data = prepared.measured
    info: dict[str, Any] = {
        "data": {"source": data.source, "sha256": data.digest(), "sweeps": len(data.configs)},
        "simulated": data.simulated,
        "reasons": [] if data.complete else ["The acquisition is unfinished. Run it again to resume, then fit again."],
    }
    for side, judgements in (("r", [one.reflection for one in fits]), ("t", [one.transmission for one in fits])):
        least = min(judgements, key=_rank)
        info |= _figures(side, least)
        if least:
            others = sum(bool(one and one.verdict != least.verdict) for one in judgements)
            better = f" (better at {others} of {len(fits)} frequencies)" if others else ""
            where = f"At {data.frequency_hz[judgements.index(least)] / 1e9:.6g} GHz{better}: " if len(fits) > 1 else ""
            info["reasons"] += [where + reason for reason in least.reasons]
    verdicts = [verdict for verdict in (info["verdict_r"], info["verdict_t"]) if verdict] or ["failed"]
    info["verdict"] = worst(*verdicts, "good" if data.complete else "limited")
    info["form"] = max((one.coupling.form for one in fits), key=FORMS.index)
    info["port_errors"] = _port_errors(fits)
    info["notes"] = list(dict.fromkeys(note for one in fits for note in one.coupling.notes))
    info["sources"] = _worst_field(fits, data)
    fillers = np.intersect1d(prepared.fillers, prepared.training.sweeps).astype(int).tolist()
    rejected = {row for one in fits for row in one.coupling.rejected + one.rejected_t}
    info["rejected_rows"] = sorted(row + 1 for row in rejected.union(fillers))
    info["history"] = min(fits, key=lambda one: _rank(one.reflection or one.transmission)).coupling.history
    info["drift"] = prepared.drift and asdict(prepared.drift)
    if len(fits) > 1:
        info["by_frequency"] = [
            {"form": one.coupling.form} | _figures("r", one.reflection) | _figures("t", one.transmission)
            for one in fits
        ]
    return info


def next_configs(fits: Sequence[FrequencyFit]) -> Ints | None:
    """Those that the worst frequency asks for."""
    narrow = [one for one in fits if one.next_configs is not None]
    return (
        min(narrow, key=lambda one: min(_rank(one.reflection), _rank(one.transmission))).next_configs
        if narrow
        else None
    )


def known_entries(training: Measurements, form: str) -> Bools | None:
    """`Model.known`. A reciprocal model also knows the mirror image of each entry of R."""
    known = training.measured_entries()[: None if training.has_t else training.feeds]
    if form == "reciprocal":
        known[: training.feeds] |= known[: training.feeds].T.copy()
    return None if known.all() else known


def _worst_field(fits: Sequence[FrequencyFit], data: Measurements) -> FieldInfo | None:
    fields = [(one.field, frequency) for one, frequency in zip(fits, data.frequency_hz, strict=True) if one.field]
    if not fields:
        return None
    field, frequency = max(
        fields, key=lambda one: (VERDICTS.index(one[0]["verdict"]), -(one[0]["zeta_between_db"] or 0))
    )
    where = f"At {frequency / 1e9:.6g} GHz: " if len(fits) > 1 else ""
    return field | {"reasons": [where * (index == 0) + reason for index, reason in enumerate(field["reasons"])]}


def _port_errors(fits: Sequence[FrequencyFit]) -> list[PortError] | None:
    """At the frequency where they are largest."""
    found = [one.coupling.tracking for one in fits if one.coupling.tracking is not None]
    if not found:
        return None
    gains = max(found, key=lambda gains: float(abs(np.log(gains)).max()))
    return [
        PortError(feed=feed, gain_db=float(20 * np.log10(abs(gain))), phase_deg=float(np.angle(gain, deg=True)))
        for feed, gain in enumerate(gains, 1)
    ]


def _rank(judgement: Judgement | None) -> tuple[int, float]:
    return (
        (-VERDICTS.index(judgement.verdict), min(judgement.zeta_db or 0.0, judgement.expected_db or np.inf))
        if judgement
        else (1, 0.0)
    )


def _figures(side: str, judgement: Judgement | None) -> dict[str, Any]:
    return {
        f"verdict_{side}": judgement and judgement.verdict,
        f"zeta_{side}_db": judgement and judgement.zeta_db,
        f"own_zeta_{side}_db": judgement and judgement.own_zeta_db,
        f"expected_zeta_{side}_db": judgement and judgement.expected_db,
        f"ceiling_{side}_db": judgement and judgement.ceiling_db,
    }
