"""What the joint models share: simulated studies whose visits stop at the event."""

import numpy as np
import pandas as pd

from gallery._shared import Checks, draws_of, fit

GRID = np.arange(8) / 2  # years of the visits, and of the steps in the hazard
END = 4.0


def follow_up(hazards, grid, rng):
    """Times under hazards that are constant from each point of a grid to the next."""
    widths = np.diff(grid, append=END)
    before = np.cumsum(hazards * widths, axis=1) - hazards * widths
    level = rng.exponential(size=(len(hazards), 1))
    time = np.clip((level - before) / hazards, 0, widths).sum(axis=1).round(6)
    return pd.DataFrame({"time": time, "event": time < END})


def visits_of(people, **markers):
    """From values by subject and point of the grid, those that were seen."""
    subject, step = np.nonzero(people["time"].to_numpy()[:, None] >= GRID)
    seen = {name: values[subject, step] for name, values in markers.items()}
    return pd.DataFrame({"subject": subject, "step": step, "time": GRID[step], **seen})


def beside_no_marker(table, name, model, idata, people, effects=None):
    """Score the event beside a Weibull regression. Sampled effects are drawn anew for L."""
    outcome, step = people[["time", "event"]], idata["posterior"].sizes["draw"] // 300
    options = {"var_names": "t", "horizon": END, "marginalize": {name: effects}}
    thinned = idata.sel(draw=slice(None, None, step))
    table.beside_weibull(name, model, thinned, people["arm"], dict(outcome), **options)


def check_sampled_effects(build, study, truths):
    """Fit a model whose subjects' effects are the variable "z", and score its event."""
    table = Checks()
    idata = fit(model := build(study), 1500)
    for name, truth in truths.items():
        table.recovered(name, truth, draws_of(idata, name))
    beside_no_marker(table, "joint", model, idata, study[0], effects="z")
    return table
