"""What a power prior leaves in a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure.reading.posterior import posterior_group, stacked
from pymc_lmeasure.summary.stored import check_format
from pymc_lmeasure.terms.history import (
    FIXED,
    POWER_A0,
    POWER_LOGLIK,
    POWER_SETTINGS,
    RECORD_VERSION,
)

NO_POWER_PRIOR = (
    "there is no power prior here. Add the history with lm.PowerPrior, sample again, and keep "
    "its variables and constant_data in the fit."
)


@dataclass(frozen=True, eq=False)
class PowerRecord:
    a0: np.ndarray  # by draw
    log_likelihood: np.ndarray
    is_fixed: bool
    rows: float


def read_studies(idata: Fit) -> dict[str, PowerRecord]:
    posterior, constants = posterior_group(idata), get_group(idata, "constant_data") or {}
    names, declared = (
        [str(x).removesuffix(end) for x in group if str(x).endswith(end)]
        for group, end in ((posterior, POWER_LOGLIK), (constants, POWER_SETTINGS))
    )
    if not names or set(names) != set(declared):
        raise ValueError(NO_POWER_PRIOR)
    studies = {}
    for name in names:
        settings = constants[name + POWER_SETTINGS].to_numpy()
        check_format(settings[0], RECORD_VERSION, f"the power prior {name!r}")
        logs, key = stacked(posterior[name + POWER_LOGLIK]), name + POWER_A0
        if key not in posterior and key not in constants:
            raise ValueError(f"the fit lacks {key!r}. Keep it when sampling.")
        a0 = stacked(posterior[key]) if key in posterior else np.ravel(constants[key])
        studies[name] = PowerRecord(
            np.broadcast_to(a0, logs.shape), logs, settings[1] == FIXED, settings[2]
        )
    return studies


def check_a0(a0: object) -> np.ndarray:
    try:
        values = np.asarray(a0, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"a0 must be made of numbers from 0 to 1, not {a0!r}.") from None
    outside = ~((values >= 0) & (values <= 1))
    if outside.any():
        raise ValueError(
            f"a0 must be from 0 (no borrowing) to 1 (pooling), not {values[outside][0]:g}."
        )
    return values
