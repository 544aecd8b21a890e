"""Published figures beside ours. Each function returns one table; the tests assert on some."""

import arviz as az
import pandas as pd


def posterior_table(fit, published):
    """``published`` maps a scalar variable to its printed mean."""
    rows = {}
    for name, mean in published.items():
        draws = fit["posterior"][name].to_numpy()
        error = draws.std() / float(az.ess(draws, method="mean")) ** 0.5
        rows[name] = {"published": mean, "ours": draws.mean(), "mcse": error, "sd": draws.std()}
    return pd.DataFrame(rows).T


def standardized(column, by=None):
    by = column if by is None else by
    return ((column - by.mean()) / by.std()).to_numpy()
