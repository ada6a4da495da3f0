"""The scan of a fixed antenna: one configuration, so there is no coupling to fit, only the field."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from dmacal.core.base.errors import InputError
from dmacal.core.data.measurements import Measurements, distinct, entry_means
from dmacal.core.data.prepare import Prepared
from dmacal.core.estimate.requirements import require_signal
from dmacal.core.estimate.verdict.grading import VERDICTS
from dmacal.core.field.fit import fit_field
from dmacal.core.field.judgement import FieldFit, PerPositionFit
from dmacal.core.model.info import Figures, ModelInfo
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.model.probes import probe_geometry
from dmacal.core.model.ties import Ties
from dmacal.jobs.base.console import progress_bar
from dmacal.jobs.calibrate.aperture import with_aperture, with_field_remarks

_UNJUDGED = {name: None for name in Figures.__annotations__ if name != "form"}  # all need several configurations
_NOTE = "The data has one configuration, so the model is of that one alone, and its verdict is that of its field."


def is_fixed(data: Measurements) -> bool:
    return data.has_t and len(distinct(data.configs)[0]) == 1


def fixed_model(prepared: Prepared, aperture: str | float | Sequence[float] | None, seed: int) -> Model:
    """Its positions hold the mean of what was measured there, and its elements take no other state."""
    began, measured = time.perf_counter(), prepared.measured
    data, unfitted = with_aperture(prepared.training, aperture, measured.aperture_m)
    if data.aperture_m is None and data.angles_deg is None:
        remedy = "To get its field anywhere, give --aperture: the size in metres of all that radiates."
        raise InputError(
            f"{data.source} has one configuration, which shows nothing of the elements. "
            f"{' '.join(unfitted['reasons']) if unfitted else remedy}"
        )
    still, fits = replace(data, configs=np.zeros_like(data.configs)), []
    require_signal(still)
    with progress_bar("Fitting") as progress:
        for k in range(len(data.frequency_hz)):
            progress(k, len(data.frequency_hz))
            fits.append(_fit(still.select_frequency(k), data.states, seed))
    k = max(
        range(len(fits)),
        key=lambda k: (VERDICTS.index(fits[k].info["verdict"]), -(fits[k].info["zeta_between_db"] or 0)),
    )
    field, where = fits[k].info, f"At {data.frequency_hz[k] / 1e9:.6g} GHz: " if len(fits) > 1 else ""
    info = ModelInfo(
        method=None,
        seed=seed,
        data={"source": measured.source, "sha256": measured.digest(), "sweeps": len(measured.configs)},
        simulated=measured.simulated,
        verdict=field["verdict"],
        reasons=[],
        notes=[_NOTE],
        rejected_rows=sorted(row + 1 for row in prepared.fillers),
        history=[],
        seconds=time.perf_counter() - began,
        sources=field | {"reasons": [where + reason for reason in field["reasons"]]},
    )
    known = data.measured_entries()
    model = Model(
        tuple(fit.network for fit in fits),
        data.frequency_hz,
        info=cast(ModelInfo, _UNJUDGED | info),
        known=None if known.all() else known,
        phase=data.phase,
        ties=Ties(np.zeros(data.elements, dtype=int), np.repeat(data.configs[:1].T, data.states, axis=1)),
        **probe_geometry(data),
    )
    return with_field_remarks(model, None)


def _fit(data: Measurements, states: int, seed: int) -> FieldFit:
    feeds, ports = data.feeds, data.feeds + data.elements
    data = data.select_t(np.asarray(~np.isnan(data.t).all(axis=(1, 2))))
    s = np.zeros((ports + data.positions, ports), dtype=complex)
    s[:feeds, :feeds] = entry_means(data.r[:, 0], np.zeros(len(data.r), dtype=int), 1)[0][0]
    s[ports:, :feeds] = entry_means(data.t[:, 0], data.t_position, data.positions)[0]
    network = Multiport(np.nan_to_num(s), np.zeros((data.elements, states), dtype=complex))
    rows = PerPositionFit(network, lambda sweeps: np.tile(np.eye(ports, feeds, dtype=complex), (len(sweeps), 1, 1)))
    return fit_field(data, np.zeros(len(data.t), dtype=bool), rows, rows, seed=seed)
