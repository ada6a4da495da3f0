"""A check on the uncoupled benchmark. Its T has to share each element's loads and waves with R, so it can do worse
than a plain sum of one term for each element and state. A coupled model then seems to gain more than it does."""

import numpy as np

from dmacal.core.assess.metrics import compare
from dmacal.core.base.arrays import Bools
from dmacal.core.data.measurements import Measurements

ADDITIVE = "A plain additive fit of T"


def additive_note(data: Measurements, is_validation: Bools, zeta_db: float | None) -> tuple[str, ...]:
    """If that sum, at the position with the most rows, beats the benchmark's `zeta_db` by more than 3 dB."""
    if zeta_db is None or not data.phase:
        return ()
    here = (data.t_position == np.bincount(data.t_position).argmax()) & ~np.isnan(data.t[:, 0]).any(axis=1)
    values, unseen = data.t[here, 0], is_validation[data.t_row[here]]
    design = (data.configs[data.t_row[here], :, None] == np.arange(data.states)).reshape(
        len(values), data.elements * data.states
    ) + 0j
    if np.count_nonzero(~unseen) < design.shape[1]:
        return ()
    found = compare(values, design @ np.linalg.lstsq(design[~unseen], values[~unseen])[0], unseen=unseen)
    if not found or found.zeta_db < zeta_db + 3:
        return ()
    return (
        f"{ADDITIVE} alone has a ζ of {found.zeta_db:.0f} dB. Judge what coupling gains against that, and not "
        f"against the uncoupled benchmark's {zeta_db:.0f} dB.",
    )
