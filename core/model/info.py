"""What a model records of its origin and its verdict. It is plain JSON, and any key may be absent."""

from typing import Any, TypedDict


class DataInfo(TypedDict):
    source: str
    sha256: str
    sweeps: int


class DriftInfo(TypedDict, total=False):
    largest_deg: float
    error: float
    anchor_time_s: float
    anchor_sha256: str


class PortError(TypedDict):
    """A feed's gain as a receiver over its gain as a source, against the mean of all feeds. 0 is a perfect port."""

    feed: int
    gain_db: float
    phase_deg: float


class FieldInfo(TypedDict, total=False):
    """Of the sheet, or a turntable's series. The model's own verdict is about the scanned positions."""

    aperture_m: list[float]
    verdict: str  # "failed" if the model has no sheet
    zeta_between_db: float | None  # at positions left out of a trial fit
    cone_deg: float | None  # the valid cone's half-angle, at its narrowest
    series: str  # of a turntable: "Fourier series" or "spherical waves". Its `aperture_m` is empty
    order: int
    coverage: float  # the share of the circle, or of the sphere, where the series is valid
    ties_scan: bool  # the scanned positions were fitted together through the sheet
    reasons: list[str]


class Figures(TypedDict, total=False):
    """Of R and of T, on validation sweeps. A figure is None where the data cannot give it."""

    form: str | None
    verdict_r: str | None
    verdict_t: str | None
    zeta_r_db: float | None
    zeta_t_db: float | None
    own_zeta_r_db: float | None  # with the validation sweeps' noise taken off the error
    own_zeta_t_db: float | None
    expected_zeta_r_db: float | None  # on evenly random configurations, from the posterior
    expected_zeta_t_db: float | None
    ceiling_r_db: float | None
    ceiling_t_db: float | None


class ModelInfo(Figures, total=False):
    method: str | None
    seed: int
    restarts: int
    seconds: float
    data: DataInfo
    simulated: bool
    verdict: str
    reasons: list[str]  # what limits the model
    notes: list[str]  # what the fit found that does not
    port_errors: list[PortError] | None
    sources: FieldInfo | None
    by_frequency: list[Figures]
    rejected_rows: list[int]
    history: list[dict[str, float]]
    drift: DriftInfo | None
    expected_beam_loss_db: float | None  # after a refresh from pilots, of the worst user
    refreshed_from: dict[str, Any]
    terminated: dict[str, Any]
    source: str  # the Touchstone file of a simulated antenna
    resolved: str  # models:/NAME/VERSION, while it is in memory
    feeds: int  # of an ablation's cell
    random: int
    validation_loss: float
