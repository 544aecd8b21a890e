"""The predictive summary of a fit, and its form as a netCDF group."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import Fit, get_group, set_group
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import same

GROUP = "lmeasure"
FORMAT_VERSION = 3

_DIMS = {
    "left": ("value",),
    "right": ("value",),
    "entry": ("entry_value",),
    "scaled_left": ("value",),
    "scaled_right": ("value",),
    "scaled_entry": ("entry_value",),
    "log_jacobian": ("value",),
    "horizons": ("horizon",),
    "scaled_horizons": ("horizon",),
    "parts": ("horizon", "part", "row"),
    "influence": ("horizon", "power", "source_chain", "source_draw"),
    "unit_of_row": ("row",),
    "log_cpo": ("unit",),
    "log_cpo_harmonic": ("unit",),
    "pareto_k": ("unit",),
    "binary": ("binary_part", "binary_row"),
    "shifts": ("horizon", "power", "any_row"),
    "shift_noise": ("batch", "horizon", "power", "any_row"),
    "cluster_of_row": ("row",),
    "cause_of_row": ("row",),
}


@dataclass(frozen=True, eq=False)
class EndpointSummary:
    """All that the criteria need about one scored variable."""

    name: str
    kind: str  # "continuous", "count" or "categorical"
    transform: str
    timed: bool
    cure: bool  # or anything else that needs a horizon
    mean_deviance: float
    deviance_at_mean: float
    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray  # empty without delayed entry
    scaled_left: np.ndarray
    scaled_right: np.ndarray
    scaled_entry: np.ndarray
    log_jacobian: np.ndarray
    horizons: np.ndarray  # inf stands for none
    scaled_horizons: np.ndarray
    parts: np.ndarray  # variance and squared bias
    influence: np.ndarray  # each draw's first-order effect on L, by power of nu
    unit_of_row: np.ndarray  # which left-out unit (row or cluster) each row belongs to
    log_cpo: np.ndarray
    log_cpo_harmonic: np.ndarray
    pareto_k: np.ndarray
    # For the deviance measure, which is not linear in nu: each row's probability and trials.
    binary: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))
    # How every scored row moves this variable's L through the posterior. Its own rows begin at
    # ``first_row``. None in format 1, and for a fit that came with no log-likelihood.
    shifts: np.ndarray | None = None
    shift_noise: np.ndarray | None = None  # copies of their Monte Carlo noise; from format 3
    first_row: int = 0
    cluster_of_row: np.ndarray | None = None  # rows that go together, numbered across variables
    cluster_labels: list[Any] | None = None  # of the units, where they are a frailty's clusters
    joint_role: str | None = None  # "marker" or "event", of a JointModel
    cause_of_row: np.ndarray | None = None  # where its CPO is of the cause too; from format 3

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.left, self.right, self.entry if len(self.entry) else None)

    @property
    def censored(self) -> np.ndarray:
        return self.left != self.right

    @property
    def is_by_subject(self) -> bool:
        """Whether it holds one part of subjects that another variable has the rest of."""
        return self.joint_role is not None

    @property
    def has_dependents(self) -> bool:
        return self.joint_role == "marker"

    def index_of(self, horizon: float) -> int | None:
        matches = np.flatnonzero(same(self.horizons, horizon))
        return int(matches[0]) if len(matches) else None


@dataclass(frozen=True, eq=False)
class Summary:
    variables: tuple[EndpointSummary, ...]
    measure: dict[str, Any]
    horizon: float | None  # the one that the user chose, if any
    doubts: list[str]
    notes: list[str]
    parameters: list[str]
    fingerprint: str | None


def store(idata: Fit, summary: Summary) -> None:
    """Arrays become variables numbered by scored variable; the rest is one JSON attribute."""
    arrays, described = {}, []
    for number, scored in enumerate(summary.variables):
        values = {f.name: getattr(scored, f.name) for f in fields(scored)}
        for name, dims in _DIMS.items():
            if (array := values.pop(name)) is not None:
                arrays[f"{name}_{number}"] = [f"{dim}_{number}" for dim in dims], array
        described.append(values)
    header = {f.name: getattr(summary, f.name) for f in fields(summary)} | {"variables": described}
    attrs = {"format_version": FORMAT_VERSION, "header": json.dumps(header)}
    set_group(idata, GROUP, xr.Dataset(arrays, attrs=attrs))


def load(idata: Fit) -> Summary | None:
    group = get_group(idata, GROUP)
    if group is None:
        return None
    check_format(group.attrs.get("format_version"), FORMAT_VERSION, "the stored summary")
    header = json.loads(group.attrs["header"])
    variables = tuple(
        EndpointSummary(**values, **_arrays_of(group, number))
        for number, values in enumerate(header.pop("variables"))
    )
    return Summary(variables, **header)


def _arrays_of(group: xr.Dataset, number: int) -> dict[str, Any]:
    return {name: group[key].to_numpy() for name in _DIMS if (key := f"{name}_{number}") in group}


def check_format(found: Any, newest: int, what: str) -> None:
    if found is None:
        raise ValueError(f"{what} has no format version, so pymc-lmeasure did not write it.")
    if int(found) > newest:
        raise ValueError(
            f"{what} has format {int(found)}, but this release reads up to {newest}. Upgrade "
            "pymc-lmeasure."
        )


def at_nu(by_power: np.ndarray, nu: float) -> Any:
    return np.polynomial.polynomial.polyval(nu, by_power)
