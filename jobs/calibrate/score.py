"""`score`: a model against measurements."""

from dataclasses import asdict, dataclass, field

import numpy as np

from dmacal.core.assess.compatibility import fitted_to, matched
from dmacal.core.assess.metrics import Accuracy, accuracy, band_accuracy
from dmacal.core.base.files import PathLike
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.prepare import prepare
from dmacal.core.model.model import Model
from dmacal.jobs.base.console import warn
from dmacal.jobs.calibrate.predict import at_positions_of
from dmacal.jobs.files.loading import load_data, load_model, model_label, model_params
from dmacal.jobs.tracking.records import Record, log

_HIDDEN_DB = 6.0  # a frequency with twice the error of the band as a whole is named


@dataclass(frozen=True)
class ScoreResult(Accuracy):
    rows: str  # "test": the set's test sweeps; "training": all of the set that was fitted; "all": all of another set
    simulated: bool
    resolved: str | None  # the registered version, if the model came from the registry
    by_frequency: list[dict[str, float | None]] = field(default_factory=list)  # ζ at each, if there are several


def score(model: PathLike | Model, data: PathLike | Measurements, *, track: bool = True) -> ScoreResult:
    """The model's accuracy on the set's test sweeps or, if it has none, on all of it."""
    fitted, measured = load_model(model), load_data(data)
    rows = "test" if (measured.roles == "test").any() else "training" if fitted_to(fitted, measured) else "all"
    tested = prepare(measured, against=fitted).test
    fitted = at_positions_of(fitted, tested)
    figures = asdict(accuracy(fitted := matched(fitted, tested, model_label(model)), tested))
    band = [
        {"frequency_hz": float(hz), "zeta_r_db": one.zeta_r_db, "zeta_t_db": one.zeta_t_db}
        for hz, one in zip(fitted.frequency_hz, band_accuracy(fitted, tested), strict=False)
    ]
    for name, key in (("R", "zeta_r_db"), ("T", "zeta_t_db")):
        known = [(zeta, k) for k, one in enumerate(band) if (zeta := one[key]) is not None]
        if known and (worst := min(known))[0] < figures[key] - _HIDDEN_DB:
            hz = fitted.frequency_hz[worst[1]]
            where = f"frequency {worst[1] + 1}" if np.isnan(hz) else f"{hz / 1e9:.6g} GHz"
            warn(f"ζ of {name} is only {worst[0]:.1f} dB at {where}. The figure for the whole band hides that.")
    if rows == "training":
        warn(f"The model was fitted to {measured.source}, so these figures flatter it. Score it on other measurements.")
    result = ScoreResult(
        **figures, rows=rows, simulated=measured.simulated, resolved=fitted.info.get("resolved"), by_frequency=band
    )
    if track:
        params = model_params(model, fitted) | {"data_source": measured.source, "data_sha256": measured.digest()}
        metrics = {name: value for name, value in figures.items() if name.endswith(("_db", "_r", "_t"))}
        log(Record("score", params=params | {"rows": rows}, metrics=metrics))
    return result
