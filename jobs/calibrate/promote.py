"""`models promote`: make a version the champion, unless it is worse than the present one."""

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.data.measurements import Measurements
from dmacal.jobs.calibrate.score import score
from dmacal.jobs.files.loading import load_data
from dmacal.jobs.tracking.models import Promotion, Version, crown, fetch_model, standing

_RANK = {"good": 2, "limited": 1}
_SAME_DATA_DB = 0.05  # by which a model may be worse on the same sweeps
_OTHER_DATA_DB = 1.0  # and on other sweeps, by whose choice alone ζ scatters so much
Zetas = tuple[float | None, float | None]


def promote(name: str, version: int, *, data: PathLike | Measurements | None = None, force: bool = False) -> Promotion:
    """Make a version the champion. Unless forced, refuse one that is failed or worse than the present champion.

    With `data`, both are scored on those measurements. Without, what their own fits recorded is compared.
    """
    versions, champion = standing(name)
    if version not in versions:
        raise InputError(f"The model {name!r} has no version {version}. `dmacal models list` shows those it has.")
    if champion and champion.version == version:
        return Promotion(name, version, None)
    measured = None if data is None else load_data(data)
    if not force and (objections := _objections(versions[version], champion, measured)):
        remedy = "Pass" if measured or not champion else "Give --data to judge both on the same sweeps, or pass"
        raise InputError(
            f"Version {version} of {name!r} was not promoted: {'; '.join(objections)}. {remedy} --force if you mean it."
        )
    return crown(name, version, champion)


def _objections(new: Version, old: Version | None, data: Measurements | None) -> list[str]:
    if new.verdict == "failed":
        return ["its verdict is failed"]
    if old is None:
        return []
    objections = _as_recorded(new, old) if data is None else _as_scored(new, old, data)
    if new.antenna and old.antenna and new.antenna != old.antenna:
        objections.append(f"it models another antenna ({new.antenna}) than version {old.version} ({old.antenna})")
    if "power" in (new.predicts or "") and "power" not in (old.predicts or "") and old.zeta_t_db is not None:
        objections.append(f"it knows no phase of T, unlike version {old.version}")
    if new.simulated and not old.simulated:
        objections.append(f"it was fitted to simulated data, unlike version {old.version}")
    return objections


def _as_recorded(new: Version, old: Version) -> list[str]:
    objections = []
    if _RANK.get(new.verdict or "", 0) < _RANK.get(old.verdict or "", 0):
        objections.append(
            f"its verdict is {new.verdict or 'unknown'}, worse than {old.verdict} for version {old.version}"
        )
    figures = [(one.zeta_r_db, one.zeta_t_db) for one in (new, old)]
    same_data = _lower(figures[0], figures[1], old, _SAME_DATA_DB) and _fitted_to(new) == _fitted_to(old)
    return objections + _lower(figures[0], figures[1], old, _SAME_DATA_DB if same_data else _OTHER_DATA_DB)


def _as_scored(new: Version, old: Version, data: Measurements) -> list[str]:
    mine, champion = score(_uri(new), data, track=False), fetch_model(_uri(old))
    try:
        theirs = score(champion, data, track=False)
    except InputError:  # the champion does not describe these measurements at all
        return []
    lower = _lower((mine.zeta_r_db, mine.zeta_t_db), (theirs.zeta_r_db, theirs.zeta_t_db), old, _SAME_DATA_DB)
    return [f"on {data.source}, {objection}" for objection in lower]


def _lower(new: Zetas, old: Zetas, champion: Version, allowance_db: float) -> list[str]:
    return [
        f"its {label} is {'unknown' if mine is None else f'{mine:.2f} dB'}, worse than {theirs:.2f} dB for version "
        f"{champion.version}"
        for label, mine, theirs in zip(("ζ_R", "ζ_T"), new, old, strict=True)
        if theirs is not None and (mine is None or mine < theirs - allowance_db)
    ]


def _uri(version: Version) -> str:
    return f"models:/{version.name}/{version.version}"


def _fitted_to(version: Version) -> str | None:
    """The data's SHA-256, if the version is a model of dmacal's that records it."""
    try:
        recorded = fetch_model(_uri(version)).info.get("data")
    except InputError:
        return None
    return recorded.get("sha256") if recorded else None
